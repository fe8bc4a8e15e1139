// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Walks one of the kernel's routing tables, which any kind of program may do.
#pragma once

#include "kernel.h"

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

INLINE struct fib6_table *local_table(struct net *net) {
  return may_have_local_table() ? kernel_read(net, ipv6.fib6_local_tbl)
                                : kernel_read(net, ipv6.fib6_main_tbl);
}

INLINE bool is_local_in(struct fib6_table *table, const struct address *address) {
  struct fib6_info *route = match_in_table(table, address);
  __u8 type = route ? kernel_read(route, fib6_type) : 0;
  return type == ROUTE_LOCAL || type == ROUTE_ANYCAST;
}
