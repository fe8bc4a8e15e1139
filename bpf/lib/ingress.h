// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What tc and XDP both do to a packet as it arrives.
#pragma once

#include "arrival.h"
#include "event.h"
#include "segments.h"
#include "strip.h"
#include "tunnel.h"

enum arrival_verdict {
  GO_ON,
  // Only the kernel can take it from here, since `packet` may no longer describe it.
  TO_KERNEL,
  DROP,
};

INLINE enum arrival_verdict enter_domain(frame_t *frame, struct packet *packet) {
  if (likely(!(packet->flags & (HAS_IOAM | HIDES_HEADERS)))) return GO_ON;
  count(PACKETS_FROM_OUTSIDE);
  if (packet->flags & (BAD_OPTION | MALFORMED)) count(PACKETS_MALFORMED);
  return clear_for_edge(frame, packet) ? TO_KERNEL : DROP;
}

// For a packet that comes from the core with IOAM.
INLINE void note_arrival(frame_t *frame, struct packet *packet) {
  packet->time = bpf_ktime_get_tai_ns();
  packet->transit_delay = UNAVAILABLE;
  packet->hop_limit = packet->ip.hop_limit ? packet->ip.hop_limit - 1 : 0;
  packet->longest = measure_segments(frame, packet);
}

// So that the egress hook can tell the transit delay.
INLINE void time_arrival(const struct config *config, struct packet *packet) {
  if (!packet->time && config->times_all_arrivals) packet->time = bpf_ktime_get_tai_ns();
  if (packet->time) remember_arrival(packet);
}

INLINE void report_journey_end(frame_t *frame, struct packet *packet) {
  packet->role = ROLE_DECAP;
  if (packet->flags & HAS_TRACE) report_trace(frame, packet);
  if (packet->flags & HAS_DEX) report_dex(frame, packet);
}

INLINE bool is_own_tunnel(const struct packet *packet) {
  return (packet->flags & (HAS_DEX | TUNNELLED)) == (HAS_DEX | TUNNELLED);
}

// If it is unwrapped, FROM_TUNNEL is set. Its event is left to the caller, which may yet learn the egress.
SUBPROGRAM int end_tunnel(frame_t *frame, struct packet *packet) {
  if (!packet) return TO_KERNEL;
  packet->role = ROLE_DECAP;
  if (packet->flags & HAS_TRACE) report_trace(frame, packet);
  enum unwrap_result result = unwrap(frame, packet);
  if (result == UNWRAP_DROP) {
    count(PACKETS_DROPPED_BY_ECN);
    packet->reason = REASON_TUNNEL_ECN;
    report_long(frame, packet, &packet->dex, KIND_DROP, 0);
    return DROP;
  }
  if (result == UNWRAP_FAILED) return TO_KERNEL;
  count(PACKETS_UNWRAPPED);
  count(PACKETS_STRIPPED);
  // Options of the packet inside have not been looked at.
  __u32 headers = packet->transport_offset - packet->link_length - IPV6_LENGTH;
  return headers == (packet->ip.next_header == FRAGMENT ? FRAGMENT_LENGTH : 0) &&
                 !is_extension(packet->flow.protocol)
             ? GO_ON
             : TO_KERNEL;
}
