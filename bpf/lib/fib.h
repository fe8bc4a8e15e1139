// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Questions to the kernel's routing tables. No answer outlives the table that gave it.
#pragma once

#include "destination.h"
#include "ipv4_table.h"

// A device that is moved to another network namespace takes its programs along.
INLINE bool has_moved_away(frame_t *frame, const struct config *config) {
  struct net *net = frame_net(frame);
  return unlikely(kernel_read(net, net_cookie) != config->net_cookie);
}

SUBPROGRAM int device_mtu(frame_t *frame, __u32 ifindex) {
  struct net_device *device = find_device(frame_device(frame), ifindex);
  return device ? kernel_read(device, mtu) : 0;
}

SUBPROGRAM int finds_local(frame_t *frame, const struct address *address) {
  return address && is_local_in(local_table(frame_net(frame)), address);
}

INLINE bool is_known_local(frame_t *frame, struct destination *known) {
  if (unlikely(!known->is_local)) known->is_local = finds_local(frame, &known->address) ? YES : NO;
  return known->is_local == YES;
}

// Of the packet's destination.
SUBPROGRAM int is_local(frame_t *frame, struct work *work) {
  return work &&
         is_known_local(frame, recall_destination(frame, active_config(), work, &work->packet.ip.dst));
}

SUBPROGRAM int is_local_ipv4(frame_t *frame, const struct address *address) {
  return address && has_feature(FEATURE_IPV4_ADDRESSES) && is_local_ipv4_in(frame_net(frame), address);
}

INLINE bool is_for_node(frame_t *frame, struct work *work) {
  const struct ipv6_header *ip = &work->packet.ip;
  return is_ipv4(ip) ? is_local_ipv4(frame, &ip->dst) : is_local(frame, work);
}

// The ports and protocol that routing sees, in one number. It sees no ports in a fragment.
INLINE __u64 transport_of(const struct packet *packet) {
  const struct flow_key *flow = &packet->flow;
  if (packet->flags & TUNNELLED) return tunnelled_protocol(packet);
  if (packet->flags & FRAGMENTED) return flow->protocol;
  return (__u64)flow->src_port << 24 | (__u64)flow->dst_port << 8 | flow->protocol;
}

// Asks as the kernel would for a packet with this header, and returns a BPF_FIB_LKUP_RET code. Sizes are
// the caller's to check, against `hop->mtu`.
SUBPROGRAM int look_up_route(frame_t *frame, const struct ipv6_header *ip, __u64 transport, __u32 ingress,
                             struct next_hop *hop) {
  if (!ip || !hop) return BPF_FIB_LKUP_RET_NOT_FWDED;
  union {
    struct bpf_fib_lookup lookup;
    __u64 words[8];
  } fib;
  fib.words[0] = fib.words[6] = fib.words[7] = 0;
  fib.lookup.family = FAMILY_IPV6;
  fib.lookup.tot_len = IPV6_LENGTH;
  fib.lookup.ifindex = ingress;
  fib.lookup.flowinfo = ip->flow_info & bpf_htonl(0x0fffffff);
  fib.lookup.l4_protocol = transport;
  fib.lookup.sport = bpf_htons(transport >> 24);
  fib.lookup.dport = bpf_htons(transport >> 8);
  *(struct address *)fib.lookup.ipv6_src = ip->src;
  *(struct address *)fib.lookup.ipv6_dst = ip->dst;
#ifdef HAS_QDISCS
  if (unlikely(is_ipv4(ip))) {
    fib.lookup.family = FAMILY_IPV4;
    fib.lookup.tos = bpf_ntohl(ip->flow_info) >> ECN_SHIFT;
    fib.lookup.ipv4_src = unmapped(&ip->src);
    fib.lookup.ipv4_dst = unmapped(&ip->dst);
  }
#endif
  long result = bpf_fib_lookup(frame, &fib.lookup, sizeof(fib.lookup), 0);
  hop->via = *(struct address *)fib.lookup.ipv6_dst;
  hop->ifindex = fib.lookup.ifindex;
  hop->mtu = fib.lookup.mtu_result;
  __builtin_memcpy(hop->macs, fib.lookup.dmac, 6);
  __builtin_memcpy(hop->macs + 6, fib.lookup.smac, 6);
  return result;
}
