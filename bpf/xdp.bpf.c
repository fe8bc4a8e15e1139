// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The XDP program: ingress before GRO, and under `xdp-forward` the forwarding too.
#include "lib/frame_xdp.h"

#include "lib/egress.h"
#include "lib/link.h"
#include "lib/way.h"
#include "lib/work.h"

enum { HOP_LIMIT_OFFSET = ETHERNET_LENGTH + 7 };

INLINE bool can_resegment(frame_t *frame) {
  return false;
}

INLINE enum mark_result route_tunnel(frame_t *frame, struct work *work) {
  struct way *way = &work->ways[WAY_OF_TUNNEL];
  if (!find_way(frame, &work->headers.ip, IPV6, work->packet.ingress, way)) return LEFT_TO_KERNEL;
  work->marked_hop = way->hop;
  return way->edge ? skip(SKIPPED_NO_TUNNEL_ROUTE) : MARKED;
}

INLINE void set_hop_limit(frame_t *frame, struct packet *packet, __u8 hop_limit) {
  __u8 *field = frame_peek(frame, HOP_LIMIT_OFFSET, 1);
  if (field) *field = hop_limit;
  packet->ip.hop_limit = hop_limit;
}

// XDP_PASS leaves the packet as it came, for the kernel to forward.
INLINE int forward(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  struct next_hop *hop = &work->hop;
  struct way *way = &work->ways[WAY_OF_PACKET];
  if (!find_way(frame, &packet->ip, transport_of(packet), packet->ingress, way)) return XDP_PASS;
  *hop = way->hop;
  bool is_stripped = way->edge && (packet->flags & (ONLY_DEX | TUNNELLED)) == ONLY_DEX;
  if ((is_stripped ? packet->length : total_length(&packet->ip)) > hop->mtu) return XDP_PASS;

  packet->egress = hop->ifindex;
  set_hop_limit(frame, packet, packet->ip.hop_limit - 1);
  if (packet->flags & UNREPORTED) {
    time_departure(packet, packet->dex.trace_type);
    report_dex(frame, packet);
    packet->flags &= ~UNREPORTED;
  }
  if (way->edge) {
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

INLINE bool is_forwarding(const struct interface *in) {
  return has_feature(FEATURE_XDP_FORWARDING) && in->flags & INTERFACE_FORWARDS;
}

INLINE int receive(frame_t *frame, const struct config *config, const struct interface *in, struct work *work,
                   __u32 link_length) {
  struct packet *packet = &work->packet;
  if (!parse(frame, packet, link_length)) return XDP_PASS;
  if (config->times_all_arrivals) packet->time = bpf_ktime_get_tai_ns();
  if (is_forwarding(in)) {
    forget_earlier_batches(work);
    if (packet->flags & HAS_IOAM) recall_destination(frame, work);
  }
  enum arrival_verdict verdict = arrive(frame, in, packet);
  if (verdict == DROP) return XDP_DROP;
  if (verdict == GO_ON && is_forwarding(in) && is_forwardable(frame, in, packet)) {
    int action = forward(frame, config, work);
    if (action != XDP_PASS) return action;
  }
  hand_to_kernel(frame, config, work);
  return XDP_PASS;
}

SEC("xdp.frags")
int ioam_xdp(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = config ? find_interface(config, frame->ingress_ifindex) : NULL;
  if (!in || !(in->flags & INTERFACE_XDP)) return XDP_PASS;
  long link_length = ethernet_length(frame);
  if (link_length < 0) return is_stopped_unread(in, link_length) ? XDP_DROP : XDP_PASS;
  if (!is_forwarding(in) && is_plain(frame, link_length) && !config->times_all_arrivals) return XDP_PASS;
  if (has_moved_away(frame, config)) return XDP_PASS;

  struct work *work = begin_work();
  if (!work) return is_stopped_unworked(frame, in, link_length) ? XDP_DROP : XDP_PASS;
  int action = receive(frame, config, in, work, link_length);
  end_work(work);
  return action;
}
