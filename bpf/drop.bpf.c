// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reports the marked packets that this node's kernel drops, with the kernel's reason.

// Unlike the hooks, a tracepoint can be interrupted by packets on the same CPU.
#define INTERRUPTIBLE

#include "lib/kernel.h"
#include "lib/packet.h"

#include <bpf/bpf_tracing.h>

// The linear part of a buffer that is about to be freed, from its IPv6 header on.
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

#include "lib/event.h"
#include "lib/follow.h"
#include "lib/parse.h"
#include "lib/segments.h"
#include "lib/token.h"

enum { FOR_THIS_HOST = 0, FOR_MULTICAST = 2 };

// The values are placeholders: each kernel numbers its reasons anew.
enum skb_drop_reason {
  SKB_CONSUMED,
  SKB_DROP_REASON_PACKET_SOCK_ERROR,
  SKB_DROP_REASON_TC_INGRESS,
  SKB_DROP_REASON_NETFILTER_DROP,
};

#define is_reason(reason, name)                              \
  (bpf_core_enum_value_exists(enum skb_drop_reason, name) && \
   (reason) == bpf_core_enum_value(enum skb_drop_reason, name))

// The tracepoint fires for all network namespaces. A packet socket frees its copies here too.
INLINE bool is_real_drop(const struct config *config, struct sk_buff *skb, __u32 reason) {
  return skb->protocol == bpf_htons(ETHERTYPE_IPV6) &&
         skb->dev->nd_net.net->net_cookie == config->net_cookie && !is_reason(reason, SKB_CONSUMED) &&
         !is_reason(reason, SKB_DROP_REASON_PACKET_SOCK_ERROR);
}

INLINE bool is_for_us(struct sk_buff *skb) {
  __u8 type = BPF_CORE_READ_BITFIELD_PROBED(skb, pkt_type);
  return type == FOR_THIS_HOST || type == FOR_MULTICAST;
}

INLINE bool is_routed(struct sk_buff *skb) {
  return skb->_skb_refdst != 0;
}

INLINE void report_drop(frame_t *frame, struct packet *packet, __u32 reason) {
  packet->time = bpf_ktime_get_tai_ns();
  packet->transit_delay = UNAVAILABLE;
  packet->reason = reason;
  if (!is_probe(&packet->dex)) report_long(frame, packet, &packet->dex, KIND_DROP, 0);
}

INLINE void report_followed(frame_t *frame, struct packet *packet, __u64 buffer, __u32 reason) {
  __u64 identity = packet_identity(packet, buffer);
  int held = hold_followed(packet, identity);
  const struct followed *record = held == NOT_FOLLOWED ? NULL : entry(&followed, place_of(held));
  if (!record) return;
  // What a socket refuses or has no need of was delivered all the same.
  if (state_of(held) == DUE_IF_NOT_DELIVERED && !is_reason(reason, SKB_DROP_REASON_NETFILTER_DROP))
    return release(place_of(held), identity | DUE_IF_NOT_DELIVERED);
  recall_followed(packet, record);
  release(place_of(held), 0);
  if (state_of(held) != REPORTED && !(packet->flags & FROM_TUNNEL)) packet->role = ROLE_TRANSIT;
  report_drop(frame, packet, reason);
}

INLINE void report_marked(frame_t *frame, const struct config *config, struct packet *packet,
                          struct sk_buff *skb, __u32 reason) {
  // It counts if it came from the core or has passed our egress hook. IOAM from outside causes no event.
  __u32 token[2] = {};
  bpf_probe_read_kernel(token, sizeof(token),
                        (void *)skb + kernel_offset(struct sk_buff, cb) + TOKEN_OFFSET_IN_CB);
  bool left = is_token(config, token[0], token[1]);
  const struct interface *in = find_interface(config, skb->skb_iif);
  if (!is_for_us(skb) || (!left && (!in || in->flags & INTERFACE_EDGE))) return;
  // Our own ingress program has reported the tunnelled packet that it drops.
  if (is_reason(reason, SKB_DROP_REASON_TC_INGRESS) && packet->flags & TUNNELLED &&
      ecn_of(&packet->ip) == CONGESTED)
    return;

  measure_segments(frame, packet);
  packet->role = left ? token[1] & TOKEN_ROLE_MASK : ROLE_TRANSIT;
  packet->ingress = skb->skb_iif;
  packet->egress = left ? skb->dev->ifindex : 0;
  // The kernel lowers the hop limit after its own checks and before the firewall's forward chain.
  bool lowered = left || (is_reason(reason, SKB_DROP_REASON_NETFILTER_DROP) && is_routed(skb));
  packet->hop_limit = lowered || !packet->ip.hop_limit ? packet->ip.hop_limit : packet->ip.hop_limit - 1;
  report_drop(frame, packet, reason);
}

SEC("tp_btf/kfree_skb")
int BPF_PROG(ioam_drop, struct sk_buff *skb, void *location, __u32 reason) {
  const struct config *config = active_config();
  if (!config || !is_real_drop(config, skb, reason)) return 0;
  __u8 next_header = TCP;
  __u64 start = (__u64)BPF_CORE_READ(skb, head) + skb->network_header, buffer = buffer_identity(skb);
  bpf_probe_read_kernel(&next_header, 1, (void *)start + 6);
  if (next_header != HOP_BY_HOP && !(follows_any() && (next_header == FRAGMENT || has_record(buffer))))
    return 0;

  struct skb_shared_info *info = shared_info(skb);
  frame_t frame = {
      .start = start,
      .linear = skb->tail - skb->network_header,
      .length = skb->tail - skb->network_header + skb->data_len,
      .segment_size = BPF_CORE_READ(info, gso_size),
      .segments = BPF_CORE_READ(info, gso_segs),
  };
  struct packet packet = {};
  if (!parse_any(&frame, &packet) || packet.flags & MALFORMED) return 0;
  if (packet.flags & HAS_DEX) {
    report_marked(&frame, config, &packet, skb, reason);
  } else if (may_be_followed(config, skb->skb_iif)) {
    report_followed(&frame, &packet, buffer, reason);
  }
  return 0;
}
