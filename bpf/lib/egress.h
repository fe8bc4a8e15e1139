// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a node does to a packet once it is known to leave, at tc egress or before an XDP redirect.
#pragma once

#include "datagram.h"
#include "doubt.h"
#include "ingress.h"
#include "mark.h"
#include "resend.h"
#include "sample.h"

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

// Whether marking is known or suspected to cost such packets. `work->standing` is set too.
INLINE bool is_suspended(struct work *work, const struct address *tunnel_end) {
  const struct packet *packet = &work->packet;
  work->standing = may_be_suspended() ? find_standing(&packet->ip.dst, tunnel_end) : TRUSTED;
  return work->standing == SUSPENDED || (may_be_in_doubt() && is_spared(&packet->flow, tunnel_end));
}

INLINE enum mark_result mark_segment(frame_t *frame, const struct config *config, struct work *work,
                                     struct route *route, __u32 key) {
  const struct segment *segment = &work->segment;
  const struct address *end = tunnel_end_for(route, &work->packet);
  bool spared = must_spare_segment(frame, work, end, takes_whole_flows(route));
#ifndef HAS_QDISCS
  if (unlikely(segment->must_reveal)) return LEFT_TO_KERNEL;
#endif
  // A firewall that sees most of a connection must see its handshake.
  bool shows_handshake = end && segment->is_new && segment->flags & TCP_SYN && !takes_whole_flows(route);
  enum mark_result result = shows_handshake || !is_sampled(config, route, key, &work->packet)
                                ? skip(SKIPPED_NOT_SAMPLED)
                            : is_suspended(work, end) ? skip(SKIPPED_SUSPENDED)
                            : spared                  ? skip(SKIPPED_RESENT)
                                                      : mark(frame, work, route);
  if (result != LEFT_TO_KERNEL) note_segment(work, end, result == MARKED);
  return result;
}

// Marks a packet that has a route, unless there is a reason not to, which is then counted.
INLINE enum mark_result mark_if_chosen(frame_t *frame, const struct config *config, struct work *work,
                                       __u32 key) {
  struct packet *packet = &work->packet;
  struct route *route = entry(&routes, key);
  if (!route || is_exempt(frame, config, packet)) return UNMARKED;
  if (packet->flow.protocol == TCP) return mark_segment(frame, config, work, route, key);
  if (!is_sampled(config, route, key, packet)) return skip(SKIPPED_NOT_SAMPLED);
  return is_suspended(work, tunnel_end_for(route, packet)) ? skip(SKIPPED_SUSPENDED)
                                                           : mark(frame, work, route);
}

// Among more ranges than these, a search takes longer than a look at what is known of the destination.
enum { FEW_RANGES = 8 };

SUBPROGRAM __u32 recall_first_route(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work) return NO_ROUTE;
  const struct ipv6_header *ip = &work->packet.ip;
  struct destination *known = recall_destination(frame, config, work, &ip->dst);
  __u16 *kept = is_ipv4(ip) ? &known->first_routes[1] : &known->first_routes[0];
  if (unlikely(!*kept)) *kept = first_route_to(config, ip) + 2;
  return (__u32)*kept - 2;
}

INLINE __u32 find_route(frame_t *frame, const struct config *config, struct work *work) {
  const struct packet *packet = &work->packet;
  bool has_few = config->range_count + config->ipv4_range_count <= FEW_RANGES;
  return selecting_route(packet,
                         has_few ? first_route_to(config, &packet->ip) : recall_first_route(frame, work));
}

// `work->hop` leaves with the next hop of a packet that was marked.
// A router that joins fragments must see them all alike, so the first to come decides for its datagram.
SUBPROGRAM int mark_by_routes(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work) return UNMARKED;
  const struct packet *packet = &work->packet;
  __u32 key = find_route(frame, config, work);
  if (likely((packet->flags & (FRAGMENTED | CARRIES_DEX)) != FRAGMENTED))
    return mark_if_chosen(frame, config, work, key);

  __u32 decided = route_of_datagram(packet);
  if (decided == NO_ROUTE) return key == NO_ROUTE ? UNMARKED : skip(SKIPPED_FRAGMENT);
  const struct route *route = entry(&routes, decided == UNDECIDED ? key : decided);
  if (route && decided != UNDECIDED) return mark(frame, work, route);
  // Only the first has all the headers that could forbid a tunnel.
  enum mark_result result = route && is_tunnelling(route, packet) && packet->flags & LATER_FRAGMENT
                                ? skip(SKIPPED_FRAGMENT)
                                : mark_if_chosen(frame, config, work, key);
  if (result != LEFT_TO_KERNEL) decide_datagram(packet, result == MARKED ? key : NO_ROUTE);
  return result;
}
