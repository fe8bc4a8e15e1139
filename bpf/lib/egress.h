// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a node does to a packet once it is known to leave, at tc egress or before an XDP redirect.
#pragma once

#include "doubt.h"
#include "ingress.h"
#include "mark.h"
#include "resend.h"
#include "select.h"

#define DATAGRAM_LIFETIME (2 * SECOND)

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

// Marks a packet that has a route, unless there is a reason not to, which is then counted.
INLINE enum mark_result mark_if_chosen(frame_t *frame, const struct config *config, struct work *work,
                                       __u32 key) {
  struct packet *packet = &work->packet;
  struct route *route = entry(&routes, key);
  if (!route || is_exempt(frame, config, packet)) return UNMARKED;
  const struct address *end = is_tunnelling(route, packet) ? &route->tunnel_dst : NULL;
  bool is_tcp = packet->flow.protocol == TCP, spared = is_tcp && must_spare_segment(frame, work, end);
  if (likely(!is_tcp) && !is_sampled(route, packet)) return skip(SKIPPED_NOT_SAMPLED);

  enum mark_result result;
  enum standing standing = TRUSTED;
  if (is_tcp && !is_sampled(route, packet)) {
    result = skip(SKIPPED_NOT_SAMPLED);
  } else {
    if (may_be_suspended())
      standing = find_standing(&packet->ip.dst, end, is_tcp && !(work->segment.flags & TCP_SYN));
    if (standing == SUSPENDED || (may_be_in_doubt() && is_spared(&packet->flow))) {
      result = skip(SKIPPED_SUSPENDED);
    } else {
      result = spared ? skip(SKIPPED_RESENT) : mark(frame, work, key);
    }
  }
  if (is_tcp && result != LEFT_TO_KERNEL) note_segment(work, end, result == MARKED, standing);
  return result;
}

INLINE struct datagram_key datagram_key_of(const struct packet *packet) {
  return (struct datagram_key){packet->ip.src, packet->ip.dst, packet->fragment_id, packet->ip.hop_limit};
}

// The route that an earlier fragment of the datagram was marked by, NO_ROUTE if it was not, or UNDECIDED.
SUBPROGRAM __u32 route_of_datagram(const struct packet *packet, __u32 stamp) {
  if (!packet) return UNDECIDED;
  struct datagram_key key = datagram_key_of(packet);
  const struct datagram *known = bpf_map_lookup_elem(&datagrams, &key);
  return known && known->stamp == stamp && bpf_ktime_get_coarse_ns() < known->expires ? known->route
                                                                                      : UNDECIDED;
}

SUBPROGRAM int decide_datagram(const struct packet *packet, __u32 stamp, __u32 route) {
  if (!packet) return 0;
  struct datagram_key key = datagram_key_of(packet);
  struct datagram decision = {bpf_ktime_get_coarse_ns() + DATAGRAM_LIFETIME, stamp, route};
  return bpf_map_update_elem(&datagrams, &key, &decision, BPF_ANY);
}

// A router that joins fragments must see them all alike, so the first to come decides for its datagram.
SUBPROGRAM int mark_fragment(frame_t *frame, struct work *work, __u32 key) {
  const struct config *config = active_config();
  if (!work || !config) return UNMARKED;
  const struct packet *packet = &work->packet;
  // A route keeps its key only within one configuration.
  __u32 stamp = config->generation + config->token;
  __u32 decided = route_of_datagram(packet, stamp);
  if (decided == NO_ROUTE) return key == NO_ROUTE ? UNMARKED : skip(SKIPPED_FRAGMENT);
  if (decided != UNDECIDED) return mark(frame, work, decided);
  const struct route *route = entry(&routes, key);
  // Only the first has all the headers that could forbid a tunnel.
  enum mark_result result = route && is_tunnelling(route, packet) && packet->flags & LATER_FRAGMENT
                                ? skip(SKIPPED_FRAGMENT)
                                : mark_if_chosen(frame, config, work, key);
  if (result != LEFT_TO_KERNEL) decide_datagram(packet, stamp, result == MARKED ? key : NO_ROUTE);
  return result;
}

// `work->hop` comes with the packet's own next hop, and leaves with the tunnel's if it got one.
SUBPROGRAM int mark_by_routes(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !config) return UNMARKED;
  const struct packet *packet = &work->packet;
  __u32 key = find_route(config, packet);
  if (unlikely((packet->flags & (FRAGMENTED | CARRIES_DEX)) == FRAGMENTED))
    return mark_fragment(frame, work, key);
  return mark_if_chosen(frame, config, work, key);
}
