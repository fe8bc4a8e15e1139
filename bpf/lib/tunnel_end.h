// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What tc ingress does with a tunnel that ends at this node, and with the packet that comes out of it.
#pragma once

#include "hide.h"
#include "ingress.h"
#include "ipv4_hash.h"
#include "probe.h"
#include "refusal.h"

// Whether a packet that is addressed to this node may yet leave it, once its address is translated.
INLINE bool may_pass_on(frame_t *frame, const struct config *config, const struct packet *packet) {
  return config->has_edge && may_filter_before_routing(frame, packet);
}

INLINE void follow_unwrapped(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  bool local = is_for_node(frame, work);
  packet->role = ROLE_DECAP;
  if (local && !may_pass_on(frame, config, packet)) {
    report_dex(frame, packet);
    follow_to_socket(frame, work);
  } else if (!remarks_to_be_measured(frame, work, local)) {
    follow(frame, work, local ? DUE_IF_NOT_DELIVERED : DUE, 0);
  }
}

INLINE int receive_at_tunnel_end(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  if (packet->flags & USER_IPV4) watch_ipv4_flows(frame);
  if (is_probe(&packet->dex)) return unwrap_probe(frame, packet) ? bpf_redirect(frame->ifindex, 0) : NEXT;
  if (packet->flags & USER_IPV4 && is_on_wrong_way(frame, work)) {
    report_journey_end(frame, packet);
    return NEXT;
  }
  if (end_tunnel(frame, packet) == DROP) return TC_ACT_SHOT;
  if (packet->flags & FROM_TUNNEL) {
    if (packet->flags & USER_IPV4) hash_like_flow(frame, work);
    follow_unwrapped(frame, config, work);
  } else {
    report_dex(frame, packet);
  }
  return NEXT;
}

// The first release marks other people's IPv4 tunnels inline, and only the label tells those from ours. It is
// asked where they would come to harm, since a tunnel's label may also have been rewritten.
SUBPROGRAM int spare_foreign_tunnel(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work) return 0;
  struct packet *packet = &work->packet;
  if (!(packet->flags & ONLY_DEX) || likely(label_of(&packet->ip) == tunnel_label(packet, 0)) ||
      !(is_local(frame, work) ? config->has_tunnel_device
                              : config->has_edge && may_not_fit(frame, config, work)))
    return 0;
  packet->flow = (struct flow_key){.src = packet->ip.src, .dst = packet->ip.dst, .protocol = IPV4};
  packet->flags &= HAS_IOAM | CARRIES_DEX | HAS_DEX | ONLY_DEX;
  packet->length += IPV6_LENGTH;
  packet->transport_offset = packet->inner_offset;
  packet->second_word = 0;
  return 0;
}
