// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The XDP program: ingress before GRO, and under `xdp-forward` the forwarding too.
#include "lib/frame_xdp.h"

#include "lib/egress.h"
#include "lib/redirect.h"

enum { HOP_LIMIT_OFFSET = ETHERNET_LENGTH + 7 };

INLINE bool can_resegment(frame_t *frame) {
  return false;
}

INLINE enum mark_result route_tunnel(frame_t *frame, const struct packet *packet,
                                     const struct ipv6_header *outer, struct next_hop *hop) {
  if (look_up_route(frame, outer, NULL, packet->ingress, hop) != BPF_FIB_LKUP_RET_SUCCESS)
    return LEFT_TO_KERNEL;
  const struct config *config = active_config();
  const struct interface *out = config ? find_interface(config, hop->ifindex) : NULL;
  if (!out || out->flags & INTERFACE_EDGE) return skip(SKIPPED_NO_TUNNEL_ROUTE);
  return can_redirect(frame, out, hop) ? MARKED : LEFT_TO_KERNEL;
}

INLINE void set_hop_limit(frame_t *frame, struct packet *packet, __u8 hop_limit) {
  __u8 *field = frame_peek(frame, HOP_LIMIT_OFFSET, 1);
  if (field) *field = hop_limit;
  packet->ip.hop_limit = hop_limit;
}

// XDP_PASS leaves the packet as it came, for the kernel to forward.
SUBPROGRAM int forward(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !config) return XDP_PASS;
  struct packet *packet = &work->packet;
  struct next_hop *hop = &work->hop;
  const struct flow_key *flow = packet->flags & TUNNELLED ? NULL : &packet->flow;
  if (look_up_route(frame, &packet->ip, flow, packet->ingress, hop) != BPF_FIB_LKUP_RET_SUCCESS)
    return XDP_PASS;
  const struct interface *out = find_interface(config, hop->ifindex);
  if (!out) return XDP_PASS;
  bool is_stripped = out->flags & INTERFACE_EDGE && (packet->flags & (ONLY_DEX | TUNNELLED)) == ONLY_DEX;
  if ((is_stripped ? packet->length : total_length(&packet->ip)) > hop->mtu) return XDP_PASS;
  if (!can_redirect(frame, out, hop)) return XDP_PASS;

  packet->egress = hop->ifindex;
  set_hop_limit(frame, packet, packet->ip.hop_limit - 1);
  if (packet->flags & UNREPORTED) {
    time_departure(packet, packet->dex.trace_type);
    report_dex(frame, packet);
    packet->flags &= ~UNREPORTED;
  }
  if (out->flags & INTERFACE_EDGE) {
    if (!leave_domain(frame, packet, true)) return XDP_DROP;
  } else {
    report_transit(frame, packet);
    __u32 route = choose(frame, config, packet);
    enum mark_result result = route == NO_ROUTE ? UNMARKED : mark(frame, work, route);
    if (result == MARKED) report_dex(frame, packet);
    if (result == LEFT_TO_KERNEL) {
      set_hop_limit(frame, packet, packet->ip.hop_limit + 1);
      return XDP_PASS;
    }
  }

  __u32 *macs = frame_peek(frame, 0, sizeof(hop->macs));
  if (!macs) return XDP_DROP;
  __builtin_memcpy(macs, __builtin_assume_aligned(hop->macs, 4), sizeof(hop->macs));
  count(PACKETS_REDIRECTED);
  return bpf_redirect(hop->ifindex, 0);
}

SEC("xdp.frags")
int ioam_xdp(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = config ? find_interface(config, frame->ingress_ifindex) : NULL;
  int link_length = in && in->flags & INTERFACE_XDP ? ethernet_length(frame) : -1;
  if (link_length < 0) return XDP_PASS;
  bool forwards = in->flags & INTERFACE_FORWARDS;
  if (!forwards && is_plain(frame, link_length) && !config->times_all_arrivals) return XDP_PASS;

  struct work *work = begin_work();
  if (!work) return XDP_PASS;
  struct packet *packet = &work->packet;
  if (!parse(frame, packet, link_length)) return XDP_PASS;
  if (config->times_all_arrivals) packet->time = bpf_ktime_get_tai_ns();
  enum arrival_verdict verdict = arrive(frame, in, packet);
  if (verdict == DROP) return XDP_DROP;
  if (verdict == GO_ON && forwards && is_forwardable(frame, in, packet)) {
    int action = forward(frame, work);
    if (action != XDP_PASS) return action;
  }
  hand_to_kernel(frame, config, work);
  return XDP_PASS;
}
