// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What frame_skb.h offers for reading, for a buffer that the kernel is about to free.
#pragma once

#include "kernel.h"
#include "packet.h"

// The linear part of the buffer, from its IP header on.
typedef struct dropped_frame {
  __u64 start;
  __u32 linear;
  __u32 length;
  __u32 segment_size;
  __u32 segments;
} frame_t;

INLINE __u32 frame_length(frame_t *frame) {
  return frame->length;
}
INLINE bool frame_holds(frame_t *frame, __u32 length) {
  return length <= frame->length;
}
INLINE const void *frame_peek(frame_t *frame, __u64 offset, __u32 length) {
  return NULL;
}
INLINE __u32 frame_segment_size(frame_t *frame) {
  return frame->segment_size;
}
INLINE __u32 frame_segments(frame_t *frame) {
  return frame->segments;
}
INLINE bool frame_is_encapsulated(frame_t *frame) {
  return false;
}

INLINE long frame_load(frame_t *frame, __u32 offset, void *to, __u32 length) {
  return bpf_probe_read_kernel(to, length,
                               offset + length <= frame->linear ? (void *)frame->start + offset : NULL);
}

INLINE frame_t frame_of(struct sk_buff *skb) {
  struct skb_shared_info *info = shared_info(skb);
  return (frame_t){
      .start = (__u64)BPF_CORE_READ(skb, head) + skb->network_header,
      .linear = skb->tail - skb->network_header,
      .length = skb->tail - skb->network_header + skb->data_len,
      .segment_size = BPF_CORE_READ(info, gso_size),
      .segments = BPF_CORE_READ(info, gso_segs),
  };
}
