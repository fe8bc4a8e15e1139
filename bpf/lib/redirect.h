// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Whether XDP may forward a packet itself. Whenever there is doubt, the kernel gets it.
#pragma once

#include "config.h"
#include "fib.h"
#include "neighbour.h"
#include "path_mtu.h"

enum { XDP_TAKES_REDIRECTS = 1 << 2, PRIVATE_ALIGNMENT = 32 };
enum { DEVICE_STRIPS_VLAN = 1 << 8, DEVICE_GRO = 1 << 14 };
enum { VXLAN_PORT = 4789, VXLAN_GPE_PORT = 4790, LINUX_VXLAN_PORT = 8472, GENEVE_PORT = 6081 };
enum { POLICY_OUT = 1, POLICY_FORWARD = 2, POLICY_BLOCK = 1 };
enum { TCP_CHECKSUM = 16, UDP_CHECKSUM = 6, MIN_FRAME_LENGTH = 60 };

// Before Linux 6.3 no flag says so: a veth takes redirects if its peer polls, for GRO or for XDP.
INLINE bool peer_polls(struct net_device *veth) {
  struct net_device *peer = NULL;
  __u32 private = (bpf_core_type_size(struct net_device) + PRIVATE_ALIGNMENT - 1) & -PRIVATE_ALIGNMENT;
  bpf_probe_read_kernel(&peer, sizeof(peer), (void *)veth + private);
  return BPF_CORE_READ(peer, features) & DEVICE_GRO || BPF_CORE_READ(peer, xdp_state[1].prog) ||
         BPF_CORE_READ(peer, xdp_state[1].link);
}

// A redirect to a device that is not ready fails without a trace, so ask each time.
SUBPROGRAM int takes_redirects(frame_t *frame, __u32 ifindex, __u32 flags) {
  struct net_device *device = find_device(frame_device(frame), ifindex);
  if (!device || !has_feature(FEATURE_XDP_FORWARDING)) return false;
  // The receive queues count a card's channels. Its transmit queues may be those of each traffic class.
  if (flags & INTERFACE_QUEUE_PER_CPU &&
      bpf_get_smp_processor_id() >= kernel_read(device, real_num_rx_queues))
    return false;
  if (has_field(net_device, xdp_features))
    return (kernel_read(device, xdp_features) & XDP_TAKES_REDIRECTS) != 0;
  return BPF_CORE_READ(device, netdev_ops, ndo_xdp_xmit) && (!(flags & INTERFACE_VETH) || peer_polls(device));
}

INLINE bool has_ipsec_policies(frame_t *frame) {
  struct net *net = frame_net(frame);
  if (!may_have_ipsec()) return false;
  return kernel_read(net, xfrm.policy_count[POLICY_OUT]) ||
         kernel_read(net, xfrm.policy_count[POLICY_FORWARD]) ||
         kernel_read(net, xfrm.policy_default[POLICY_OUT]) == POLICY_BLOCK ||
         kernel_read(net, xfrm.policy_default[POLICY_FORWARD]) == POLICY_BLOCK;
}

INLINE bool can_redirect(frame_t *frame, const struct interface *out) {
  return out->flags & INTERFACE_FORWARDS && takes_redirects(frame, out->ifindex, out->flags) &&
         !has_ipsec_policies(frame);
}

// The checksum that such a tunnel leaves unfinished is that of the packet inside.
INLINE bool is_udp_tunnel(const struct flow_key *flow) {
  __u16 port = flow->dst_port;
  return flow->protocol == UDP &&
         (port == VXLAN_PORT || port == VXLAN_GPE_PORT || port == LINUX_VXLAN_PORT || port == GENEVE_PORT);
}

struct summed {
  frame_t *frame;
  __u32 start;
  __u32 end;
  __u64 *sum;
};

static long add_word(__u32 index, struct summed *summed) {
  __u32 word = 0;
  load_available(summed->frame, summed->start + index * sizeof(word), summed->end, &word, sizeof(word));
  *summed->sum += word;
  return LOOP_ON;
}

