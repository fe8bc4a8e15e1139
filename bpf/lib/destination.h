// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a CPU has found out about each destination, for as long as no route or rule changes.
#pragma once

#include "config.h"

enum answer { UNKNOWN, NO, YES };
enum { DESTINATION_WAYS = 4 };

INLINE struct net *frame_net(frame_t *frame) {
  struct net_device *device = frame_device(frame);
  return kernel_read(device, nd_net.net);
}

// Grows with each change to the kernel's routes, rules and shared next hops, once it is made. The kernel's
// own serial number leaves out whatever is deleted.
INLINE __u32 routing_serial(frame_t *frame) {
  struct net *net = frame_net(frame);
  struct rt6_statistics *routes = kernel_read(net, ipv6.rt6_stats);
  return kernel_read(net, ipv6.fib6_sernum.counter) + kernel_read(routes, fib_discarded_routes) +
         kernel_read(net, nexthop.seq);
}

// The place for an address that has none: one that is out of date, or else any.
SUBPROGRAM __u32 place_destination(struct destination_page *page, __u32 home, __u32 serial) {
  if (!page) return 0;
#pragma unroll
  for (__u32 way = 0; way < DESTINATION_WAYS; way++)
    if (page->places[(home + way) % DESTINATIONS_IN_PAGE].serial != serial) return home + way;
  return home + bpf_get_prandom_u32() % DESTINATION_WAYS;
}

// Valid until the next call. Where nothing may be kept, it is blank each time.
INLINE struct destination *recall_destination(frame_t *frame, const struct config *config, struct work *work,
                                              const struct address *address) {
  __u32 slot = slot_among(mix(address->high ^ config->token) + address->low, MAX_DESTINATIONS);
  struct destination_page *page = entry(&destinations, slot / DESTINATIONS_IN_PAGE);
  struct destination *known = &work->unkept;
  __u32 serial = 0;
  if (has_feature(FEATURE_ROUTE_SERIALS) && hooks_take_turns() && likely(page)) {
    if (!work->routing_serial) work->routing_serial = routing_serial(frame);
    serial = work->routing_serial + config->generation;
#pragma unroll
    for (__u32 way = 0; way < DESTINATION_WAYS; way++) {
      known = &page->places[(slot + way) % DESTINATIONS_IN_PAGE];
      if (likely(known->serial == serial && same_address(&known->address, address))) return known;
    }
    known = &page->places[place_destination(page, slot, serial) % DESTINATIONS_IN_PAGE];
  }
  *known = (struct destination){.address = *address, .serial = serial};
  return known;
}
