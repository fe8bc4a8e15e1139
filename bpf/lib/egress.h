// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a node does to a packet once it is known to leave, at tc egress or before an XDP redirect.
#pragma once

#include "ingress.h"
#include "mark.h"
#include "select.h"

// `first_time` is false if another of this node's interfaces has reported it. False means "drop".
INLINE bool leave_domain(frame_t *frame, struct packet *packet, bool first_time) {
  if (likely(!(packet->flags & (HAS_IOAM | HIDES_HEADERS)))) return true;
  if (first_time && !(packet->flags & MALFORMED)) {
    measure_segments(frame, packet);
    time_departure(packet, packet->flags & HAS_TRACE ? TRACE_TRANSIT_DELAY : packet->dex.trace_type);
    report_journey_end(frame, packet);
  }
  return clear_for_edge(frame, packet);
}

INLINE void report_transit(frame_t *frame, struct packet *packet) {
  if ((packet->flags & (HAS_DEX | MALFORMED)) != HAS_DEX) return;
  measure_segments(frame, packet);
  time_departure(packet, packet->dex.trace_type);
  // A program on this node may send packets that it has marked itself.
  packet->role = packet->ingress ? ROLE_TRANSIT : ROLE_ENCAP;
  report_dex(frame, packet);
}

// The key of the route that is to mark the packet, or NO_ROUTE.
INLINE __u32 choose(frame_t *frame, const struct config *config, const struct packet *packet) {
  if (!config->range_count) return NO_ROUTE;
  __u32 key = find_route(config, packet);
  struct route *route = entry(&routes, key);
  return route && is_chosen(frame, config, packet, route) ? key : NO_ROUTE;
}
