// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A frame at a tc hook. frame_xdp.h offers the same functions, so that all logic is written once.
#pragma once

#include <linux/pkt_cls.h>

#include "features.h"
#include "kernel.h"
#include "packet.h"

typedef struct __sk_buff frame_t;

// Lets the interface's other programs and filters run, under tcx and clsact alike.
#define NEXT TC_ACT_UNSPEC

INLINE __u32 frame_length(frame_t *frame) {
  return frame->len;
}

INLINE bool frame_holds(frame_t *frame, __u32 length) {
  return length <= frame->len;
}

INLINE struct net_device *frame_device(frame_t *frame) {
  struct sk_buff *skb = (void *)frame;
  return kernel_read(skb, dev);
}

enum { ROUTE_FLAG_BITS = 1, METRICS_FLAG_BITS = 3, MTU_METRIC_OFFSET = 4 };

// Of a leaving frame: its device's, or less if its route has one.
INLINE __u32 egress_mtu(frame_t *frame) {
  struct net_device *device = frame_device(frame);
  __u32 mtu = kernel_read(device, mtu), own = 0;
  if (!has_feature(FEATURE_ROUTE_MTUS) || frame->len <= IPV6_MIN_MTU - sizeof(struct marked_headers))
    return mtu;
  struct sk_buff *skb = (void *)frame;
  struct dst_entry *route = (void *)(kernel_read(skb, _skb_refdst) & ~ROUTE_FLAG_BITS);
  __u64 metrics = route ? kernel_read(route, _metrics) & ~METRICS_FLAG_BITS : 0;
  if (metrics) bpf_probe_read_kernel(&own, sizeof(own), (void *)metrics + MTU_METRIC_OFFSET);
  return own && own < mtu ? own : mtu;
}

// Null if the bytes are not all in the linear part.
INLINE const void *frame_peek(frame_t *frame, __u64 offset, __u32 length) {
  const void *start = (void *)(long)frame->data + offset;
  opaque(start);
  return start + length <= (void *)(long)frame->data_end ? start : NULL;
}

INLINE long frame_load(frame_t *frame, __u32 offset, void *to, __u32 length) {
  return bpf_skb_load_bytes(frame, offset, to, length);
}

// Never a direct write: a program that has one copies every cloned packet, whether it writes to it or not.
INLINE long frame_store(frame_t *frame, __u32 offset, const void *from, __u32 length) {
  return bpf_skb_store_bytes(frame, offset, from, length, BPF_F_RECOMPUTE_CSUM);
}

// `frame_store` for a length known at compile time, within the headers that follow the link header.
#define frame_write frame_store

INLINE __u32 frame_segment_size(frame_t *frame) {
  return frame->gso_size;
}

INLINE __u32 frame_segments(frame_t *frame) {
  return frame->gso_segs;
}

// True too if that cannot be told.
INLINE bool frame_is_encapsulated(frame_t *frame) {
  if (!has_feature(FEATURE_AGGREGATES)) return true;
  return BPF_CORE_READ_BITFIELD_PROBED((struct sk_buff *)frame, encapsulation);
}

// Before Linux 6.3, only the helper for translation makes a buffer IPv4. It takes the last bytes off.
INLINE long frame_resize_ipv4_tunnel(frame_t *frame, __u32 link_length, int bytes, __u64 flags) {
  __be16 type = bytes > 0 ? bpf_htons(ETHERTYPE_IPV6) : bpf_htons(ETHERTYPE_IPV4);
  if (bpf_skb_adjust_room(frame, bytes > 0 ? bytes : bytes + IPV6_LENGTH - IPV4_LENGTH, BPF_ADJ_ROOM_MAC,
                          flags) ||
      (bytes < 0 && bpf_skb_change_proto(frame, type, 0)))
    return -1;
  // A card's sum does not cover the link header.
  return link_length ? bpf_skb_store_bytes(frame, link_length - sizeof(type), &type, sizeof(type), 0) : 0;
}

// Adds or removes bytes at the start of the IP packet. Unless it is a tunnel header that comes or goes, the
// caller writes the IP header again.
INLINE long frame_resize(frame_t *frame, const struct packet *packet, int bytes, __u32 how) {
  __u64 flags = how & RESIZE_SMALLER_SEGMENTS ? 0 : BPF_F_ADJ_ROOM_FIXED_GSO;
  if (!(how & RESIZE_TUNNEL)) return bpf_skb_adjust_room(frame, bytes, BPF_ADJ_ROOM_NET, flags);
  if (bytes > 0) flags |= BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
  if (packet->flags & USER_IPV4) return frame_resize_ipv4_tunnel(frame, packet->link_length, bytes, flags);
  return bpf_skb_adjust_room(frame, bytes, BPF_ADJ_ROOM_MAC, flags);
}

// The helper refuses frames with a VLAN tag in their data, and some kinds of aggregate.
INLINE bool frame_can_cut(frame_t *frame, const struct packet *packet, __u32 bytes) {
  return frame_resize(frame, packet, 0, 0) == 0;
}
