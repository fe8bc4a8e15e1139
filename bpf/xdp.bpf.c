// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The XDP program: ingress before GRO, and under `xdp-forward` the forwarding too.
#include "lib/frame_xdp.h"

#include "lib/detour.h"
#include "lib/egress.h"
#include "lib/handover.h"
#include "lib/link.h"
#include "lib/multipath.h"
#include "lib/reset.h"
#include "lib/way.h"
#include "lib/work.h"

enum { HOP_LIMIT_OFFSET = ETHERNET_LENGTH + 7 };

INLINE bool can_resegment(frame_t *frame) {
  return false;
}

// GRO will join such segments, and the egress hook can cut them shorter. The whole flow must go with them,
// which is too much for a sample, and which must not begin while frames wait to be redirected.
INLINE bool leaves_to_kernel(const struct route *route) {
  return takes_whole_flows(route) && begins_batch();
}

INLINE void find_own_hop(frame_t *frame, struct work *work) {}

INLINE enum mark_result route_tunnel(frame_t *frame, struct work *work) {
  struct way *way = &work->ways[WAY_OF_TUNNEL];
  enum way_result result = find_way(frame, work, &work->headers.ip, IPV6, way);
  work->tunnel_waits = result == WAY_WAITS;
  if (result != WAY_OPEN) return LEFT_TO_KERNEL;
  work->marked_hop = way->hop;
  return way->edge ? skip(SKIPPED_NO_TUNNEL_ROUTE) : MARKED;
}

INLINE void set_hop_limit(frame_t *frame, struct packet *packet, __u8 hop_limit) {
  __u8 *field = frame_peek(frame, HOP_LIMIT_OFFSET, 1);
  if (field) *field = hop_limit;
  packet->ip.hop_limit = hop_limit;
}

INLINE int detour(const struct work *work, bool is_brief) {
  begin_detour(work, is_brief ? 0 : LONG_DETOUR);
  return XDP_PASS;
}

SUBPROGRAM int may_be_multipath(frame_t *frame, struct work *work) {
  return !work ||
         paths_to(frame, recall_destination(frame, active_config(), work, &work->packet.ip.dst)) != ONE_PATH;
}

// XDP_PASS leaves the packet as it came, for the kernel to forward.
INLINE int forward(frame_t *frame, const struct config *config, const struct interface *in,
                   struct work *work) {
  struct packet *packet = &work->packet;
  struct next_hop *hop = &work->hop;
  struct way *way = &work->ways[WAY_OF_PACKET];
  if (!is_routable(frame, work) || joins_detour(work)) return XDP_PASS;
  if (config->range_count && !(in->flags & INTERFACE_EDGE) &&
      unlikely(may_be_firewalls_reset(frame, ETHERNET_LENGTH)))
    return XDP_PASS;
  __u8 next_header = packet->ip.next_header;
  bool is_inline = packet->hop_by_hop_length && !(packet->flags & TUNNELLED);
  if (packet->flags & ONLY_DEX) {
    if (is_inline) next_header = packet->flow.protocol;
  } else if (unlikely(packet->hop_by_hop_length)) {
    // Router Alert, traces and any other Hop-by-Hop option are the kernel's to act on.
    if (!copy_own_header(frame, packet, &work->headers.header)) return detour(work, false);
    if (is_inline) next_header = work->headers.header.next_header;
  }
  __u64 transport;
  if (!is_hashed_alike(packet, work->hash_policy, next_header, &transport) && may_be_multipath(frame, work))
    return detour(work, false);
  enum way_result found = find_way(frame, work, &packet->ip, transport, way);
  if (found == WAY_CLOSED) return XDP_PASS;
  if (found == WAY_WAITS) return detour(work, true);
  if (needs_kernel(frame, in, work)) return detour(work, false);
  *hop = way->hop;
  if ((way->edge && is_inline ? packet->length : total_length(&packet->ip)) > hop->mtu)
    return detour(work, packet->length > hop->mtu);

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
    work->tunnel_waits = false;
    enum mark_result result = config->range_count ? mark_by_routes(frame, work) : UNMARKED;
    work->expects_mark = result == MARKED;
    if (result == MARKED) report_dex(frame, packet);
    if (result == LEFT_TO_KERNEL) {
      set_hop_limit(frame, packet, packet->ip.hop_limit + 1);
      return detour(work, work->tunnel_waits);
    }
  }

  __u32 *macs = frame_peek(frame, 0, sizeof(hop->macs));
  if (!macs) return XDP_DROP;
  __builtin_memcpy(macs, __builtin_assume_aligned(hop->macs, 4), sizeof(hop->macs));
  count(PACKETS_REDIRECTED);
  return bpf_redirect(hop->ifindex, 0);
}

