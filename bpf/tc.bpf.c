// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The tc programs. Egress runs under every hook, since only it sees the firewall's verdict, the final route,
// the queues and the node's own packets.
#define HAS_QDISCS

#include "lib/frame_skb.h"

#include "lib/detour.h"
#include "lib/egress.h"
#include "lib/errors.h"
#include "lib/handover.h"
#include "lib/hide.h"
#include "lib/ipv4_hash.h"
#include "lib/link.h"
#include "lib/probe.h"
#include "lib/reset.h"
#include "lib/reveal.h"
#include "lib/token.h"
#include "lib/tunnel_end.h"
#include "lib/work.h"

enum { LOOPBACK = 1 };
enum reroute { SAME_NEIGHBOUR, TO_NEIGHBOUR, BY_ROUTE };
enum { SKB_GSO_FRAGLIST = 1 << 18 };

INLINE bool can_resegment(frame_t *frame) {
  if (!has_feature(FEATURE_AGGREGATES)) return false;
  // Such an aggregate is cut where it was joined, whatever its segment size says.
  struct skb_shared_info *info = shared_info((void *)frame);
  return !(BPF_CORE_READ(info, gso_type) & SKB_GSO_FRAGLIST);
}

INLINE bool leaves_to_kernel(const struct route *route) {
  return false;
}

INLINE void find_own_hop(frame_t *frame, struct work *work) {
  work->hop = (struct next_hop){.ifindex = frame->ifindex, .mtu = egress_mtu(frame)};
}

// bpf_fib_lookup refuses on a host. The redirect then finds the route itself, but would drop without one.
SUBPROGRAM int egress_on_host(frame_t *frame, const struct address *dst) {
  if (!dst || !has_feature(FEATURE_HOST_TUNNELS)) return 0;
  struct net *net = frame_net(frame);
  struct fib6_info *route = match_in_table(kernel_read(net, ipv6.fib6_main_tbl), dst);
  if (!route || kernel_read(route, fib6_type) != ROUTE_UNICAST) return 0;
  if (BPF_CORE_READ(route, nh)) return frame->ifindex;
  struct fib6_nh *hop = (void *)route + kernel_offset(struct fib6_info, fib6_nh);
  return BPF_CORE_READ(hop, nh_common.nhc_dev, ifindex);
}

INLINE bool is_addressed_to(frame_t *frame, const struct packet *packet, const struct next_hop *hop) {
  if (hop->ifindex != frame->ifindex) return false;
  if (!packet->link_length) return true;
  const __u32 *macs = frame_peek(frame, 0, 8), *wanted = (const __u32 *)hop->macs;
  return macs && macs[0] == wanted[0] && macs[1] == wanted[1];
}

// The node's overlays send packets of its own. Those may hold our tunnel already, and one that our tunnel
// took into an overlay would come out of it again, without end.
INLINE bool may_nest(frame_t *frame, const struct config *config, const struct interface *out) {
  if (frame->ingress_ifindex || !config->has_overlay_in_core) return false;
  if (out->flags & INTERFACE_OVERLAY && out->ifindex != frame->ifindex) return true;
  return !has_feature(FEATURE_AGGREGATES) || BPF_CORE_READ((struct sk_buff *)frame, inner_protocol);
}

// A subnet's broadcast address looks like any other.
INLINE bool is_broadcast(frame_t *frame, const struct packet *packet) {
  const __u8 *mac = packet->link_length ? frame_peek(frame, 0, 1) : NULL;
  return mac && *mac & 1;
}

