// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reports what this node's kernel drops of the packets that are marked, were marked, or would have been.

// Unlike the hooks, a tracepoint can be interrupted by packets on the same CPU.
#define INTERRUPTIBLE

#include "lib/frame_dropped.h"

#include <bpf/bpf_tracing.h>

#include "lib/event.h"
#include "lib/flow.h"
#include "lib/follow.h"
#include "lib/ipv4_table.h"
#include "lib/reason.h"
#include "lib/refusal.h"
#include "lib/segments.h"
#include "lib/select.h"
#include "lib/tcp.h"
#include "lib/token.h"

enum { FOR_THIS_HOST = 0, FOR_MULTICAST = 2, LOOPBACK = 1, NOT_COUNTED = 1 };

// Null if the packet has not been routed, or no longer keeps its route.
INLINE struct net_device *routed_device(struct sk_buff *skb) {
  struct dst_entry *route = (void *)(skb->_skb_refdst & ~NOT_COUNTED);
  return has_field(dst_entry, dev) && route ? BPF_CORE_READ(route, dev) : NULL;
}

INLINE int route_error(struct sk_buff *skb) {
  struct dst_entry *route = (void *)(skb->_skb_refdst & ~NOT_COUNTED);
  return has_field(dst_entry, error) && route ? BPF_CORE_READ(route, error) : 0;
}

// 0 if there is no device. A socket uses the field for other things.
INLINE __u64 cookie_of(struct net_device *device) {
  return BPF_CORE_READ(device, nd_net.net, net_cookie);
}

INLINE bool is_for_us(struct sk_buff *skb) {
  __u8 type = BPF_CORE_READ_BITFIELD_PROBED(skb, pkt_type);
  return type == FOR_THIS_HOST || type == FOR_MULTICAST;
}

// Whether the packet has passed our egress hook in the core. If so, `role` is the one that it had there.
INLINE bool has_left(const struct config *config, struct sk_buff *skb, __u8 *role) {
  __u32 token[2] = {};
  bpf_probe_read_kernel(token, sizeof(token),
                        (void *)skb + kernel_offset(struct sk_buff, cb) + TOKEN_OFFSET_IN_CB);
  *role = token[1] & TOKEN_ROLE_MASK;
  return is_token(config, token[0], token[1]);
}

INLINE void note_way_out(struct packet *packet, struct sk_buff *skb) {
  struct net_device *device = BPF_CORE_READ(skb, dev);
  packet->egress = BPF_CORE_READ(device, ifindex);
  packet->reason = reason_on_way_out(packet->reason, device);
}

INLINE void report_drop(frame_t *frame, struct packet *packet) {
  packet->time = bpf_ktime_get_tai_ns();
  packet->transit_delay = UNAVAILABLE;
  if (!is_probe(&packet->dex)) report_long(frame, packet, &packet->dex, KIND_DROP, 0);
}

// The last segments of a connection often find their socket gone. Only its first can find a port closed.
INLINE bool was_needed(frame_t *frame, const struct packet *packet) {
  struct tcp_header header;
  if (packet->flow.protocol != TCP || !is_dropped_for(packet->reason, NO_SOCKET))
    return is_refusal(packet->reason);
  return frame_copy(frame, packet->transport_offset, &header) && header.flags & TCP_SYN;
}

// False if the packet is not followed. Without a device, it may be another network namespace's by now.
APART bool report_followed(frame_t *frame, struct packet *packet, struct sk_buff *skb, bool has_device) {
  __u64 identity = packet_identity(packet, buffer_identity(skb));
  int held = hold_followed(packet, identity);
  bool is_of_train = held == NOT_FOLLOWED && packet->flow.protocol == UDP;
  if (is_of_train) held = hold_followed(packet, identity = train_identity(packet));
  struct followed *record = held == NOT_FOLLOWED ? NULL : entry(&followed, place_of(held));
  if (!record) return false;
  __u32 reason = packet->reason;
  bool is_local = state_of(held) == DUE_IF_NOT_DELIVERED || record->flags & DELIVERED;
  if ((is_local ? !was_needed(frame, packet) : !has_device) || (is_of_train && !is_fresh(held))) {
    release(place_of(held), identity | state_of(held));
    return true;
  }
  recall_followed(packet, record);
  if (is_of_train && !frame_segment_size(frame)) packet->segments = 1;
  record->segments -= packet->segments;
  release(place_of(held), record->segments ? identity | state_of(held) : 0);
  if (state_of(held) == DUE_IF_NOT_DELIVERED && !is_dropped_for(reason, NETFILTER_DROP)) {
    report_dex(frame, packet);
  } else if (state_of(held) != REPORTED && !(packet->flags & FROM_TUNNEL)) {
    packet->role = ROLE_TRANSIT;
  }
  packet->reason = reason;
  if (packet->egress || is_for_want_of_neighbour(reason)) note_way_out(packet, skb);
  report_drop(frame, packet);
  return true;
}

