// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Questions to the kernel's routing tables. No answer outlives the table that gave it.
#pragma once

#include "kernel.h"
#include "maps.h"

enum { NODE_HAS_ROUTE = 4, ROUTE_UNICAST = 1, ROUTE_LOCAL = 2, ROUTE_ANYCAST = 4, MAX_TREE_DEPTH = 130 };

struct descent {
  struct fib6_node *node;
  struct fib6_info *best;
  __u64 high;
  __u64 low;
};

INLINE __u64 join_words(__be32 high, __be32 low) {
  return (__u64)bpf_ntohl(high) << 32 | bpf_ntohl(low);
}

INLINE bool covers(struct fib6_info *route, __u32 length, __u64 high, __u64 low) {
  if (length == 0) return true;
  __u64 differs = high ^ join_words(kernel_read(route, fib6_dst.addr.in6_u.u6_addr32[0]),
                                    kernel_read(route, fib6_dst.addr.in6_u.u6_addr32[1]));
  if (length <= 64) return differs >> (64 - length) == 0;
  if (differs) return false;
  differs = low ^ join_words(kernel_read(route, fib6_dst.addr.in6_u.u6_addr32[2]),
                             kernel_read(route, fib6_dst.addr.in6_u.u6_addr32[3]));
  return differs >> (128 - length) == 0;
}

static long descend(__u32 depth, struct descent *descent) {
  struct fib6_node *node = descent->node;
  __u32 bit = kernel_read(node, fn_bit);
  if (kernel_read(node, fn_flags) & NODE_HAS_ROUTE) {
    struct fib6_info *route = kernel_read(node, leaf);
    if (!covers(route, bit, descent->high, descent->low)) return LOOP_END;
    descent->best = route;
  }
  if (bit >= 128) return LOOP_END;
  __u64 word = bit < 64 ? descent->high : descent->low;
  descent->node = word << bit % 64 >> 63 ? kernel_read(node, right) : kernel_read(node, left);
  return descent->node ? LOOP_ON : LOOP_END;
}

// The longest match in one table. bpf_fib_lookup cannot stand in for this: it gives one answer for "local"
// and "no route", and none at all on a host.
INLINE struct fib6_info *match_in_table(struct fib6_table *table, const struct address *address) {
  struct descent descent = {
      .node = (void *)table + kernel_offset(struct fib6_table, tb6_root),
      .high = bpf_be64_to_cpu(address->high),
      .low = bpf_be64_to_cpu(address->low),
  };
  bpf_loop(MAX_TREE_DEPTH, descend, &descent, 0);
  return descent.best;
}

INLINE struct net *frame_net(frame_t *frame) {
  struct net_device *device = frame_device(frame);
  return kernel_read(device, nd_net.net);
}

// A device that is moved to another network namespace takes its programs along.
INLINE bool has_moved_away(frame_t *frame, const struct config *config) {
  struct net *net = frame_net(frame);
  return unlikely(kernel_read(net, net_cookie) != config->net_cookie);
}

SUBPROGRAM int device_mtu(frame_t *frame, __u32 ifindex) {
  struct net_device *device = find_device(frame_device(frame), ifindex);
  return device ? kernel_read(device, mtu) : 0;
}

SUBPROGRAM int is_local(frame_t *frame, const struct address *address) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!address || !memory) return false;
  struct net *net = frame_net(frame);
  struct fib6_table *table =
      may_have_local_table() ? kernel_read(net, ipv6.fib6_local_tbl) : kernel_read(net, ipv6.fib6_main_tbl);
  // Only a new route can make an address local, and each gives the table a new serial number.
  __u32 serial = 0;
  if (has_feature(FEATURE_ROUTE_SERIALS) && hooks_take_turns()) {
    serial = kernel_read(table, tb6_root.fn_sernum);
    if (memory->remote_serial == serial && same_address(&memory->remote, address)) return false;
  }
  struct fib6_info *route = match_in_table(table, address);
  __u8 type = route ? kernel_read(route, fib6_type) : 0;
  if (type == ROUTE_LOCAL || type == ROUTE_ANYCAST) return true;
  memory->remote = *address;
  memory->remote_serial = serial;
  return false;
}

// The ports and protocol that routing sees, in one number. It sees no ports in a fragment.
INLINE __u64 transport_of(const struct packet *packet) {
  const struct flow_key *flow = &packet->flow;
  if (packet->flags & TUNNELLED) return IPV6;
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
  long result = bpf_fib_lookup(frame, &fib.lookup, sizeof(fib.lookup), 0);
  hop->via = *(struct address *)fib.lookup.ipv6_dst;
  hop->ifindex = fib.lookup.ifindex;
  hop->mtu = fib.lookup.mtu_result;
  __builtin_memcpy(hop->macs, fib.lookup.dmac, 6);
  __builtin_memcpy(hop->macs + 6, fib.lookup.smac, 6);
  return result;
}
