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

// True too where rules may choose another table, or the kernel does not show it.
SUBPROGRAM int may_be_multipath(frame_t *frame, const struct address *dst) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!dst || !memory || !has_feature(FEATURE_MULTIPATH_ROUTES)) return true;
  struct net *net = frame_net(frame);
  if (may_have_local_table() && kernel_read(net, ipv6.fib6_has_custom_rules)) return true;
  struct fib6_table *table = kernel_read(net, ipv6.fib6_main_tbl);
  // The answer is the low bit of a stamp that changes with the destination and with the table.
  __u64 hash = address_hash(dst);
  __u32 *known = &memory->paths_counted[slot_among(hash, ROUTE_SLOTS)], stamp = 0;
  if (has_feature(FEATURE_ROUTE_SERIALS)) {
    stamp = (hash + kernel_read(table, tb6_root.fn_sernum)) << 1;
    __u32 answer = read_once(*known) ^ stamp;
    if (likely(answer <= 1)) return answer;
  }
  struct fib6_info *route = match_in_table(table, dst);
  struct nexthop *shared = route ? kernel_read(route, nh) : NULL;
  bool several = shared ? kernel_read(shared, is_group) : route && kernel_read(route, fib6_nsiblings);
  *known = stamp | several;
  return several;
}

// The default policy hashes Next Header, which an inline mark changes.
INLINE bool would_split_flow(frame_t *frame, const struct address *dst) {
  __u8 policy = hash_policy(frame);
  return (policy == HASH_ADDRESSES || policy == HASH_UNKNOWN) && may_be_multipath(frame, dst);
}

// For rules on ports or protocols, the kernel takes each packet apart, and then hashes its label otherwise.
INLINE bool dissects_for_rules(frame_t *frame) {
  if (!has_feature(FEATURE_MULTIPATH_ROUTES)) return true;
  struct net *net = frame_net(frame);
  return may_have_local_table() && kernel_read(net, ipv6.fib6_rules_require_fldissect);
}

// Whether `bpf_fib_lookup` can be made to choose the path that the kernel would, and the transport to ask
// with. Under policies 2 and 3 it cannot: the kernel hashes a packet otherwise than the same fields without
// one.
// `next_header` is the one that the kernel would see.
INLINE bool is_hashed_alike(frame_t *frame, const struct packet *packet, __u8 next_header, __u64 *transport) {
  __u8 policy = hash_policy(frame);
  *transport = transport_of(packet);
  if (policy == HASH_ADDRESSES && !dissects_for_rules(frame)) {
    *transport = next_header;
    return true;
  }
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
