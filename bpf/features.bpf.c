// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Run once before the other programs are loaded: gives the features whose fields this kernel has.
#include "lib/kernel.h"

INLINE bool shows_queues(void) {
  return has_field(net_device, qdisc) && has_field(net_device, _tx) &&
         has_field(net_device, real_num_tx_queues) && has_field(netdev_queue, qdisc) &&
         has_field(Qdisc, flags) && has_field(Qdisc, state) &&
         bpf_core_enum_value_exists(enum qdisc_state_t, __QDISC_STATE_MISSED) &&
         bpf_core_enum_value_exists(enum qdisc_state_t, __QDISC_STATE_DRAINING) && has_field(Qdisc, q.qlen) &&
         has_field(Qdisc, privdata) && has_field(ptr_ring, producer) && has_field(ptr_ring, consumer_head) &&
         has_field(ptr_ring, size) && has_field(ptr_ring, queue);
}

INLINE bool shows_ipsec(void) {
  return !may_have_ipsec() || (has_field(net, xfrm.policy_count) && has_field(net, xfrm.policy_default));
}

INLINE bool shows_redirect_targets(void) {
  return has_field(net_device, real_num_rx_queues) &&
         (has_field(net_device, xdp_features) ||
          (has_field(net_device, netdev_ops) && has_field(net_device_ops, ndo_xdp_xmit) &&
           has_field(net_device, xdp_state[1].prog) && has_field(net_device, xdp_state[1].link)));
}

INLINE bool shows_receivers(void) {
  return has_field(net_device, rx_handler) && has_field(net_device, adj_list.upper.next) &&
         has_field(net_device, features) && has_field(net_device, state) && has_field(net_device, dev_addr) &&
         has_field(in6_addr, in6_u.u6_addr32);
}

INLINE bool shows_neighbours(void) {
  return has_field(net_device, ip6_ptr) && has_field(inet6_dev, nd_parms) && has_field(neigh_parms, tbl) &&
         has_field(neigh_table, nht) && has_field(neigh_hash_table, hash_rnd) &&
         has_field(neigh_hash_table, hash_shift) &&
         (has_field(neigh_hash_table, hash_heads) || has_field(neigh_hash_table, hash_buckets)) &&
         has_field(neighbour, primary_key) && has_field(neighbour, dev) && has_field(neighbour, nud_state);
}

INLINE bool shows_batches(void) {
  return has_field(task_struct, bpf_net_context) && has_field(bpf_net_context, ri.kern_flags) &&
         has_field(bpf_net_context, dev_map_flush_list.next);
}

INLINE bool shows_next_hops(void) {
  return has_field(net, ipv6.fib6_main_tbl) && has_field(fib6_info, nh) && has_field(fib6_info, fib6_nh) &&
         has_field(fib6_nh, nh_common.nhc_dev);
}

INLINE bool shows_aggregates(void) {
  return has_field(sk_buff, head) && has_field(sk_buff, end) && has_field(sk_buff, encapsulation) &&
         has_field(sk_buff, inner_protocol) && has_field(skb_shared_info, gso_type);
}

INLINE bool shows_multipath(void) {
  return has_field(net, ipv6.fib6_main_tbl) && has_field(fib6_info, nh) &&
         has_field(fib6_info, fib6_nsiblings) && has_field(nexthop, is_group) &&
         has_field(fib6_info, fib6_flags) && has_field(fib6_info, fib6_nh) &&
         has_field(fib6_nh, nh_common.nhc_flags) &&
         (!may_route_by_source() || has_field(net, ipv6.fib6_routes_require_src)) &&
         (!may_have_local_table() ||
          (has_field(net, ipv6.fib6_has_custom_rules) && has_field(net, ipv6.fib6_rules_require_fldissect)));
}

INLINE bool shows_route_changes(void) {
  return has_field(net, ipv6.fib6_sernum.counter) && has_field(net, ipv6.rt6_stats) &&
         has_field(rt6_statistics, fib_discarded_routes) && has_field(net, nexthop.seq);
}

INLINE bool shows_ipv4_table(void) {
  return has_field(net, ipv4.fib_table_hash) && has_field(fib_table, tb_id) &&
         has_field(fib_table, tb_data) && has_field(key_vector, key) && has_field(key_vector, pos) &&
         has_field(key_vector, bits) && has_field(key_vector, leaf) && has_field(fib_alias, fa_type) &&
         has_field(fib_alias, fa_slen);
}

SEC("tc")
int ioam_features(struct __sk_buff *frame) {
  __u32 found = 0;
  if (shows_queues()) found |= FEATURE_QUEUE_DEPTH;
  if (shows_ipsec() && shows_redirect_targets() && shows_receivers()) found |= FEATURE_XDP_FORWARDING;
  if (shows_neighbours()) found |= FEATURE_NEIGHBOUR_STATE;
  if (shows_batches()) found |= FEATURE_RECEIVE_BATCHES;
  if (shows_next_hops()) found |= FEATURE_HOST_TUNNELS;
  if (shows_aggregates()) found |= FEATURE_AGGREGATES;
  if (has_field(net, ipv6.sysctl.multipath_hash_policy)) found |= FEATURE_HASH_POLICY;
  if (shows_route_changes()) found |= FEATURE_ROUTE_SERIALS;
  if (shows_multipath()) found |= FEATURE_MULTIPATH_ROUTES;
  if (has_field(sk_buff, _skb_refdst) && has_field(dst_entry, _metrics)) found |= FEATURE_ROUTE_MTUS;
  if (!may_have_netfilter() || (has_field(net, nf.hooks_ipv4) && has_field(net, nf.hooks_ipv6)))
    found |= FEATURE_NETFILTER_HOOKS;
  if (shows_ipv4_table()) found |= FEATURE_IPV4_ADDRESSES;
  return found;
}
