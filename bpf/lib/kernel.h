// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The kernel's own structures, as far as we read them. libbpf finds each field's real place at load time.
// A field that the programs can do without belongs to a feature: see features.bpf.c.
#pragma once

#include "base.h"

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct hlist_node {
  struct hlist_node *next;
};

struct hlist_head {
  struct hlist_node *first;
};

struct in6_addr {
  union {
    __u32 u6_addr32[4];
  } in6_u;
};

struct rt6key {
  struct in6_addr addr;
};

struct fib6_nh {
  struct fib_nh_common {
    struct net_device *nhc_dev;
    unsigned char nhc_flags;
  } nh_common;
};

struct nexthop {
  bool is_group;
};

struct fib6_info {
  struct rt6key fib6_dst;
  __u32 fib6_flags;
  __u8 fib6_type;
  unsigned int fib6_nsiblings;
  struct nexthop *nh;
  struct fib6_nh fib6_nh[0];
};

struct fib6_node {
  struct fib6_node *left;
  struct fib6_node *right;
  struct fib6_node *subtree;
  struct fib6_info *leaf;
  __u16 fn_bit;
  __u16 fn_flags;
};

struct fib6_table {
  struct fib6_node tb6_root;
};

// Only in a kernel with several routing tables.
struct fib6_rule {
  int unused;
};

struct netns_sysctl_ipv6 {
  __u8 multipath_hash_policy;
};

typedef struct {
  int counter;
} atomic_t;

struct rt6_statistics {
  __u32 fib_discarded_routes;
};

struct netns_nexthop {
  unsigned int seq;
};

struct netns_ipv6 {
  struct rt6_statistics *rt6_stats;
  atomic_t fib6_sernum;
  struct netns_sysctl_ipv6 sysctl;
  struct fib6_table *fib6_main_tbl;
  struct fib6_table *fib6_local_tbl;
  bool fib6_has_custom_rules;
  unsigned int fib6_rules_require_fldissect;
  unsigned int fib6_routes_require_src;  // only in a kernel with routes by source
};

struct fib_alias {
  __u8 fa_type;
  __u8 fa_slen;
};

struct key_vector {
  __u32 key;
  unsigned char pos;
  unsigned char bits;
  struct hlist_head leaf;  // or the children, of a node that has bits
};

struct fib_table {
  __u32 tb_id;
  unsigned long *tb_data;
};

struct netns_ipv4 {
  struct fib_table *fib_main;  // only in a kernel with several routing tables
  struct hlist_head *fib_table_hash;
  __u8 sysctl_fib_multipath_hash_policy;  // only in one with multipath routes
};

struct netns_xfrm {
  unsigned int policy_count[6];
  __u8 policy_default[3];
};

struct netns_nf {
  struct nf_hook_entries *hooks_ipv4[5];
  struct nf_hook_entries *hooks_ipv6[5];
};

struct net {
  struct hlist_head *dev_index_head;
  struct netns_ipv4 ipv4;
  struct netns_ipv6 ipv6;
  struct netns_nexthop nexthop;
  struct netns_nf nf;
  struct netns_xfrm xfrm;
  __u64 net_cookie;
};

struct ptr_ring {
  int producer;
  int consumer_head;
  int size;
  void **queue;
};

struct qdisc_skb_head {
  __u32 qlen;
};

// The values are placeholders.
enum qdisc_state_t { __QDISC_STATE_MISSED, __QDISC_STATE_DRAINING };

struct Qdisc {
  unsigned int flags;
  unsigned long state;
  struct qdisc_skb_head q;
  long privdata[0];
};

struct netdev_queue {
  struct Qdisc *qdisc;
};

struct net_device_ops {
  void *ndo_xdp_xmit;
};

struct neighbour {
  struct hlist_node dev_list;  // since Linux 6.13
  __u8 nud_state;
  struct net_device *dev;
  __u8 primary_key[0];
};

struct neigh_hash_table {
  void *hash_buckets;  // before Linux 6.13
  void *hash_heads;
  unsigned int hash_shift;
  __u32 hash_rnd[4];
};

struct neigh_table {
  struct neigh_hash_table *nht;
};

struct neigh_parms {
  struct neigh_table *tbl;
};

struct inet6_dev {
  struct neigh_parms *nd_parms;
};

typedef struct {
  struct net *net;
} possible_net_t;

struct bpf_xdp_entity {
  void *prog;
  void *link;
};

