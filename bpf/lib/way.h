// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds a packet's next hop for XDP forwarding, once for each run of like packets in a receive batch.
//
// The kernel's own forwarding reuses a route within a batch too. Nothing is kept beyond it, so no route or
// neighbour is ever stale.
#pragma once

#include "redirect.h"

enum way_result {
  WAY_OPEN,
  WAY_CLOSED,
  // The kernel must find or probe the neighbour first.
  WAY_WAITS,
};

INLINE void forget_earlier_batches(struct work *work) {
  if (begins_batch())
    work->ways[WAY_OF_PACKET].ingress = work->ways[WAY_OF_TUNNEL].ingress = work->tunnel_end_is_local = 0;
}

// Whether a tunnel ends here, if need be without asking again within the batch.
INLINE bool ends_here(frame_t *frame, struct work *work) {
  const struct address *dst = &work->packet.ip.dst;
  const struct way *way = &work->ways[WAY_OF_PACKET];
  if (way->ingress && same_address(&way->dst, dst)) return false;
  if (!work->tunnel_end_is_local || !same_address(&work->tunnel_end, dst)) {
    work->tunnel_end = *dst;
    work->tunnel_end_is_local = is_local(frame, dst);
  }
  return work->tunnel_end_is_local;
}

SUBPROGRAM int look_up_way(frame_t *frame, const struct ipv6_header *ip, __u64 transport, struct way *way) {
  const struct config *config = active_config();
  if (!way || !config || !has_feature(FEATURE_XDP_FORWARDING)) return WAY_CLOSED;
  const struct interface *in = find_interface(config, way->ingress);
  if (!in || receives_for_others(frame, in)) return WAY_CLOSED;
  long result = look_up_route(frame, ip, transport, way->ingress, &way->hop);
  if (result != BPF_FIB_LKUP_RET_SUCCESS) return result == BPF_FIB_LKUP_RET_NO_NEIGH ? WAY_WAITS : WAY_CLOSED;
  const struct interface *out = find_interface(config, way->hop.ifindex);
  if (!out || !can_redirect(frame, out)) return WAY_CLOSED;
  way->edge = out->flags & INTERFACE_EDGE;
  return needs_probe(frame, &way->hop) ? WAY_WAITS : WAY_OPEN;
}

INLINE enum way_result find_way(frame_t *frame, const struct ipv6_header *ip, __u64 transport, __u32 ingress,
                                struct way *way) {
  if (way->ingress == ingress && way->transport == transport && way->flow_info == ip->flow_info &&
      same_address(&way->dst, &ip->dst) && same_address(&way->src, &ip->src)) {
    return WAY_OPEN;
  }
  way->src = ip->src;
  way->dst = ip->dst;
  way->transport = transport;
  way->flow_info = ip->flow_info;
  way->ingress = ingress;
  enum way_result result = look_up_way(frame, ip, transport, way);
  if (result != WAY_OPEN) way->ingress = 0;
  return result;
}
