// SPDX-License-Identifier: MIT OR GPL-2.0-only
// XDP unwraps a tunnel before GRO, where the packet has no buffer yet that could be followed. So it leaves
// the mark in a header of its own, which tc ingress takes out before the kernel looks. Not every driver has
// room for metadata. GRO joins only frames in which the header is the same, and does not flag them as a
// tunnel.
#pragma once

#include "chain.h"
#include "config.h"

// As IOAM of a type that nobody reads, so that an edge would strip it if it ever got that far.
struct handover {
  __u8 next_header;
  __u8 units;
  __be16 padding;
  __u8 type;
  __u8 length;
  __u8 hop_limit;
  __u8 ioam_type;
  __u64 token;
  struct dex dex;
};

enum { IOAM_HANDOVER = 0xff };

#ifdef HAS_QDISCS
// It may be one too if its start is not at hand.
INLINE bool may_be_handed_over(frame_t *frame, __u32 link_length) {
  const struct ipv6_header *ip = frame_peek(frame, link_length, IPV6_LENGTH + 8);
  return !ip ||
         (ip->next_header == HOP_BY_HOP && ((const struct handover *)(ip + 1))->ioam_type == IOAM_HANDOVER);
}

// Before the packet is parsed. `work->other` gets the mark, and the hop limit to report.
SUBPROGRAM int take_over(frame_t *frame, struct work *work, __u32 link_length) {
  if (!work) return false;
  struct {
    struct ipv6_header ip;
    struct handover handover;
  } start = {};
  if (frame_load(frame, link_length, &start, sizeof(start)) || start.handover.token != work->secret ||
      start.ip.next_header != HOP_BY_HOP ||
      frame_resize(frame, &work->packet, -(int)sizeof(start.handover), 0))
    return false;
  start.ip.next_header = start.handover.next_header;
  add_to_payload(&start.ip, -(int)sizeof(start.handover));
  frame_store(frame, link_length, &start.ip, IPV6_LENGTH);
  work->other.dex = start.handover.dex;
  work->other.hop_limit = start.handover.hop_limit;
  return true;
}
#else
// tc cannot resize a frame with two VLAN tags.
SUBPROGRAM int hand_over(frame_t *frame, const struct packet *packet) {
  const struct config *config = active_config();
  if (!packet || packet->link_length >= QINQ_LENGTH) return false;
  struct {
    struct ipv6_header ip;
    struct handover handover;
  } start = {packet->ip,
             {packet->ip.next_header, sizeof(start.handover) / 8 - 1, PADDING_OF_2, OPTION_IOAM,
              sizeof(start.handover) - offsetof(struct handover, hop_limit), packet->hop_limit, IOAM_HANDOVER,
              config->token, packet->dex}};
  start.ip.next_header = HOP_BY_HOP;
  add_to_payload(&start.ip, sizeof(start.handover));
  return !frame_resize(frame, packet, sizeof(start.handover), 0) &&
         !frame_store(frame, packet->link_length, &start, sizeof(start));
}
#endif
