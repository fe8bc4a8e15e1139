// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The tc programs. Egress runs under every hook, since only it sees the firewall's verdict, the final route,
// the queues and the node's own packets.
#define HAS_QDISCS

#include <linux/pkt_cls.h>

#include "lib/frame_skb.h"

#include "lib/egress.h"
#include "lib/link.h"
#include "lib/multipath.h"
#include "lib/token.h"
#include "lib/work.h"

// Lets the interface's other programs and filters run, under tcx and clsact alike.
#define NEXT TC_ACT_UNSPEC

enum { LOOPBACK = 1 };
enum reroute { SAME_NEIGHBOUR, TO_NEIGHBOUR, BY_ROUTE };
enum { SKB_GSO_FRAGLIST = 1 << 18 };

INLINE bool can_resegment(frame_t *frame) {
  if (!has_feature(FEATURE_AGGREGATES)) return false;
  // Such an aggregate is cut where it was joined, whatever its segment size says.
  struct skb_shared_info *info = shared_info((void *)frame);
  return !(BPF_CORE_READ(info, gso_type) & SKB_GSO_FRAGLIST);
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

INLINE enum mark_result route_tunnel(frame_t *frame, struct work *work) {
  const struct packet *packet = &work->packet;
  const struct ipv6_header *outer = &work->headers.ip;
  struct next_hop *hop = &work->marked_hop;
  // The tag belongs to the packet's own way, and the tunnel may take another.
  if (frame->vlan_present) return skip(SKIPPED_VLAN);
  long result = look_up_route(frame, outer, IPV6, packet->ingress ?: LOOPBACK, hop);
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
  const struct interface *out = config ? find_interface(config, hop->ifindex) : NULL;
  return out && !(out->flags & INTERFACE_EDGE) ? MARKED : skip(SKIPPED_NO_TUNNEL_ROUTE);
}

INLINE int redirect_tunnel(frame_t *frame, const struct packet *packet, const struct next_hop *hop) {
  // The redirect expects an Ethernet header to replace.
  if (!packet->link_length && bpf_skb_change_head(frame, ETHERNET_LENGTH, 0)) return NEXT;
  if (hop->rerouted == BY_ROUTE) return bpf_redirect_neigh(hop->ifindex, NULL, 0, 0);
  struct bpf_redir_neigh neighbour = {.nh_family = FAMILY_IPV6};
  __builtin_memcpy(neighbour.ipv6_nh, &hop->via, sizeof(hop->via));
  return bpf_redirect_neigh(hop->ifindex, &neighbour, sizeof(neighbour), 0);
}

INLINE long link_length_of(frame_t *frame, const struct interface *interface) {
  if (!(interface->flags & INTERFACE_RAW_IP)) return ethernet_length(frame);
  return frame->protocol == bpf_htons(ETHERTYPE_IPV6) ? 0 : NOT_IPV6;
}

INLINE void leave_token(frame_t *frame, const struct config *config, enum event_role role) {
  frame->cb[TOKEN_WORD] = config->token >> 32;
  frame->cb[TOKEN_WORD + 1] = config->token | role;
}

INLINE int receive(frame_t *frame, const struct config *config, const struct interface *in, struct work *work,
                   __u32 link_length) {
  if (!parse(frame, &work->packet, link_length)) return NEXT;
  if (arrive(frame, in, &work->packet) == DROP) return TC_ACT_SHOT;
  hand_to_kernel(frame, config, work);
  return NEXT;
}

SEC("tc")
int ioam_ingress(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = config ? find_interface(config, frame->ifindex) : NULL;
  if (!in) return NEXT;
  forget_given_hash(frame, config, in);
  long link_length = link_length_of(frame, in);
  if (link_length < 0) return is_stopped_unread(in, link_length) ? TC_ACT_SHOT : NEXT;
  if (is_plain(frame, link_length) && !config->times_all_arrivals) return NEXT;
  if (has_moved_away(frame, config)) return NEXT;

  struct work *work = begin_work();
  if (!work) return is_stopped_unworked(frame, in, link_length) ? TC_ACT_SHOT : NEXT;
  int verdict = receive(frame, config, in, work, link_length);
  end_work(work);
  return verdict;
}

// The part of `ioam_ingress` that XDP cannot do, since the driver adds the hash after it.
SEC("tc")
int ioam_hash(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *in = config ? find_interface(config, frame->ifindex) : NULL;
  if (in) forget_given_hash(frame, config, in);
  return NEXT;
}

INLINE int send(frame_t *frame, const struct config *config, bool edge, struct work *work,
                __u32 link_length) {
  struct packet *packet = &work->packet;
  if (!parse(frame, packet, link_length)) return NEXT;
  packet->ingress = frame->ingress_ifindex;
  packet->egress = frame->ifindex;
  packet->hop_limit = packet->ip.hop_limit;
  bool first_time = !is_token(config, frame->cb[TOKEN_WORD], frame->cb[TOKEN_WORD + 1]);
  if ((packet->flags & HAS_IOAM || config->times_all_arrivals) && find_interface(config, packet->ingress))
    recall_arrival(packet);
  if (unlikely(is_too_big_message(packet)) && !packet->ingress) learn_path_mtu(frame, packet);
  if (edge) return leave_domain(frame, packet, first_time) ? NEXT : TC_ACT_SHOT;
  if (!first_time) return NEXT;

  leave_token(frame, config, ROLE_TRANSIT);
  report_transit(frame, packet);
  __u32 route = choose(frame, config, packet);
  if (route == NO_ROUTE) return NEXT;

  struct net_device *device = frame_device(frame);
  struct next_hop *hop = &work->hop;
  *hop = (struct next_hop){.ifindex = frame->ifindex, .mtu = kernel_read(device, mtu)};
  if (mark(frame, work, route) != MARKED) return NEXT;
  leave_token(frame, config, ROLE_ENCAP);
  report_dex(frame, packet);
  return hop->rerouted ? redirect_tunnel(frame, packet, hop) : NEXT;
}

SEC("tc")
int ioam_egress(frame_t *frame) {
  const struct config *config = active_config();
  const struct interface *out = config ? find_interface(config, frame->ifindex) : NULL;
  if (!out) return NEXT;
  long link_length = link_length_of(frame, out);
  if (link_length < 0) return is_stopped_unread(out, link_length) ? TC_ACT_SHOT : NEXT;
  bool edge = out->flags & INTERFACE_EDGE;
  if ((edge || !config->range_count) && is_plain(frame, link_length)) return NEXT;
  if (has_moved_away(frame, config)) return NEXT;

  struct work *work = begin_work();
  if (!work) return is_stopped_unworked(frame, out, link_length) ? TC_ACT_SHOT : NEXT;
  int verdict = send(frame, config, edge, work, link_length);
  end_work(work);
  return verdict;
}