INLINE enum mark_result route_tunnel(frame_t *frame, struct work *work) {
  const struct packet *packet = &work->packet;
  const struct ipv6_header *outer = &work->headers.ip;
  struct next_hop *hop = &work->marked_hop;
  // The tag belongs to the packet's own way, and the tunnel may take another.
  if (frame->vlan_present) return skip(SKIPPED_VLAN);
  if (packet->flags & USER_IPV4 && is_broadcast(frame, packet)) return skip(SKIPPED_CONTROL);
  long result = look_up_route(frame, outer, outer->next_header, packet->ingress ?: LOOPBACK, hop);
  if (result == BPF_FIB_LKUP_RET_SUCCESS) {
    hop->rerouted = is_addressed_to(frame, packet, hop) ? SAME_NEIGHBOUR : TO_NEIGHBOUR;
  } else if (result == BPF_FIB_LKUP_RET_NO_NEIGH || result == BPF_FIB_LKUP_RET_FWD_DISABLED) {
    hop->rerouted = result == BPF_FIB_LKUP_RET_NO_NEIGH ? TO_NEIGHBOUR : BY_ROUTE;
    if (hop->rerouted == BY_ROUTE) hop->ifindex = egress_on_host(frame, &outer->dst);
    hop->mtu = device_mtu(frame, hop->ifindex);
  } else {
    return skip(SKIPPED_NO_TUNNEL_ROUTE);
  }
  const struct config *config = active_config();
  const struct interface *out = find_interface(config, hop->ifindex);
  if (!out || out->flags & INTERFACE_EDGE) return skip(SKIPPED_NO_TUNNEL_ROUTE);
  return may_nest(frame, config, out) ? skip(SKIPPED_LOOP) : MARKED;
}

INLINE int redirect_tunnel(frame_t *frame, const struct packet *packet, const struct next_hop *hop) {
  // The redirect expects an Ethernet header to replace.
  if (!packet->link_length && bpf_skb_change_head(frame, ETHERNET_LENGTH, 0)) return NEXT;
  if (hop->rerouted == BY_ROUTE) return bpf_redirect_neigh(hop->ifindex, NULL, 0, 0);
  struct bpf_redir_neigh neighbour = {.nh_family = FAMILY_IPV6};
  __builtin_memcpy(neighbour.ipv6_nh, &hop->via, sizeof(hop->via));
  return bpf_redirect_neigh(hop->ifindex, &neighbour, sizeof(neighbour), 0);
}

INLINE long link_length_of(frame_t *frame, const struct interface *interface, __u16 type) {
  if (!(interface->flags & INTERFACE_RAW_IP)) return ethernet_length(frame, type);
  return frame->protocol == bpf_htons(type) ? 0 : OTHER_PROTOCOL;
}

INLINE void leave_token(frame_t *frame, const struct config *config, enum event_role role) {
  frame->cb[TOKEN_WORD] = config->token >> 32;
  frame->cb[TOKEN_WORD + 1] = config->token | role;
}

INLINE int receive_with_ioam(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  if (packet->flags & (BAD_OPTION | MALFORMED)) count(PACKETS_MALFORMED);
  if (packet->flags & MALFORMED) return NEXT;
  note_arrival(frame, packet);
  if (packet->flags & USER_IPV4) spare_foreign_tunnel(frame, work);
  struct destination *known = recall_destination(frame, config, work, &packet->ip.dst);
  if (packet->flags & SOURCE_ROUTED || !is_known_local(frame, known)) {
    if (!may_lose_mark(packet) || !hide_mark(frame, work, known, DUE) || packet->flags & HAS_TRACE)
      remember_arrival(packet);
    return NEXT;
  }
  if (is_own_tunnel(packet)) return receive_at_tunnel_end(frame, config, work);
  // Other options stay for the kernel's own IOAM, and other namespaces are not ours to end.
  bool is_ours = may_lose_mark(packet) && knows_namespace(packet->dex.namespace_id);
  if (is_ours && may_pass_on(frame, config, packet) && !(packet->flags & HAS_TRACE) &&
      hide_mark(frame, work, known, DUE_IF_NOT_DELIVERED))
    return NEXT;
  report_journey_end(frame, packet);
  if (is_ours && strip(frame, packet, STRIP_DEX)) follow_to_socket(frame, work);
  return NEXT;
}

