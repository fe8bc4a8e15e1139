// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps a flow on one of several equal paths, whether a packet is marked or not, and whoever forwards it.
#pragma once

#include "fib.h"
#include "parse.h"

enum hash_policy { HASH_ADDRESSES, HASH_PORTS, HASH_UNKNOWN = 0xff };

INLINE __u8 hash_policy(frame_t *frame) {
  if (!has_feature(FEATURE_HASH_POLICY)) return HASH_UNKNOWN;
  struct net *net = frame_net(frame);
  return kernel_read(net, ipv6.sysctl.multipath_hash_policy);
}

enum {
  NEXT_HOP_DEAD = 0x01,
  NEXT_HOP_LINK_DOWN = 0x10,
  ROUTE_ADVERTISED = 0x40000,
  ROUTE_EXPIRES = 0x400000
};

enum paths {
  ONE_PATH = 1,
  // Chosen by the flow's hash alone.
  SEVERAL_PATHS,
  // Of a group of shared next hops.
  PATHS_OF_GROUP,
  // A rule or the source may choose another route, or the kernel may pass over the best one.
  PATHS_UNTOLD,
};

SUBPROGRAM int find_paths(frame_t *frame, const struct address *dst) {
  if (!dst || !has_feature(FEATURE_MULTIPATH_ROUTES)) return PATHS_UNTOLD;
  struct net *net = frame_net(frame);
  if (may_have_local_table() && kernel_read(net, ipv6.fib6_has_custom_rules)) return PATHS_UNTOLD;
  if (may_route_by_source() && kernel_read(net, ipv6.fib6_routes_require_src)) return PATHS_UNTOLD;
  struct fib6_info *route = match_in_table(kernel_read(net, ipv6.fib6_main_tbl), dst);
  if (!route) return ONE_PATH;
  if (kernel_read(route, fib6_flags) & (ROUTE_ADVERTISED | ROUTE_EXPIRES)) return PATHS_UNTOLD;
  struct nexthop *shared = kernel_read(route, nh);
  if (shared) return kernel_read(shared, is_group) ? PATHS_OF_GROUP : ONE_PATH;
  struct fib6_nh *hop = (void *)route + kernel_offset(struct fib6_info, fib6_nh);
  if (kernel_read(hop, nh_common.nhc_flags) & (NEXT_HOP_DEAD | NEXT_HOP_LINK_DOWN)) return PATHS_UNTOLD;
  return kernel_read(route, fib6_nsiblings) ? SEVERAL_PATHS : ONE_PATH;
}

INLINE enum paths paths_to(frame_t *frame, struct destination *known) {
  if (unlikely(!known->paths)) known->paths = find_paths(frame, &known->address);
  return known->paths;
}

// The default policy hashes Next Header, which an inline mark changes.
INLINE bool would_split_flow(frame_t *frame, struct destination *known) {
  if (paths_to(frame, known) == ONE_PATH) return false;
  __u8 policy = hash_policy(frame);
  return policy == HASH_ADDRESSES || policy == HASH_UNKNOWN;
}

// For rules on ports or protocols, the kernel takes each packet apart, and then hashes its label otherwise.
INLINE bool dissects_for_rules(frame_t *frame) {
  if (!has_feature(FEATURE_MULTIPATH_ROUTES)) return true;
  struct net *net = frame_net(frame);
  return may_have_local_table() && kernel_read(net, ipv6.fib6_rules_require_fldissect);
}

// HASH_UNKNOWN where the kernel does not hash as its policy says.
INLINE __u8 policy_of_lookups(frame_t *frame) {
  __u8 policy = hash_policy(frame);
  return policy == HASH_ADDRESSES && dissects_for_rules(frame) ? HASH_UNKNOWN : policy;
}

// Whether `bpf_fib_lookup` can be made to choose the path that the kernel would, and the transport to ask
// with. Under policies 2 and 3 it cannot: the kernel hashes a packet otherwise than the same fields without
// one.
// `next_header` is the one that the kernel would see.
INLINE bool is_hashed_alike(const struct packet *packet, __u8 policy, __u8 next_header, __u64 *transport) {
  if (policy == HASH_ADDRESSES) {
    *transport = next_header;
    return true;
  }
  *transport = transport_of(packet);
  if (policy != HASH_PORTS) return false;
  if (packet->flags & TUNNELLED) return true;
  __u32 headers = packet->transport_offset - packet->link_length - IPV6_LENGTH - packet->hop_by_hop_length;
  if (packet->flags & FRAGMENTED) return headers == FRAGMENT_LENGTH;
  return !headers && (packet->flags & HAS_PORTS || packet->flow.protocol == ICMPV6);
}

#ifdef HAS_QDISCS
// Under policy 1 the kernel picks the path by the hash that came with a packet, and computes its own only if
// none did. A card may give none for a marked packet, or that of its tunnel, and XDP's route look-up never
// sees one. So the kernel's own hash is the only one that all packets of a flow can share.
INLINE bool trusts_given_hash(frame_t *frame) {
  __u8 policy = hash_policy(frame);
  return policy == HASH_PORTS || policy == HASH_UNKNOWN;
}

// What comes in at an edge is never marked, so only XDP could route it otherwise than the kernel.
INLINE void forget_given_hash(frame_t *frame, const struct config *config, const struct interface *in) {
  if (!(in->flags & INTERFACE_FORWARDS) &&
      (in->flags & (INTERFACE_EDGE | INTERFACE_REHASHES)) != INTERFACE_REHASHES)
    return;
  if (frame->hash && frame->protocol == bpf_htons(ETHERTYPE_IPV6) && trusts_given_hash(frame) &&
      !has_moved_away(frame, config))
    bpf_set_hash_invalid(frame);
}

// Fair queues, bonds and overlays sort a leaving packet by its hash. For one that has none, the kernel
// computes it from a flow label and Next Header, which a mark changes. So it is computed now, as if there
// were no mark.
INLINE void hash_as_unmarked(frame_t *frame, __u32 link_length, bool ipv4) {
  __u32 given = frame->hash;
  if (given && bpf_get_hash_recalc(frame) == given) return;
  struct {
    struct ipv6_header ip;
    __u8 after_header;
  } start = {};
  __u32 field = link_length + offsetof(struct ipv6_header, next_header);
  // Without a label the kernel reads on to the ports.
  bool swapped = !ipv4 && !is_plain(frame, link_length) &&
                 !frame_load(frame, link_length, &start, IPV6_LENGTH + 1) &&
                 start.ip.next_header == HOP_BY_HOP && label_of(&start.ip) &&
                 !frame_store(frame, field, &start.after_header, 1);
  if (swapped) bpf_set_hash_invalid(frame);
  bpf_get_hash_recalc(frame);
  if (swapped) frame_store(frame, field, &start.ip.next_header, 1);
}
#endif
