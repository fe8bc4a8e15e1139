// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Adds the DEX option to a chosen packet: in its own headers, or in those of a tunnel around it.
//
// Whatever can go wrong is checked before the packet changes, and before it takes a sequence number.
#pragma once

#include "arrival.h"
#include "flow.h"
#include "loop.h"
#include "path_mtu.h"
#include "segments.h"
#include "strip.h"
#include "tunnel.h"

enum mark_result {
  MARKED,
  UNMARKED,
  // XDP cannot mark this one, and the egress hook may.
  LEFT_TO_KERNEL,
};

// Each hook has its own of these. This one fills in `work->hop`, unless the hook has that already.
INLINE void find_own_hop(frame_t *frame, struct work *work);

// It finds `marked_hop` for the outer header, and gives MARKED if the packet can go
// there.
INLINE enum mark_result route_tunnel(frame_t *frame, struct work *work);

// Whether the kernel can cut the packet's segments shorter.
INLINE bool can_resegment(frame_t *frame);

// Whether this hook would rather leave to the kernel a TCP segment that has no room.
INLINE bool leaves_to_kernel(const struct route *route);

enum { MIN_SEGMENT_SIZE = 256 };

INLINE enum mark_result skip(enum counter reason) {
  count(reason);
  return UNMARKED;
}

INLINE bool is_tunnelling(const struct route *route, const struct packet *packet) {
  return route->mode == MODE_ENCAP || (route->mode == MODE_AUTO && packet->ingress);
}

// Null if the route marks this packet inline.
INLINE const struct address *tunnel_end_for(const struct route *route, const struct packet *packet) {
  return is_tunnelling(route, packet) ? &route->tunnel_dst : NULL;
}

INLINE bool headers_allow(const struct packet *packet, bool tunnel) {
  // A tunnel that carries a trace is the kernel's to end, and with our mark it would pass for ours.
  if (packet->flags & (JUMBO | TUNNELLED)) return false;
  // RFC 2473 wants that limit carried outward, and 0 to forbid the tunnel.
  // IPv4's options are for every router on the way.
  if (tunnel) return !(packet->flags & (ENCAP_LIMITED | HAS_IPV4_OPTIONS));
  // Marked inline, someone else's tunnel would pass for one of ours, and be unwrapped.
  if (is_tunnel_protocol(packet->flow.protocol) || packet->flags & (AUTHENTICATED | CROWDED)) return false;
  return packet->hop_by_hop_length <= MAX_HEADER_LENGTH - sizeof(struct dex_header);
}

// BGP and BFD ask by these hop limits for one hop, which a tunnel to elsewhere would not be.
INLINE bool is_for_neighbour(const struct packet *packet, const struct route *route) {
  return !packet->ingress && (packet->ip.hop_limit == 1 || packet->ip.hop_limit == 255) &&
         !same_address(&packet->ip.dst, &route->tunnel_dst);
}

// A datagram goes into a tunnel only if any of its fragments would fit, and none is longer than this.
INLINE __u32 longest_fragment(frame_t *frame, const struct work *work) {
  __u32 inward = work->packet.ingress ? device_mtu(frame, work->packet.ingress) : 0;
  return inward && inward < work->hop.mtu ? inward : work->hop.mtu;
}

INLINE void build_option(struct ioam_option *option, __u8 type, const struct dex *dex) {
  __u8 flags = dex->trace_type >> 24;
  bool both = flags == (EXT_FLOW_ID | EXT_SEQUENCE);
  option->type = type;
  option->length = both ? 18 : flags ? 14 : 10;
  option->reserved = option->flags = 0;
  option->ioam_type = IOAM_DEX;
  option->namespace_id = bpf_htons(dex->namespace_id);
  option->ext_flags = flags;
  option->trace_type = bpf_htonl(dex->trace_type << 8);
  option->optional[0] = bpf_htonl(flags & EXT_FLOW_ID ? dex->flow_id : dex->sequence);
  option->optional[1] = both ? bpf_htonl(dex->sequence) : PADDING_OF_4;
}

INLINE void write_new_header(frame_t *frame, const struct packet *packet, struct marked_headers *headers) {
  __u32 length = dex_header_length(headers->header.option.ext_flags);
  headers->header.next_header = headers->ip.next_header;
  headers->header.length = length / 8 - 1;
  headers->header.padding = PADDING_OF_2;
  headers->ip.next_header = HOP_BY_HOP;
  if (length == sizeof(struct dex_header)) {
    frame_write(frame, packet->link_length, headers, sizeof(*headers));
  } else {
    frame_write(frame, packet->link_length, headers, sizeof(*headers) - 8);
  }
}

// After the sender's options and not before them, where our padding could join theirs into too long a run.
SUBPROGRAM int append_option(frame_t *frame, const struct packet *packet,
                             const struct marked_headers *headers) {
  if (!packet || !headers) return 0;
  __u32 start = packet->link_length + IPV6_LENGTH, theirs = packet->hop_by_hop_length;
  __u32 ours = added_length(headers->header.option.ext_flags, true);
  __u8 units = (theirs + ours) / 8 - 1;
  __be32 padding = PADDING_OF_4;
  frame_store(frame, packet->link_length, &headers->ip, IPV6_LENGTH);
  move_bytes(frame, start + ours, theirs, -ours);
  frame_store(frame, start + 1, &units, 1);
  // An option of 16 bytes fills its block, and writes over this padding.
  frame_store(frame, start + theirs + ours - sizeof(padding), &padding, sizeof(padding));
  __u64 length = bounded(option_length(&headers->header.option), sizeof(struct ioam_option));
  return length && frame_store(frame, start + theirs, &headers->header.option, length);
}

