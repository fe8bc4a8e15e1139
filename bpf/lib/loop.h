// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Knows a packet that this node has put into a tunnel when it comes back, by whatever way and on whatever
// CPU.
//
// The table may have lost the packet under load. But one that is known suspends the tunnel for all the
// others.
#pragma once

#include "suspension.h"
#include "transport.h"

// Time is kept in units of 17 ms, and a packet for a second.
enum { TIME_SHIFT = 24, TUNNEL_MEMORY = 60, LEAST_HOPS_AROUND = 2 };

// The same for an aggregate as for its first segment, whatever state its checksum is in.
SUBPROGRAM int take_print(frame_t *frame, struct packet *packet, __u64 secret) {
  if (!packet) return 0;
  __u8 protocol = packet->flow.protocol;
  __u32 offset = packet->transport_offset + (protocol == TCP || is_icmp(packet) ? 4 : 8);
  __u64 content = 0;
  if (offset + sizeof(content) <= packet->link_length + total_length(&packet->ip) &&
      !frame_copy(frame, offset, &content))
    content = 0;
  packet->print = mix(flow_hash(&packet->flow, secret) + content);
  return 0;
}

INLINE struct tunnelled *tunnelled_slot(const struct packet *packet) {
  return entry(&tunnelled, slot_among(packet->print, TUNNELLED_SLOTS));
}

INLINE void remember_tunnelled(const struct packet *packet) {
  struct tunnelled *slot = tunnelled_slot(packet);
  if (slot)
    *slot =
        (struct tunnelled){packet->print, packet->time >> TIME_SHIFT, packet->ip.hop_limit, packet->ingress};
}

INLINE struct tunnelled *find_tunnelled(const struct packet *packet) {
  struct tunnelled *slot = tunnelled_slot(packet);
  if (!slot || slot->print != (__u32)packet->print) return NULL;
  return (__u16)((packet->time >> TIME_SHIFT) - slot->time + 1) <= TUNNEL_MEMORY ? slot : NULL;
}

INLINE bool has_come_back(const struct packet *packet, const struct route *route) {
  const struct tunnelled *earlier = packet->ingress ? find_tunnelled(packet) : NULL;
  if (likely(!earlier) || packet->ip.hop_limit + LEAST_HOPS_AROUND > earlier->hop_limit) return false;
  // By the same way in, it may as well be its sender's next probe.
  if (earlier->ingress != (__u8)packet->ingress)
    suspend(&packet->ip.dst, &route->tunnel_dst, CAUSE_LOOP, NULL, 0);
  return true;
}
