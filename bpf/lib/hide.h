// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps an inline mark out of the kernel's sight, wherever the mark could change what the kernel does.
//
// It comes off on arrival. The kernel then bridges, translates, hashes, filters and measures the user's own
// packet. Only the egress hook knows where that goes, and it puts the mark back or ends the journey.
#pragma once

#include "follow_start.h"
#include "mark.h"
#include "multipath.h"

// Only an edge strips what the sender's AH has signed, since the packet then fails that check.
INLINE bool may_lose_mark(const struct packet *packet) {
  return (packet->flags & (HAS_DEX | TUNNELLED | AUTHENTICATED)) == HAS_DEX;
}

// The routing table's guess whether the packet has room in the core. `is_large` is for where it has none.
SUBPROGRAM int seems_too_big(frame_t *frame, struct work *work, __u32 is_large) {
  const struct config *config = active_config();
  if (!work) return false;
  struct packet *packet = &work->packet;
  struct next_hop *hop = &work->hop;
  long result = look_up_route(frame, &packet->ip, transport_of(packet), packet->ingress, hop);
  if (result == BPF_FIB_LKUP_RET_NO_NEIGH) hop->mtu = device_mtu(frame, hop->ifindex);
  if (result != BPF_FIB_LKUP_RET_NO_NEIGH && result != BPF_FIB_LKUP_RET_SUCCESS) return is_large;
  if (result == BPF_FIB_LKUP_RET_SUCCESS) note_route_mtu(frame, config, work);
  const struct interface *out = find_interface(config, hop->ifindex);
  if (is_large && out && out->flags & INTERFACE_EDGE) return true;
  return packet->longest > path_mtu(&packet->ip.dst, hop->mtu, packet->time);
}

// A mark among the sender's own options changes only the packet's size. It cannot be put back, so it comes
// off only where it seems not to fit.
INLINE bool is_in_the_way(frame_t *frame, const struct config *config, struct work *work,
                          const struct destination *known, bool can_restore) {
  if (work->packet.longest <= IPV6_MIN_MTU) return false;
  bool is_large = may_not_fit(frame, config, work);
  if (is_large && can_restore) return true;
  return (is_large || is_route_mtu_unknown(&work->packet, known)) && seems_too_big(frame, work, is_large);
}

// Address translation and connection tracking both work there.
INLINE bool may_filter_before_routing(frame_t *frame, const struct packet *packet) {
  enum { BEFORE_ROUTING = 0 };
  if (!has_feature(FEATURE_NETFILTER_HOOKS)) return true;
  struct net *net = frame_net(frame);
  if (!may_have_netfilter()) return false;
  bool of_ipv4 = kernel_read(net, nf.hooks_ipv4[BEFORE_ROUTING]),
       of_ipv6 = kernel_read(net, nf.hooks_ipv6[BEFORE_ROUTING]);
  return is_ipv4(&packet->ip) ? of_ipv4 : of_ipv6;
}

// False if the mark stays on.
SUBPROGRAM int hide_mark(frame_t *frame, struct work *work, struct destination *known, __u32 state) {
  const struct config *config = active_config();
  if (!work || !known) return false;
  struct packet *packet = &work->packet;
  // Connection tracking joins fragments, and would send them all on with the mark of the first.
  bool matters = config->has_edge || would_split_flow(frame, known) ||
                 (packet->flags & FRAGMENTED && may_filter_before_routing(frame, packet));
  if (!matters && packet->longest <= IPV6_MIN_MTU) return false;
  struct dex_header *header = &work->headers.header;
  __u32 length = copy_own_header(frame, packet, header);
  if (!(matters && length) && !is_in_the_way(frame, config, work, known, length)) return false;
  bool removed = length ? remove_own_header(frame, packet, header->next_header)
                        : frame_can_cut(frame, packet, 0) && strip_any(frame, packet, STRIP_DEX);
  if (removed) follow(frame, work, state, length);
  return removed;
}

