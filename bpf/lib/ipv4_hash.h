// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps an IPv4 flow on one of several equal paths after a tunnel's end, whether a packet came bare or not.
//
// Under policy 1 the kernel goes by the hash that a card gave the packet, and an unwrapped one has none. To
// discard all hashes, as for IPv6, would move flows that nobody marks. So each flow's first packet decides.
#pragma once

#include "horizon.h"
#include "multipath.h"

enum { KERNELS_OWN_HASH = 0 };

INLINE bool routes_ipv4_by_given_hash(frame_t *frame) {
  if (!has_field(net, ipv4.sysctl_fib_multipath_hash_policy)) return false;
  struct net *net = frame_net(frame);
  return kernel_read(net, ipv4.sysctl_fib_multipath_hash_policy) == HASH_PORTS;
}

// The kernel routes by no other.
INLINE __u32 given_hash_of_ports(frame_t *frame) {
  struct sk_buff *skb = (void *)frame;
  return has_field(sk_buff, l4_hash) && BPF_CORE_READ_BITFIELD_PROBED(skb, l4_hash) ? frame->hash
                                                                                    : KERNELS_OWN_HASH;
}

// A connection may begin bare after any pause, so from the first tunnel on the node must see how each begins.
INLINE void watch_ipv4_flows(frame_t *frame) {
  if (routes_ipv4_by_given_hash(frame)) raise_horizon(&ipv4_horizon, ~0ull);
}

// For IPv4 from the core.
SUBPROGRAM int hash_like_flow(frame_t *frame, const struct work *work) {
  if (!work || !routes_ipv4_by_given_hash(frame)) return 0;
  const struct packet *packet = &work->packet;
  __u64 key = path_hash(packet, work->secret);
  __u32 given = given_hash_of_ports(frame), *first = bpf_map_lookup_elem(&given_hashes, &key);
  if (!first) return bpf_map_update_elem(&given_hashes, &key, &given, BPF_NOEXIST);
  if (*first == given) return 0;
  if (*first == KERNELS_OWN_HASH) {
    bpf_set_hash_invalid(frame);
  } else if (packet->flags & FROM_TUNNEL) {
    bpf_set_hash(frame, *first);
  } else {
    *first = given;
  }
  return 0;
}
