// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps from a connection the reset with which a firewall answers a marked segment.
//
// The segment then comes again unmarked, and a reset of that one is passed on. Linux's firewall gives its
// resets no flow label, and Linux's hosts do, so most true resets are not held up at all.
#pragma once

#include "doubt.h"
#include "trial.h"

INLINE bool may_be_firewalls_reset(frame_t *frame, __u32 link_length) {
  const struct ipv6_header *ip = frame_peek(frame, link_length, IPV6_LENGTH + sizeof(struct tcp_header));
  return ip && ip->next_header == TCP && ((const struct tcp_header *)(ip + 1))->flags & TCP_RST &&
         !label_of(ip);
}

// For such a packet from the core.
SUBPROGRAM int withholds_reset(frame_t *frame, struct work *work) {
  if (!work || !read_segment(frame, &work->packet, &work->segment)) return false;
  const struct flow_key *own = &work->packet.flow;
  struct flow_key *answered = &work->other.flow;
  *answered = (struct flow_key){own->dst, own->src, own->dst_port, own->src_port, TCP, 0, 0};
  __u64 key = flow_hash(answered, work->secret);
  const struct watch *watch = bpf_map_lookup_elem(&watches, &key);
  bool follows_mark = watch && bpf_ktime_get_coarse_ns() - watch->last_marked < SILENCE;
  if (work->segment.flags & TCP_ACK) {
    // It refuses a connection, or its host has aborted one.
    if (watch && !follows_mark) acquit(answered);
    if (!follows_mark || watch->phase != TRYING_SYN || !raise_doubt(answered, &(struct address){}, 0))
      return false;
  } else if (!follows_mark) {
    return false;
  }
  count(PACKETS_ERRORS_ABSORBED);
  return true;
}
