// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a node does to a packet as it arrives, at tc or at XDP.
#pragma once

#include "arrival.h"
#include "event.h"
#include "path_mtu.h"
#include "segments.h"
#include "strip.h"
#include "tunnel.h"

enum arrival_verdict {
  GO_ON,
  // Only the kernel can take it from here: it is for this node, or `packet` no longer describes it.
  TO_KERNEL,
  DROP,
};

INLINE void report_journey_end(frame_t *frame, struct packet *packet) {
  packet->role = ROLE_DECAP;
  if (packet->flags & HAS_TRACE) report_trace(frame, packet);
  if (packet->flags & HAS_DEX) report_dex(frame, packet);
}

// The event waits, in case the caller goes on to learn the egress interface.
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
  packet->flags |= UNREPORTED;
  if (result == UNWRAP_FAILED) return TO_KERNEL;
  count(PACKETS_UNWRAPPED);
  count(PACKETS_STRIPPED);
  return is_extension(packet->ip.next_header) ? TO_KERNEL : GO_ON;
}

// Only an edge strips what the sender's AH has signed, since the packet then fails that check.
INLINE bool may_lose_mark(const struct packet *packet) {
  return (packet->flags & (HAS_DEX | TUNNELLED | AUTHENTICATED)) == HAS_DEX;
}

SUBPROGRAM int arrive_with_ioam(frame_t *frame, struct packet *packet) {
  if (!packet) return TO_KERNEL;
  if (packet->flags & (BAD_OPTION | MALFORMED)) count(PACKETS_MALFORMED);
  if (packet->flags & MALFORMED) return TO_KERNEL;
  packet->time = bpf_ktime_get_tai_ns();
  packet->transit_delay = UNAVAILABLE;
  packet->hop_limit = packet->ip.hop_limit ? packet->ip.hop_limit - 1 : 0;
  __u32 longest = measure_segments(frame, packet);

  bool local = !(packet->flags & (SOURCE_ROUTED | KNOWN_REMOTE)) &&
               (packet->flags & KNOWN_LOCAL || is_local(frame, &packet->ip.dst));
  if (local && (packet->flags & (HAS_DEX | TUNNELLED)) == (HAS_DEX | TUNNELLED))
    return end_tunnel(frame, packet);
  if (!local) {
    if (may_lose_mark(packet)) packet->longest = longest;
    return GO_ON;
  }
  report_journey_end(frame, packet);
  // Other options stay for the kernel's own IOAM, and other namespaces are not ours to end.
  if (may_lose_mark(packet) && knows_namespace(packet->dex.namespace_id)) strip(frame, packet, STRIP_DEX);
  return TO_KERNEL;
}

// If UNREPORTED is set afterwards, the caller owes `report_dex`.
INLINE enum arrival_verdict arrive(frame_t *frame, const struct interface *in, struct packet *packet) {
  packet->ingress = in->ifindex;
  if (in->flags & INTERFACE_EDGE) {
    if (likely(!(packet->flags & (HAS_IOAM | HIDES_HEADERS)))) return GO_ON;
    count(PACKETS_FROM_OUTSIDE);
    if (packet->flags & (BAD_OPTION | MALFORMED)) count(PACKETS_MALFORMED);
    return clear_for_edge(frame, packet) ? TO_KERNEL : DROP;
  }
  if (packet->flags & HAS_IOAM) return arrive_with_ioam(frame, packet);
  if (unlikely(is_too_big_message(packet))) {
    if (learn_path_mtu(frame, packet) && is_local(frame, &packet->ip.dst)) relay_too_big(frame, packet);
    return TO_KERNEL;
  }
  return GO_ON;
}

// The kernel checks a packet's size before the egress hook could strip it. So one that only its mark makes
// too big for the next link, as is usual at the edge, ends its journey here.
SUBPROGRAM int strip_to_fit(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !config) return 0;
  struct packet *packet = &work->packet;
  struct next_hop *hop = &work->hop;
  long result = look_up_route(frame, &packet->ip, transport_of(packet), packet->ingress, hop);
  if (result == BPF_FIB_LKUP_RET_NO_NEIGH) hop->mtu = device_mtu(frame, hop->ifindex);
  if (result != BPF_FIB_LKUP_RET_NO_NEIGH && result != BPF_FIB_LKUP_RET_SUCCESS) return 0;
  if (result == BPF_FIB_LKUP_RET_SUCCESS) note_route_mtu(packet, hop->mtu);
  __u32 mtu = path_mtu(&packet->ip.dst, hop->mtu, packet->time);
  __u32 unmarked = packet->longest - (total_length(&packet->ip) - packet->length);
  if (packet->longest <= mtu || unmarked > mtu || packet->ip.hop_limit <= 1) return 0;

  const struct interface *out = find_interface(config, hop->ifindex);
  if (!out || !(out->flags & INTERFACE_EDGE)) count(PACKETS_STRIPPED_TO_FIT);
  packet->egress = hop->ifindex;
  packet->role = ROLE_DECAP;
  report_dex(frame, packet);
  return strip(frame, packet, STRIP_DEX);
}

// The last step for a packet that goes up to the kernel.
INLINE void hand_to_kernel(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  if (packet->longest > IPV6_MIN_MTU && may_not_fit(frame, config, work)) strip_to_fit(frame, work);
  if (packet->flags & UNREPORTED) {
    packet->egress = 0;
    report_dex(frame, packet);
  }
  if (packet->flags & FROM_TUNNEL) packet->dex.sequence = 0;
  if (!packet->time && config->times_all_arrivals) packet->time = bpf_ktime_get_tai_ns();
  if (packet->time) remember_arrival(packet);
}