APART void report_marked(frame_t *frame, const struct config *config, struct packet *packet,
                         struct sk_buff *skb) {
  // It counts if it came from the core or has passed our egress hook. IOAM from outside causes no event.
  bool left = has_left(config, skb, &packet->role);
  const struct interface *in = find_interface(config, skb->skb_iif);
  if (!is_for_us(skb) || (!left && (!in || in->flags & INTERFACE_EDGE))) return;
  // Our own ingress program has reported the tunnelled packet that it drops.
  if (is_dropped_for(packet->reason, TC_INGRESS) && packet->flags & TUNNELLED &&
      ecn_of(&packet->ip) == CONGESTED)
    return;

  measure_segments(frame, packet);
  if (!left) packet->role = ROLE_TRANSIT;
  packet->ingress = skb->skb_iif;
  if (left || is_for_want_of_neighbour(packet->reason)) note_way_out(packet, skb);
  // The kernel lowers the hop limit after its own checks and before the firewall's forward chain.
  bool lowered = packet->egress || (is_dropped_for(packet->reason, NETFILTER_DROP) && skb->_skb_refdst);
  packet->hop_limit = lowered || !packet->ip.hop_limit ? packet->ip.hop_limit : packet->ip.hop_limit - 1;
  report_drop(frame, packet);
}

// Whether an unmarked packet was on its way into the core. If it is known by which interface, that is set.
INLINE bool was_bound_for_core(const struct config *config, struct packet *packet, struct sk_buff *skb) {
  struct net_device *device = BPF_CORE_READ(skb, dev), *routed = routed_device(skb);
  __u32 egress = BPF_CORE_READ(routed ?: device, ifindex);
  if (egress != LOOPBACK && (routed || egress != packet->ingress)) {
    const struct interface *out = find_interface(config, egress);
    packet->egress = egress;
    return out && !(out->flags & INTERFACE_EDGE);
  }
  // It has no route yet, or one that leads nowhere.
  const struct interface *in = find_interface(config, packet->ingress);
  if (packet->ingress && (in ? config->has_edge && !(in->flags & INTERFACE_EDGE) : !routed)) return false;
  struct net *net = BPF_CORE_READ(routed ?: device, nd_net.net);
  if (is_ipv6(&packet->ip)) return !is_local_in(local_table(net), &packet->ip.dst);
  if (routed) return route_error(skb);
  return has_feature(FEATURE_IPV4_ADDRESSES) && !is_local_ipv4_in(net, &packet->ip.dst);
}

// The route that would have marked the packet. A packet that has passed the egress hook unmarked was not in
// the sample, and one that expires here was not meant to go further.
APART struct route *route_missed(frame_t *frame, const struct config *config, struct packet *packet,
                                 struct sk_buff *skb) {
  if (!is_for_us(skb) || has_left(config, skb, &packet->role) || packet->ip.hop_limit <= 1 ||
      is_control(packet) || has_low_ttl(packet) || is_export(frame, config, packet) ||
      !was_bound_for_core(config, packet, skb))
    return NULL;
  struct route *route = entry(&routes, selecting_route(packet, first_route_to(config, &packet->ip)));
  return route && is_in_share(route, packet, __sync_fetch_and_add(&route->drops_seen, 1)) ? route : NULL;
}