INLINE int receive(frame_t *frame, const struct config *config, bool edge, struct work *work,
                   __u32 link_length) {
  struct packet *packet = &work->packet;
  bool is_unwrapped =
      !edge && unlikely(may_be_handed_over(frame, link_length)) && take_over(frame, work, link_length);
  if (!parse(frame, packet, link_length)) return NEXT;
  packet->ingress = frame->ifindex;
  if (edge) {
    if (enter_domain(frame, packet) == DROP) return TC_ACT_SHOT;
  } else if (is_unwrapped) {
    note_arrival(frame, packet);
    packet->hop_limit = work->other.hop_limit;
    packet->dex = work->other.dex;
    packet->flags |= FROM_TUNNEL;
    follow_unwrapped(frame, config, work);
    return NEXT;
  } else if (packet->flags & HAS_IOAM) {
    return receive_with_ioam(frame, config, work);
  } else if (unlikely(is_error(packet))) {
    return receive_error(frame, work) == DROP ? TC_ACT_SHOT : NEXT;
  } else if (config->range_count && may_be_firewalls_reset(frame, link_length) &&
             withholds_reset(frame, work)) {
    return TC_ACT_SHOT;
  }
  time_arrival(config, packet);
  return NEXT;
}

// Returns the identity of the packet's buffer.
INLINE __u64 reuse_buffer(frame_t *frame, const struct config *config, const struct interface *in) {
  __u64 buffer = buffer_identity(frame);
  if (follows_any() && has_record(buffer) && !(in->flags & INTERFACE_STACKED) &&
      frame->cb[TOKEN_WORD] != arrival_token(config))
    forget_buffer(buffer);
  return buffer;
}

// Bare IPv4 carries no IOAM. It may be an error about what we tunnelled, or need its time or its flow's hash.
INLINE int receive_ipv4(frame_t *frame, const struct config *config, const struct interface *in) {
  long link_length = link_length_of(frame, in, ETHERTYPE_IPV4);
  if (link_length < 0 || has_moved_away(frame, config)) return NEXT;
  reuse_buffer(frame, config, in);
  bool core = !(in->flags & INTERFACE_EDGE);
  const struct ipv4_header *ip = frame_peek(frame, link_length, sizeof(*ip));
  bool needs_hash = core && routes_ipv4_by_given_hash(frame) && has_lately_unwrapped_ipv4();
  if (!needs_hash && !config->times_all_arrivals && !(core && (!ip || ip->protocol == ICMP))) return NEXT;
  struct work *work = begin_work(config);
  if (!work) return NEXT;
  int verdict = NEXT;
  if (parse_ipv4(frame, &work->packet, link_length)) {
    time_arrival(config, &work->packet);
    if (needs_hash) hash_like_flow(frame, work);
    if (core && config->ipv4_range_count && read_ipv4_error(frame, work) && !answer_probe(frame, work) &&
        receive_ipv4_error(frame, work) == DROP)
      verdict = TC_ACT_SHOT;
  }
  end_work(work);
  return verdict;
}

SEC("tc")
int ioam_ingress(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = find_interface(config, frame->ifindex);
  if (!in) return NEXT;
  forget_given_hash(frame, config, in);
  long link_length = link_length_of(frame, in, ETHERTYPE_IPV6);
  if (link_length == OTHER_PROTOCOL) return looks_at_ipv4(config) ? receive_ipv4(frame, config, in) : NEXT;
  if (link_length < 0) return is_stopped_unread(in, link_length) ? TC_ACT_SHOT : NEXT;
  bool edge = in->flags & INTERFACE_EDGE;
  __u64 buffer = reuse_buffer(frame, config, in);
  bool may_be_reset = !edge && config->range_count && may_be_firewalls_reset(frame, link_length);
  if (is_plain(frame, link_length) && !may_be_reset && !config->times_all_arrivals) return NEXT;
  if (has_moved_away(frame, config)) return NEXT;

  struct work *work = begin_work(config);
  if (!work) return is_stopped_unworked(frame, in, link_length) ? TC_ACT_SHOT : NEXT;
  work->buffer = buffer;
  int verdict = receive(frame, config, edge, work, link_length);
  if (!edge) frame->cb[TOKEN_WORD] = arrival_token(config);
  end_work(work);
  return verdict;
}

INLINE int send_outside(frame_t *frame, struct work *work, bool first_time) {
  struct packet *packet = &work->packet;
  if (unlikely(is_error(packet)) && read_error(frame, work, 0) && unmark_error(frame, work) == DROP)
    return TC_ACT_SHOT;
  return leave_domain(frame, packet, first_time) ? NEXT : TC_ACT_SHOT;
}