// `work->sum` comes with that of the pseudo-header.
SUBPROGRAM int has_right_checksum(frame_t *frame, struct work *work) {
  if (!work) return false;
  const struct packet *packet = &work->packet;
  struct summed summed = {frame, packet->transport_offset, packet->link_length + total_length(&packet->ip),
                          &work->sum};
  bpf_loop((summed.end - summed.start + 3) / 4, add_word, &summed, 0);
  return fold_checksum(work->sum) == 0xffff;
}

// A sender on this machine may leave the checksum to the last device, with the sum of the pseudo-header in
// its place. Only the kernel's buffer remembers that. One finished packet in 65,536 looks the same at first.
INLINE bool has_unfinished_checksum(frame_t *frame, struct work *work) {
  const struct packet *packet = &work->packet;
  const struct flow_key *flow = &packet->flow;
  if (packet->flags & FRAGMENTED) return false;
  if (!is_tcp_or_udp(flow->protocol)) return flow->protocol != ICMPV6;
  if (packet->transport_offset > 0xff - TCP_CHECKSUM || is_udp_tunnel(flow)) return true;
  const __u16 *checksum = frame_peek(
      frame, (__u8)(packet->transport_offset + (flow->protocol == TCP ? TCP_CHECKSUM : UDP_CHECKSUM)), 2);
  const __u32 *words = (const __u32 *)flow;
  __u64 sum = bpf_htons(flow->protocol) +
              bpf_htons(packet->link_length + total_length(&packet->ip) - packet->transport_offset);
#pragma unroll
  for (int index = 0; index < 8; index++) sum += words[index];
  if (!checksum) return true;
  if (likely(*checksum != fold_checksum(sum))) return false;
  work->sum = sum;
  return !has_right_checksum(frame, work);
}

// The frames of a bridge port or a bond member are not its own to route. Nor are those of a VLAN, which
// cannot be told from its own once the device has taken the tag off. A card may take in any VLAN, known or
// not.
INLINE bool receives_for_others(frame_t *frame, const struct interface *in) {
  struct net_device *device = frame_device(frame);
  if (kernel_read(device, rx_handler)) return true;
  if (!(kernel_read(device, features) & DEVICE_STRIPS_VLAN)) return false;
  return !(in->flags & INTERFACE_VIRTUAL) ||
         (void *)kernel_read(device, adj_list.upper.next) !=
             (void *)device + kernel_offset(struct net_device, adj_list.upper);
}

INLINE bool is_forwarding(const struct interface *in) {
  return has_feature(FEATURE_XDP_FORWARDING) && in->flags & INTERFACE_FORWARDS;
}

INLINE void read_own_mac(frame_t *frame, struct work *work) {
  struct net_device *device = frame_device(frame);
  // The kernel keeps the address in a larger array, so reading it as the start of another type is safe.
  struct in6_addr *own = (void *)kernel_read(device, dev_addr);
  work->own_mac[0] = kernel_read(own, in6_u.u6_addr32[0]);
  work->own_mac[1] = kernel_read(own, in6_u.u6_addr32[1]);
}

INLINE bool is_for_router(frame_t *frame, const struct work *work) {
  const __u32 *mac = frame_peek(frame, 0, 8);
  return mac && mac[0] == work->own_mac[0] && (__u16)mac[1] == (__u16)work->own_mac[1];
}

// Whether the packet is one to route onward at all.
INLINE bool is_routable(frame_t *frame, const struct work *work) {
  const struct packet *packet = &work->packet;
  if (packet->link_length != ETHERNET_LENGTH || packet->ip.hop_limit <= 1) return false;
  if (packet->flags & (MALFORMED | JUMBO | BAD_OPTION) || is_error(packet)) return false;
  // bpf_fib_lookup refuses link-local and multicast addresses, but not these: ::, ::1 and IPv4 in IPv6.
  return packet->ip.src.high && packet->ip.dst.high && is_for_router(frame, work);
}

// Whether only the kernel can forward it, though XDP may forward others of its flow.
INLINE bool needs_kernel(frame_t *frame, const struct interface *in, struct work *work) {
  const struct packet *packet = &work->packet;
  // A frame in several buffers, or one with bytes after the packet.
  __u32 length = ETHERNET_LENGTH + total_length(&packet->ip), linear = linear_length(frame);
  if (length != linear && !(length < linear && linear == MIN_FRAME_LENGTH)) return true;
  return in->flags & INTERFACE_VIRTUAL && has_unfinished_checksum(frame, work);
}