struct list_head {
  struct list_head *next;
};

struct net_device {
  int ifindex;
  unsigned int mtu;
  unsigned long state;
  __u64 features;
  __u32 xdp_features;                  // since Linux 6.3
  struct bpf_xdp_entity xdp_state[3];  // generic, native, offloaded
  const unsigned char *dev_addr;
  struct net_device_ops *netdev_ops;
  void *rx_handler;
  struct {
    struct list_head upper;
  } adj_list;
  struct inet6_dev *ip6_ptr;
  struct hlist_head neighbours[2];  // since Linux 6.13
  struct Qdisc *qdisc;
  struct netdev_queue *_tx;
  unsigned int real_num_tx_queues;
  unsigned int real_num_rx_queues;
  struct hlist_node index_hlist;
  possible_net_t nd_net;
};

struct skb_shared_info {
  unsigned short gso_size;
  unsigned short gso_segs;
  unsigned int gso_type;
};

struct dst_entry {
  struct net_device *dev;
  unsigned long _metrics;
  short error;
};

struct sk_buff {
  struct net_device *dev;
  char cb[48];
  unsigned long _skb_refdst;
  unsigned int data_len;
  __u8 pkt_type : 3;
  __u8 encapsulation : 1;
  __u8 l4_hash : 1;
  int skb_iif;
  __be16 inner_protocol;
  __be16 protocol;
  __u16 network_header;
  unsigned int tail;
  unsigned int end;
  unsigned char *head;
};

struct bpf_redirect_info {
  __u32 kern_flags;
};

struct bpf_net_context {
  struct bpf_redirect_info ri;
  struct list_head dev_map_flush_list;
};

struct task_struct {
  struct bpf_net_context *bpf_net_context;  // since Linux 6.11
};

struct xdp_rxq_info {
  struct net_device *dev;
};

struct xdp_buff {
  struct xdp_rxq_info *rxq;
};

#pragma clang attribute pop

// A probed read is a helper call. From Linux 6.2 on, a cast makes it a plain load, which is ten times faster.
#ifdef PROBED_READS
#define kernel_read(pointer, field) BPF_CORE_READ(pointer, field)
#else
extern void *bpf_rdonly_cast(const void *object, __u32 btf_id) __ksym;
#define kernel_read(pointer, field) \
  (((typeof(pointer))bpf_rdonly_cast(pointer, bpf_core_type_id_kernel(typeof(*(pointer)))))->field)
#endif

#define kernel_offset(type, field) bpf_core_field_offset(((type *)0)->field)
#define has_field(type, field) bpf_core_field_exists(((struct type *)0)->field)

// Each asks twice, so that a renamed field is not taken for a kernel that was built without the thing.
INLINE bool may_have_ipsec(void) {
  return has_field(net, xfrm) || bpf_core_type_exists(struct netns_xfrm);
}

INLINE bool may_have_netfilter(void) {
  return has_field(net, nf) || bpf_core_type_exists(struct netns_nf);
}

INLINE bool may_have_local_table(void) {
  return has_field(net, ipv6.fib6_local_tbl) || bpf_core_type_exists(struct fib6_rule);
}

INLINE bool may_route_by_source(void) {
  return has_field(net, ipv6.fib6_routes_require_src) || has_field(fib6_node, subtree);
}

INLINE struct skb_shared_info *shared_info(struct sk_buff *skb) {
  return (void *)(BPF_CORE_READ(skb, head) + BPF_CORE_READ(skb, end));
}

enum { DEVICE_BUCKETS = 256, DEVICE_CHAIN_LIMIT = 16 };

// The device of this index in the network namespace of `sibling`.
INLINE struct net_device *find_device(struct net_device *sibling, __u32 ifindex) {
  struct net *net = kernel_read(sibling, nd_net.net);
  struct hlist_head *bucket =
      (void *)kernel_read(net, dev_index_head) + ifindex % DEVICE_BUCKETS * sizeof(void *);
  struct hlist_node *link = kernel_read(bucket, first);
#pragma nounroll
  for (int tries = 0; link && tries < DEVICE_CHAIN_LIMIT; tries++) {
    struct net_device *device = (void *)link - kernel_offset(struct net_device, index_hlist);
    if ((__u32)kernel_read(device, ifindex) == ifindex) return device;
    link = kernel_read(link, next);
  }
  return NULL;
}