// It takes no sequence number, since it never had the option.
APART void name_flow(const struct config *config, struct packet *packet, const struct route *route) {
  const struct flow *flow = route->ext_flags & EXT_FLOW_ID ? find_flow(config, packet, route) : NULL;
  packet->dex.trace_type &= ~((flow ? EXT_SEQUENCE : EXT_SEQUENCE | EXT_FLOW_ID) << 24);
  packet->dex.flow_id = flow ? flow->id : 0;
}

// In steps with frames of their own, since together they would pass the stack's limit.
INLINE void report_unmarked(frame_t *frame, const struct config *config, struct packet *packet,
                            struct sk_buff *skb) {
  packet->ingress = skb->skb_iif;
  const struct route *route = route_missed(frame, config, packet, skb);
  if (!route) return;
  measure_segments(frame, packet);
  take_route(packet, route);
  packet->time = bpf_ktime_get_tai_ns();
  name_flow(config, packet, route);
  packet->hop_limit = packet->ip.hop_limit;
  if (is_for_want_of_neighbour(packet->reason)) note_way_out(packet, skb);
  report_drop(frame, packet);
}

// The tracepoint fires for every drop in every network namespace, so most must cost little.
APART bool may_matter(frame_t *frame, const struct config *config, struct sk_buff *skb, __u32 reason) {
  struct ipv6_header ip;
  if (frame_load(frame, 0, &ip, sizeof(ip))) return false;
  return ip.next_header == HOP_BY_HOP || has_route(config, &ip) ||
         (follows_any() && (ip.next_header == FRAGMENT || has_record(buffer_identity(skb)) ||
                            (ip.next_header == UDP && is_refusal(reason))));
}

// The first program notes each drop that it takes, and the spare takes those that have no note. A buffer is
// soon used again, so the note has the packet in it too.
SUBPROGRAM int takes_drop(const struct packet *packet, __u64 buffer, __u32 is_spare) {
  if (!packet) return false;
  __u64 note =
      flow_hash(&packet->flow, mix(buffer) + ((__u64)packet->dex.sequence << 32 | packet->second_word));
  __u64 *slot = entry(&drops_taken, note % DROP_SLOTS);
  if (!slot) return false;
  if (!is_spare) {
    *slot = note;
  } else if (*slot == note) {
    *slot = 0;
    return false;
  }
  return true;
}

INLINE int watch_drop(struct sk_buff *skb, void *location, __u32 reason, bool is_spare) {
  const struct config *config = active_config();
  if (is_no_drop(reason)) return 0;
  bool ipv6 = skb->protocol == bpf_htons(ETHERTYPE_IPV6);
  if (!ipv6 && (skb->protocol != bpf_htons(ETHERTYPE_IPV4) || !looks_at_ipv4(config))) return 0;
  __u64 cookie = cookie_of(BPF_CORE_READ(skb, dev)) ?: cookie_of(routed_device(skb));
  if (cookie && cookie != config->net_cookie) return 0;

  frame_t frame = frame_of(skb);
  struct packet packet = {};
  bool is_read = ipv6 ? may_matter(&frame, config, skb, reason) && parse_any(&frame, &packet)
                      : parse_ipv4(&frame, &packet, 0);
  if (!is_read || packet.flags & MALFORMED || !takes_drop(&packet, buffer_identity(skb), is_spare)) return 0;
  packet.reason = reason_by_place(reason, (__u64)location, route_error(skb));
  if (packet.flags & HAS_DEX) {
    if (cookie) report_marked(&frame, config, &packet, skb);
  } else if (!may_be_followed(config, skb->skb_iif) || !report_followed(&frame, &packet, skb, cookie)) {
    if (cookie && config->range_count) report_unmarked(&frame, config, &packet, skb);
  }
  if (!ipv6 && cookie && may_be_for_way_in(reason))
    note_refusal(&packet, skb->skb_iif, is_dropped_for(reason, IP_RPFILTER));
  return 0;
}

SEC("tp_btf/kfree_skb")
int BPF_PROG(ioam_drop, struct sk_buff *skb, void *location, __u32 reason) {
  return watch_drop(skb, location, reason, false);
}

// Runs second. The kernel skips a program for all the drops of a softirq that has interrupted it.
SEC("tp_btf/kfree_skb")
int BPF_PROG(ioam_drop_spare, struct sk_buff *skb, void *location, __u32 reason) {
  return watch_drop(skb, location, reason, true);
}