INLINE bool restore_mark(frame_t *frame, struct work *work, const struct followed *record) {
  struct packet *packet = &work->packet;
  __u32 length = record->header_length, longest = measure_segments(frame, packet);
  if (packet->hop_by_hop_length || packet->link_length > ETHERNET_LENGTH) return false;
  if (longest + length > path_mtu(&packet->ip.dst, egress_mtu(frame), record->time)) {
    count(PACKETS_STRIPPED_TO_FIT);
    return false;
  }
  if (frame_resize(frame, packet, length, 0)) return false;
  work->headers.ip = packet->ip;
  work->headers.header = record->header;
  add_to_payload(&work->headers.ip, length);
  write_new_header(frame, packet, &work->headers);

  packet->ip = work->headers.ip;
  packet->dex = record->dex;
  packet->flags |= HAS_IOAM | CARRIES_DEX | HAS_DEX;
  packet->hop_by_hop_length = length;
  packet->transport_offset += length;
  packet->time = record->time;
  return true;
}

// If the leaving packet is followed, it gets its mark back, or else its last event.
SUBPROGRAM int meet_followed(frame_t *frame, struct work *work, __u32 edge) {
  const struct config *config = active_config();
  if (!work) return 0;
  struct packet *packet = &work->packet, *arrived = &work->other;
  __u64 identity = packet_identity(packet, work->buffer);
  int held = hold_followed(packet, identity);
  struct followed *record = held == NOT_FOLLOWED ? NULL : entry(&followed, place_of(held));
  if (!record) return 0;
  packet->flags |= record->flags & FROM_TUNNEL;
  if (config->times_all_arrivals) packet->time = record->time;
  // The device that routed it, unless that is only stacked on an attached one.
  if (!find_interface(config, packet->ingress)) packet->ingress = record->ingress;
  record->egress = packet->egress;

  if (state_of(held) != REPORTED) {
    if (!edge && record->header_length && restore_mark(frame, work, record)) {
      release(place_of(held), 0);
      return 0;
    }
    if (!(record->flags & FROM_TUNNEL)) record->hop_limit = packet->hop_limit;
    recall_followed(arrived, record);
    arrived->ingress = packet->ingress;
    time_departure(arrived, arrived->dex.trace_type);
    report_dex(frame, arrived);
    // An edge counts the packet itself, if more IOAM is left to strip.
    if (!edge || !(packet->flags & HAS_IOAM)) count_stripped(record->flags);
  }
  release_reported(place_of(held), identity, record);
  return 0;
}

// An unwrapped aggregate is still flagged as a tunnel, and the kernel then measures its segments without
// their UDP header. One that is just too big would be sent, and lost. With its mark inline it draws Packet
// Too Big. IPv4 gets padding instead, so that it is refused or cut into fragments, and is followed as ever.
SUBPROGRAM int remarks_to_be_measured(frame_t *frame, struct work *work, __u32 is_for_node) {
  const struct config *config = active_config();
  if (!work || likely(!frame_segment_size(frame))) return false;
  struct packet *packet = &work->packet;
  if (packet->ip.next_header != UDP || !frame_is_encapsulated(frame)) return false;
  packet->longest = packet->transport_offset - packet->link_length + UDP_LENGTH + frame_segment_size(frame);
  if (is_ipv4(&packet->ip)) {
    // Where translation will send a packet for this node is not known yet.
    __u32 mtu = is_for_node                         ? narrowest_mtu(frame, config, work)
                : seems_too_big(frame, work, false) ? work->hop.mtu
                                                    : 0;
    if (packet->longest > mtu && packet->longest - UDP_LENGTH <= mtu) pad_ipv4(frame, packet);
    return false;
  }
  if (is_for_node || packet->longest <= IPV6_MIN_MTU || !seems_too_big(frame, work, false) ||
      packet->longest <= work->hop.mtu)
    return false;
  __u8 ext_flags = packet->dex.trace_type >> 24;
  if (frame_resize(frame, packet, dex_header_length(ext_flags), 0)) return false;
  work->headers.ip = packet->ip;
  add_to_payload(&work->headers.ip, dex_header_length(ext_flags));
  build_option(&work->headers.header.option, OPTION_IOAM, &packet->dex);
  write_new_header(frame, packet, &work->headers);
  return true;
}
