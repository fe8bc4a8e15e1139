// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds a packet's next hop for XDP forwarding, once for each run of like packets in a receive batch.
//
// The kernel's own forwarding reuses a route within a batch too. Nothing is kept beyond it, so no route or
// neighbour is ever stale.
#pragma once

#include "redirect.h"

enum { DEVICE_LIST_IN_USE = 1 << 3 };

// The kernel lists the devices that have redirected frames waiting, and empties the list as a batch ends.
// Before Linux 6.11 that list is out of reach, and every packet is a batch of its own.
INLINE bool begins_batch(void) {
  struct task_struct *task = (void *)bpf_get_current_task();
  // Where hooks do not take turns, the packets of one batch need not get the same `struct work`.
  if (!has_feature(FEATURE_RECEIVE_BATCHES) || !hooks_take_turns()) return true;
  struct bpf_net_context *context = kernel_read(task, bpf_net_context);
  if (!(kernel_read(context, ri.kern_flags) & DEVICE_LIST_IN_USE)) return true;
  return (void *)kernel_read(context, dev_map_flush_list.next) ==
         (void *)context + kernel_offset(struct bpf_net_context, dev_map_flush_list);
}

INLINE void forget_earlier_batches(struct work *work) {
  if (begins_batch())
    work->ways[WAY_OF_PACKET].ingress = work->ways[WAY_OF_TUNNEL].ingress = work->tunnel_end_is_local = 0;
}

// Spares `arrive` the question whether the destination is this node, if the batch has answered it.
INLINE void recall_destination(frame_t *frame, struct work *work) {
  struct packet *packet = &work->packet;
  const struct way *way = &work->ways[WAY_OF_PACKET];
  if (way->ingress && same_address(&way->dst, &packet->ip.dst)) {
    packet->flags |= KNOWN_REMOTE;
  } else if (packet->flags & TUNNELLED) {
    if (!work->tunnel_end_is_local || !same_address(&work->tunnel_end, &packet->ip.dst)) {
      work->tunnel_end = packet->ip.dst;
      work->tunnel_end_is_local = is_local(frame, &packet->ip.dst);
    }
    packet->flags |= work->tunnel_end_is_local ? KNOWN_LOCAL : KNOWN_REMOTE;
  }
}

SUBPROGRAM int look_up_way(frame_t *frame, const struct ipv6_header *ip, __u64 transport, struct way *way) {
  const struct config *config = active_config();
  if (!way || !config || !has_feature(FEATURE_XDP_FORWARDING)) return false;
  const struct interface *in = find_interface(config, way->ingress);
  if (!in || receives_for_others(frame, in)) return false;
  if (look_up_route(frame, ip, transport, way->ingress, &way->hop) != BPF_FIB_LKUP_RET_SUCCESS) return false;
  const struct interface *out = find_interface(config, way->hop.ifindex);
  if (!out) return false;
  way->edge = out->flags & INTERFACE_EDGE;
  return can_redirect(frame, out, &way->hop);
}

// False if the packet must go by way of the kernel.
INLINE bool find_way(frame_t *frame, const struct ipv6_header *ip, __u64 transport, __u32 ingress,
                     struct way *way) {
  if (way->ingress == ingress && way->transport == transport && way->flow_info == ip->flow_info &&
      same_address(&way->dst, &ip->dst) && same_address(&way->src, &ip->src)) {
    return true;
  }
  way->src = ip->src;
  way->dst = ip->dst;
  way->transport = transport;
  way->flow_info = ip->flow_info;
  way->ingress = ingress;
  if (look_up_way(frame, ip, transport, way)) return true;
  way->ingress = 0;
  return false;
}
