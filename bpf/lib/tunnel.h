// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The two ends of an IPv6-in-IPv6 tunnel (RFC 2473), with no tunnel device.
#pragma once

#include "chain.h"
#include "maps.h"

enum { TUNNEL_HOP_LIMIT = 64 };

// Its traffic class is the inner one, ECN included (RFC 6040), and its label is the flow's own (RFC 6438).
INLINE void build_outer_header(struct ipv6_header *outer, const struct packet *packet,
                               const struct route *route) {
  struct flow_key flow = packet->flow;
  // Later fragments have no ports, and must stay with the first.
  if (packet->flags & FRAGMENTED) flow.src_port = flow.dst_port = 0;
  __u32 label = (flow_hash(&flow, 0) ^ bpf_ntohl(packet->ip.flow_info)) & LABEL_MASK;
  outer->flow_info = (packet->ip.flow_info & bpf_htonl(0xfff00000)) | bpf_htonl(label ?: 1);
  outer->payload_length = bpf_htons(total_length(&packet->ip));
  outer->next_header = IPV6;
  outer->hop_limit = TUNNEL_HOP_LIMIT;
  outer->src = route->tunnel_src;
  outer->dst = route->tunnel_dst;
}

enum unwrap_result { UNWRAPPED, UNWRAP_FAILED, UNWRAP_DROP };

// Afterwards `packet->ip` is the inner header, with ECN as in figure 4 of RFC 6040.
INLINE enum unwrap_result unwrap(frame_t *frame, struct packet *packet) {
  enum ecn outer = ecn_of(&packet->ip);
  __u32 length = packet->inner_offset - packet->link_length;
  struct ipv6_header header;
  if (!frame_copy(frame, packet->inner_offset, &header)) return UNWRAP_FAILED;

  enum ecn inner = ecn_of(&header);
  bool raises = false;
  if (unlikely(inner != outer)) {
    if (inner == NOT_ECT || (inner == ECT_1 && outer == ECT_0) || (inner == CONGESTED && outer == ECT_1))
      count(PACKETS_ECN_MISMATCH);
    // The sender would not understand the mark, so the congestion must reach it as a loss.
    if (inner == NOT_ECT && outer == CONGESTED) return UNWRAP_DROP;
    raises = outer == CONGESTED || (inner == ECT_0 && outer == ECT_1);
  }

  if (frame_resize(frame, packet, -length, RESIZE_TUNNEL)) return UNWRAP_FAILED;
  if (raises) {
    header.flow_info = (header.flow_info & ~bpf_htonl(3 << ECN_SHIFT)) | bpf_htonl(outer << ECN_SHIFT);
    frame_store(frame, packet->link_length, &header.flow_info, sizeof(header.flow_info));
  }
  packet->ip = header;
  packet->transport_offset -= length;
  packet->hop_by_hop_length = 0;
  packet->flags = FROM_TUNNEL | (packet->flags & (HAS_PORTS | FRAGMENTED | LATER_FRAGMENT));
  return UNWRAPPED;
}
