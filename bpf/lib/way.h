// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds a packet's next hop for XDP forwarding, mostly without asking the kernel.
//
// Any answer serves the next packets of its flow within a receive batch, as in the kernel's own forwarding.
// kept_hop.h keeps some for longer.
#pragma once

#include "flow.h"
#include "kept_hop.h"

enum way_result {
  WAY_OPEN,
  WAY_CLOSED,
  // The kernel must find or probe the neighbour first.
  WAY_WAITS,
};

// As a batch begins, reads anew what is taken to hold for it. False if the interface is no longer this
// node's.
INLINE bool enter_batch(frame_t *frame, const struct config *config, const struct interface *in,
                        struct work *work) {
  __u64 stamp = (__u64)config->generation << 32 | in->ifindex;
  if (likely(work->batch_stamp == stamp && !begins_batch())) return true;
  work->batch_stamp = 0;
  if (has_moved_away(frame, config)) return false;
  work->ways[WAY_OF_PACKET].ingress = work->ways[WAY_OF_TUNNEL].ingress = work->routing_serial = 0;
  work->batch_stamp = stamp;
  if (!is_forwarding(in)) return true;
  work->batch++;
  __u32 now = bpf_ktime_get_coarse_ns() >> HOP_TIME_SHIFT;
  if (has_feature(FEATURE_RECEIVE_BATCHES) || now != work->batch_time) work->routed_ingress = 0;
  work->batch_time = now;
  __u8 policy = policy_of_lookups(frame);
  if (policy != work->hash_policy) work->paths_salt = random_salt();
  work->hash_policy = policy;
  read_own_mac(frame, work);
  return true;
}

SUBPROGRAM int look_up_way(frame_t *frame, const struct ipv6_header *ip, struct way *way) {
  const struct config *config = active_config();
  if (!way || !has_feature(FEATURE_XDP_FORWARDING)) return WAY_CLOSED;
  const struct interface *in = find_interface(config, way->ingress);
  if (!in || receives_for_others(frame, in)) return WAY_CLOSED;
  long result = look_up_route(frame, ip, way->transport, way->ingress, &way->hop);
  if (result != BPF_FIB_LKUP_RET_SUCCESS) return result == BPF_FIB_LKUP_RET_NO_NEIGH ? WAY_WAITS : WAY_CLOSED;
  const struct interface *out = find_interface(config, way->hop.ifindex);
  if (!out || !can_redirect(frame, out)) return WAY_CLOSED;
  way->edge = out->flags & INTERFACE_EDGE;
  return needs_probe(frame, &way->hop) ? WAY_WAITS : WAY_OPEN;
}

SUBPROGRAM int find_new_way(frame_t *frame, struct work *work, const struct ipv6_header *ip,
                            struct way *way) {
  const struct config *config = active_config();
  if (!work || !ip || !way) return WAY_CLOSED;
  if (work->expects_mark) touch_flow(config, &work->packet);
  work->expects_mark = false;
  struct destination *known = recall_destination(frame, config, work, &ip->dst);
  // A batch's first answer is the kernel's own, which shows too that the interface forwards.
  if (likely(way->ingress == work->routed_ingress && recall_hop(frame, config, work, known, way)))
    return WAY_OPEN;

  enum way_result result = look_up_way(frame, ip, way);
  if (result != WAY_OPEN) {
    known->hop.print = 0;
    return result;
  }
  work->routed_ingress = way->ingress;
  // Not for a destination's first packet, which in a scan is also its last.
  if (known->was_routed && paths_to(frame, known) != PATHS_UNTOLD) keep_hop(work, known, way);
  known->was_routed = true;
  return WAY_OPEN;
}

INLINE enum way_result find_way(frame_t *frame, struct work *work, const struct ipv6_header *ip,
                                __u64 transport, struct way *way) {
  __u32 ingress = work->packet.ingress;
  if (same_address(&way->dst, &ip->dst) && same_address(&way->src, &ip->src) && way->ingress == ingress &&
      way->transport == transport && way->flow_info == ip->flow_info) {
    return WAY_OPEN;
  }
  way->src = ip->src;
  way->dst = ip->dst;
  way->transport = transport;
  way->flow_info = ip->flow_info;
  way->ingress = ingress;
  // A kept next hop is for any source but those that no router forwards from.
  enum way_result result =
      is_multicast_or_link_local(&ip->src) ? WAY_CLOSED : find_new_way(frame, work, ip, way);
  if (result != WAY_OPEN) way->ingress = 0;
  return result;
}