// What comes from the core may have been in another node's tunnel. A node without an edge has nothing else to
// take.
INLINE bool is_inside_already(const struct packet *packet) {
  const struct config *config = active_config();
  const struct interface *in = find_interface(config, packet->ingress);
  return in && config->has_edge && !(in->flags & INTERFACE_EDGE);
}

// MARKED if the packet can go into the tunnel, by `work->marked_hop`.
SUBPROGRAM int prepare_tunnel(frame_t *frame, struct work *work, const struct route *route) {
  if (!work || !route) return UNMARKED;
  struct packet *packet = &work->packet;
  if (packet->flags & FROM_TUNNEL) return skip(SKIPPED_ALREADY_MARKED);
  if (is_for_neighbour(packet, route)) return skip(SKIPPED_CONTROL);
  take_print(frame, packet, work->secret);
  if (has_come_back(packet, route) || is_inside_already(packet)) return skip(SKIPPED_LOOP);
  build_outer_header(&work->headers.ip, packet, route);
  enum mark_result routed = route_tunnel(frame, work);
  return routed == MARKED && work->marked_hop.ifindex == packet->ingress ? skip(SKIPPED_LOOP) : routed;
}

// `work->headers.ip` and `work->marked_hop` come as the marked packet is to have them, but for its length.
SUBPROGRAM int add_mark(frame_t *frame, struct work *work, const struct route *route, __u32 tunnel) {
  const struct config *config = active_config();
  if (!work || !route) return UNMARKED;
  struct packet *packet = &work->packet;
  struct marked_headers *headers = &work->headers;
  struct next_hop *way = &work->marked_hop;
  __u32 longest = measure_segments(frame, packet), how = tunnel ? RESIZE_TUNNEL : 0;
  if (!longest) return skip(SKIPPED_OFFLOAD);
  __u32 added = added_length(route->ext_flags, !tunnel && packet->hop_by_hop_length);
  add_to_payload(&headers->ip, added);
  if (tunnel) added += IPV6_LENGTH;

  __u32 mtu = path_mtu(&headers->ip.dst, way->mtu, packet->time), segment_size = frame_segment_size(frame);
  if (total_length(&packet->ip) + added > IPV6_LENGTH + MAX_PAYLOAD) return skip(SKIPPED_NO_ROOM);
  if (unlikely(longest + added > mtu)) {
    if (packet->flow.protocol != TCP || longest > mtu) return skip(SKIPPED_NO_ROOM);
    if (leaves_to_kernel(route)) return LEFT_TO_KERNEL;
    if (segment_size < MIN_SEGMENT_SIZE || !can_resegment(frame)) return skip(SKIPPED_NO_ROOM);
    how |= RESIZE_SMALLER_SEGMENTS;
    packet->segments =
        segments_of(total_length(&packet->ip), repeated_length(frame, packet), segment_size - added);
  }
  if (unlikely(tunnel && packet->flags & FRAGMENTED) && longest_fragment(frame, work) + added > mtu)
    return skip(SKIPPED_FRAGMENT);

  struct flow *flow = route->ext_flags ? find_flow(config, packet, route) : NULL;
  if (route->ext_flags && !flow) return skip(SKIPPED_FLOW_TABLE);
  if (frame_resize(frame, packet, added, how)) return skip(SKIPPED_RESIZE_FAILED);

  take_route(packet, route);
  if (flow) number_packet(packet, flow, route->ext_flags);
  build_option(&headers->header.option, route->option_type, &packet->dex);
  if (tunnel || !packet->hop_by_hop_length) {
    write_new_header(frame, packet, headers);
  } else {
    append_option(frame, packet, headers);
  }

  if (tunnel) remember_tunnelled(packet);
  work->hop = *way;
  packet->egress = way->ifindex;
  packet->hop_limit = headers->ip.hop_limit;
  count(PACKETS_MARKED);
  return MARKED;
}

INLINE enum mark_result mark(frame_t *frame, struct work *work, const struct route *route) {
  struct packet *packet = &work->packet;
  bool tunnel = is_tunnelling(route, packet);
  if (packet->flags & (MALFORMED | BAD_OPTION)) return skip(SKIPPED_MALFORMED);
  if (!headers_allow(packet, tunnel)) return skip(SKIPPED_HEADERS);
  if (packet->link_length > ETHERNET_LENGTH) return skip(SKIPPED_VLAN);
  time_departure(packet, route->trace_type);
  find_own_hop(frame, work);
  work->marked_hop = work->hop;
  if (!tunnel) work->headers.ip = packet->ip;
  enum mark_result prepared = tunnel ? prepare_tunnel(frame, work, route) : MARKED;
  return prepared == MARKED ? add_mark(frame, work, route, tunnel) : prepared;
}