INLINE int send_in_core(frame_t *frame, const struct config *config, struct work *work) {
  struct packet *packet = &work->packet;
  leave_token(frame, config, ROLE_TRANSIT);
  if (unlikely(is_error(packet)) && !packet->ingress && config->has_edge && read_error(frame, work, 0) &&
      quotes_remarked(work))
    return unmark_error(frame, work) == DROP ? TC_ACT_SHOT : NEXT;
  report_transit(frame, packet);
  if (!config->range_count || (unlikely(may_be_probe(packet)) && wrap_probe(frame, work))) return NEXT;

  work->segment.must_reveal = false;
  if (mark_by_routes(frame, work) != MARKED)
    return unlikely(work->segment.must_reveal) && !reveal_progress(frame, work) ? TC_ACT_SHOT : NEXT;
  leave_token(frame, config, ROLE_ENCAP);
  report_dex(frame, packet);
  return work->hop.rerouted ? redirect_tunnel(frame, packet, &work->hop) : NEXT;
}

INLINE int send(frame_t *frame, const struct config *config, const struct interface *out, struct work *work,
                __u32 link_length, bool ipv4) {
  struct packet *packet = &work->packet;
  if (!(ipv4 ? parse_ipv4(frame, packet, link_length) : parse(frame, packet, link_length))) return NEXT;
  packet->ingress = frame->ingress_ifindex;
  packet->egress = frame->ifindex;
  packet->hop_limit = packet->ip.hop_limit;
  bool edge = out->flags & INTERFACE_EDGE;
  bool first_time = !is_token(config, frame->cb[TOKEN_WORD], frame->cb[TOKEN_WORD + 1]);
  if ((packet->flags & HAS_IOAM || config->times_all_arrivals) && find_interface(config, packet->ingress))
    recall_arrival(packet);
  if (packet->ingress && first_time) {
    if (out->flags & INTERFACE_FORWARDS && !(packet->flags & USER_IPV4)) leave_detour(frame, work);
    if (work->buffer && (packet->flags & FRAGMENTED || has_record(work->buffer)) &&
        may_be_followed(config, packet->ingress))
      meet_followed(frame, work, edge);
  }
  if (edge) return send_outside(frame, work, first_time);
  return first_time ? send_in_core(frame, config, work) : NEXT;
}

SEC("tc")
int ioam_egress(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *out = find_interface(config, frame->ifindex);
  if (!out) return NEXT;
  long link_length = link_length_of(frame, out, ETHERTYPE_IPV6);
  bool ipv4 = link_length == OTHER_PROTOCOL && looks_at_ipv4(config);
  if (ipv4) link_length = link_length_of(frame, out, ETHERTYPE_IPV4);
  if (link_length < 0) return is_stopped_unread(out, link_length) ? TC_ACT_SHOT : NEXT;
  // A veth would hand the hash to the next router, which might then choose other paths than it did.
  if (!(out->flags & (INTERFACE_EDGE | INTERFACE_VETH)) && !has_moved_away(frame, config))
    hash_as_unmarked(frame, link_length, ipv4);
  __u64 buffer = follows_any() ? buffer_identity(frame) : 0;
  bool may_mark = (ipv4 ? config->ipv4_range_count : config->range_count) && !(out->flags & INTERFACE_EDGE);
  // Fragments are followed by what they are, and not by their buffer.
  bool is_ordinary = ipv4 ? is_whole_ipv4(frame, link_length)
                          : !(out->flags & INTERFACE_FORWARDS) && is_plain(frame, link_length);
  if (!may_mark && is_ordinary && !(buffer && has_record(buffer))) return NEXT;
  if (has_moved_away(frame, config)) return NEXT;

  struct work *work = begin_work(config);
  if (!work) return !ipv4 && is_stopped_unworked(frame, out, link_length) ? TC_ACT_SHOT : NEXT;
  work->buffer = buffer;
  int verdict = send(frame, config, out, work, link_length, ipv4);
  end_work(work);
  return verdict;
}
