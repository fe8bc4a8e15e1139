// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The two ends of a tunnel in IPv6 (RFC 2473), with no tunnel device.
//
// IPv4 loses as much TTL in it as it would have outside, as in the uniform model of RFC 3443.
#pragma once

#include "ipv4.h"
#include "maps.h"
#ifdef HAS_QDISCS
#include "ipv4_edit.h"
#endif

enum { TUNNEL_HOP_LIMIT = 64 };

// The flow's own (RFC 6438).
INLINE __be32 tunnel_label(const struct packet *packet, __be32 inner_label) {
  __u32 label = (path_hash(packet, 0) ^ bpf_ntohl(inner_label)) & LABEL_MASK;
  return bpf_htonl(label ?: 1);
}

// Its traffic class is the inner one, ECN included (RFC 6040).
INLINE void build_outer_header(struct ipv6_header *outer, const struct packet *packet,
                               const struct route *route) {
  outer->flow_info = bpf_htonl(0x60000000) | (packet->ip.flow_info & bpf_htonl(0x0ff00000)) |
                     tunnel_label(packet, label_of(&packet->ip));
  outer->payload_length = bpf_htons(total_length(&packet->ip));
  outer->next_header = tunnelled_protocol(packet);
  outer->hop_limit = packet->flags & USER_IPV4 ? packet->ip.hop_limit : TUNNEL_HOP_LIMIT;
  outer->src = route->tunnel_src;
  outer->dst = route->tunnel_dst;
}

enum unwrap_result { UNWRAPPED, UNWRAP_FAILED, UNWRAP_DROP };
enum { MUST_DROP = -1 };

// Figure 4 of RFC 6040.
INLINE int unwrapped_ecn(enum ecn outer, enum ecn inner) {
  if (likely(inner == outer)) return inner;
  if (inner == NOT_ECT || (inner == ECT_1 && outer == ECT_0) || (inner == CONGESTED && outer == ECT_1))
    count(PACKETS_ECN_MISMATCH);
  // The sender would not understand the mark, so the congestion must reach it as a loss.
  if (inner == NOT_ECT && outer == CONGESTED) return MUST_DROP;
  return outer == CONGESTED || (inner == ECT_0 && outer == ECT_1) ? outer : inner;
}

INLINE bool remove_outer_header(frame_t *frame, struct packet *packet) {
  __u32 length = packet->inner_offset - packet->link_length;
  if (frame_resize(frame, packet, -length, RESIZE_TUNNEL)) return false;
  packet->transport_offset -= length;
  packet->hop_by_hop_length = 0;
  packet->flags = FROM_TUNNEL |
                  (packet->flags & (HAS_PORTS | FRAGMENTED | LATER_FRAGMENT | USER_IPV4 | HAS_IPV4_OPTIONS));
  return true;
}

#ifdef HAS_QDISCS
SUBPROGRAM int unwrap_ipv4(frame_t *frame, struct packet *packet) {
  struct ipv4_header old, new;
  if (!packet || !frame_copy(frame, packet->inner_offset, &old)) return UNWRAP_FAILED;
  int ecn = unwrapped_ecn(ecn_of(&packet->ip), old.service & CONGESTED);
  if (ecn == MUST_DROP) return UNWRAP_DROP;
  if (!remove_outer_header(frame, packet)) return UNWRAP_FAILED;
  new = old;
  new.service = (old.service & ~CONGESTED) | ecn;
  if (packet->ip.hop_limit < old.ttl) new.ttl = packet->ip.hop_limit;
  if (new.ttl != old.ttl || new.service != old.service) rewrite_ipv4(frame, packet->link_length, &old, &new);
  widen(&packet->ip, &new);
  return UNWRAPPED;
}
#endif

// Afterwards `packet->ip` is the inner header.
INLINE enum unwrap_result unwrap(frame_t *frame, struct packet *packet) {
#ifdef HAS_QDISCS
  if (packet->flags & USER_IPV4) return unwrap_ipv4(frame, packet);
#endif
  struct ipv6_header header;
  if (!frame_copy(frame, packet->inner_offset, &header)) return UNWRAP_FAILED;
  int ecn = unwrapped_ecn(ecn_of(&packet->ip), ecn_of(&header));
  if (ecn == MUST_DROP) return UNWRAP_DROP;
  if (!remove_outer_header(frame, packet)) return UNWRAP_FAILED;
  if (unlikely(ecn != (int)ecn_of(&header))) {
    header.flow_info = (header.flow_info & ~bpf_htonl(3 << ECN_SHIFT)) | bpf_htonl(ecn << ECN_SHIFT);
    frame_store(frame, packet->link_length, &header.flow_info, sizeof(header.flow_info));
  }
  packet->ip = header;
  return UNWRAPPED;
}
