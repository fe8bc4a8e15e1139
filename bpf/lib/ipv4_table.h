// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Looks for an address in the kernel's table of local IPv4 routes, which any kind of program may do.
#pragma once

#include "features.h"
#include "ipv4.h"
#include "route_tree.h"

enum { LOCAL_TABLE = 255, TABLE_CHAIN_LIMIT = 4, ROUTE_BROADCAST = 3, MOST_CHILDREN = 1 << 24 };

// A table and a route each begin with their link in a list.
INLINE struct fib_table *local_ipv4_table(struct net *net) {
  struct hlist_head *bucket =
      (void *)kernel_read(net, ipv4.fib_table_hash) +
      (has_field(net, ipv4.fib_main) ? LOCAL_TABLE : LOCAL_TABLE % 2) * sizeof(void *);
  struct hlist_node *link = kernel_read(bucket, first);
#pragma nounroll
  for (int tries = 0; link && tries < TABLE_CHAIN_LIMIT; tries++) {
    struct fib_table *table = (void *)link;
    if (kernel_read(table, tb_id) == LOCAL_TABLE) return table;
    link = kernel_read(link, next);
  }
  return NULL;
}

INLINE void *child_of(struct key_vector *node, __u64 index) {
  struct hlist_head *slot =
      (void *)node + kernel_offset(struct key_vector, leaf) + index % MOST_CHILDREN * sizeof(void *);
  return kernel_read(slot, first);
}

// For a kernel with FEATURE_IPV4_ADDRESSES.
INLINE bool is_local_ipv4_in(struct net *net, const struct address *address) {
  struct fib_table *table = local_ipv4_table(net);
  if (!table) return false;
  struct key_vector *node = child_of((void *)kernel_read(table, tb_data), 0);
  __u32 key = bpf_ntohl(unmapped(address));
#pragma nounroll
  for (int depth = 0; node && depth <= 32; depth++) {
    __u32 bits = kernel_read(node, bits);
    __u64 index = (__u64)(key ^ kernel_read(node, key)) >> (kernel_read(node, pos) & 63);
    if (index >> (bits & 63)) return false;
    void *child = child_of(node, index);
    if (!bits) {
      // A leaf lists its longest prefix first, and the local table before the main one, which may share it.
      struct fib_alias *route = child;
      __u8 type = kernel_read(route, fa_type);
      return !kernel_read(route, fa_slen) && (type == ROUTE_LOCAL || type == ROUTE_BROADCAST);
    }
    node = child;
  }
  return false;
}