// Of what comes from the core, only a tunnel's end is XDP's work, unless it forwards. tc ingress does the
// rest.
INLINE enum arrival_verdict arrive_from_core(frame_t *frame, struct work *work) {
  struct packet *packet = &work->packet;
  if (!(packet->flags & HAS_IOAM)) return GO_ON;
  if (packet->flags & (MALFORMED | BAD_OPTION | HAS_TRACE) || is_probe(&packet->dex)) return TO_KERNEL;
  note_arrival(frame, packet);
  if (!is_own_tunnel(packet) || packet->flags & SOURCE_ROUTED || !is_local(frame, work)) return GO_ON;
  enum arrival_verdict verdict = end_tunnel(frame, packet);
  if (packet->flags & FROM_TUNNEL) packet->flags |= UNREPORTED;
  return verdict;
}

INLINE int receive(frame_t *frame, const struct config *config, const struct interface *in, struct work *work,
                   __u32 link_length) {
  struct packet *packet = &work->packet;
  bool edge = in->flags & INTERFACE_EDGE;
  if (!parse(frame, packet, link_length)) return XDP_PASS;
  if (!edge && !is_forwarding(in) && !is_own_tunnel(packet)) return XDP_PASS;
  // The kernel forwards all bare IPv4, which the tunnelled packets of the same flow must not overtake.
  if (!edge && packet->flags & USER_IPV4) return XDP_PASS;
  packet->ingress = in->ifindex;
  if (config->times_all_arrivals) packet->time = bpf_ktime_get_tai_ns();
  enum arrival_verdict verdict = edge ? enter_domain(frame, packet) : arrive_from_core(frame, work);
  if (verdict == DROP) return XDP_DROP;
  if (verdict == GO_ON && is_forwarding(in)) {
    int action = forward(frame, config, in, work);
    if (action != XDP_PASS) return action;
  }
  if (packet->flags & UNREPORTED && !hand_over(frame, packet)) {
    count(PACKETS_NOT_FOLLOWED);
    report_dex(frame, packet);
  }
  if (edge) time_arrival(config, packet);
  return XDP_PASS;
}

// At an edge, no tc program may follow that could tell when it arrived.
SUBPROGRAM int time_ipv4(frame_t *frame) {
  const struct config *config = active_config();
  if (ethernet_length(frame, ETHERTYPE_IPV4) != ETHERNET_LENGTH || has_moved_away(frame, config)) return 0;
  struct work *work = begin_work(config);
  if (!work) return 0;
  if (parse_ipv4(frame, &work->packet, ETHERNET_LENGTH)) time_arrival(config, &work->packet);
  end_work(work);
  return 0;
}

SEC("xdp.frags")
int ioam_xdp(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = find_interface(config, frame->ingress_ifindex);
  if (!in || !(in->flags & INTERFACE_XDP)) return XDP_PASS;
  long link_length = ethernet_length(frame, ETHERTYPE_IPV6);
  bool is_timed = in->flags & INTERFACE_EDGE && config->times_all_arrivals;
  if (link_length < 0) {
    if (config->ipv4_range_count && is_timed) time_ipv4(frame);
    return is_stopped_unread(in, link_length) ? XDP_DROP : XDP_PASS;
  }
  if (!is_forwarding(in) && is_plain(frame, link_length) && !is_timed) return XDP_PASS;

  struct work *work = begin_work(config);
  if (!work)
    return !has_moved_away(frame, config) && is_stopped_unworked(frame, in, link_length) ? XDP_DROP
                                                                                         : XDP_PASS;
  int action =
      enter_batch(frame, config, in, work) ? receive(frame, config, in, work, link_length) : XDP_PASS;
  end_work(work);
  return action;
}
