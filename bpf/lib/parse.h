// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads a frame into `struct packet`: common layouts directly, and any other by walking its headers.
#pragma once

#include "config.h"
#include "ipv4.h"

// Linux drops a packet with more options, or with more padding in a row.
enum { MAX_OPTIONS = 8, MAX_PADDING = 7, MAX_HEADER_LENGTH = 2048 };

INLINE void read_dex(struct packet *packet, const struct ioam_option *option) {
  __u8 flags = option->ext_flags & (EXT_FLOW_ID | EXT_SEQUENCE);
  packet->dex.namespace_id = bpf_ntohs(option->namespace_id);
  packet->dex.trace_type = bpf_ntohl(option->trace_type) >> 8 | (__u32)flags << 24;
  // The known flags are the top two, so their words come before those of any unknown flag.
  __u32 first = bpf_ntohl(option->optional[0]), second = bpf_ntohl(option->optional[1]);
  packet->dex.flow_id = flags & EXT_FLOW_ID ? first : 0;
  packet->dex.sequence = !(flags & EXT_SEQUENCE) ? 0 : flags & EXT_FLOW_ID ? second : first;
}

INLINE void read_user_header(struct packet *packet, const struct ipv6_header *ip) {
  packet->flow.src = ip->src;
  packet->flow.dst = ip->dst;
  packet->length = IPV6_LENGTH + bpf_ntohs(ip->payload_length);
}

// Its state lives in the caller's `struct walk`, where the verifier does not follow values.
struct walk {
  __u32 offset;
  __u32 header_end;
  __u32 frame_end;
  __u32 packet_end;
  __u32 options;
  __u32 padding;
  __u8 next_header;
  __u8 in_hop_by_hop;
  __u16 has_others;  // the Hop-by-Hop header is more than one option and its padding
};

INLINE __u32 bits_set(__u8 byte) {
  __u32 pairs = byte - (byte >> 1 & 0x55);
  __u32 nibbles = (pairs & 0x33) + (pairs >> 2 & 0x33);
  return (nibbles + (nibbles >> 4)) & 0x0f;
}

// Of several options of one kind, the first with a namespace that this node knows is the one reported.
INLINE void note_ioam(struct packet *packet, const struct walk *walk, const struct ioam_option *option) {
  __u32 length = option_length(option);
  bool whole = walk->offset + length <= walk->header_end && walk->header_end <= walk->packet_end;
  packet->flags |= HAS_IOAM;
  if (is_dex(option)) {
    packet->flags |= CARRIES_DEX;
    if (!whole || length < IOAM_FIXED_LENGTH + 4 * bits_set(option->ext_flags)) {
      packet->flags |= BAD_OPTION;
    } else if (walk->in_hop_by_hop &&
               !(packet->flags & HAS_DEX && knows_namespace(packet->dex.namespace_id))) {
      packet->flags |= HAS_DEX;
      read_dex(packet, option);
    }
  } else if (!whole || length < 4) {
    packet->flags |= BAD_OPTION;
  } else if (option->ioam_type == IOAM_PREALLOCATED_TRACE && walk->in_hop_by_hop &&
             length >= IOAM_FIXED_LENGTH && !(packet->flags & HAS_TRACE) &&
             knows_namespace(bpf_ntohs(option->namespace_id))) {
    packet->flags |= HAS_TRACE;
    packet->trace_offset = walk->offset;
  }
}

INLINE int walk_option(frame_t *frame, struct packet *packet, struct walk *walk) {
  struct ioam_option option = {};
  if (!load_available(frame, walk->offset, walk->frame_end, &option, sizeof(option))) return LOOP_END;
  __u32 length = option_length(&option);
  if (is_ioam(option.type)) note_ioam(packet, walk, &option);
  if (option.type == OPTION_ENCAP_LIMIT) packet->flags |= ENCAP_LIMITED;
  if (walk->in_hop_by_hop) {
    walk->padding = is_padding(&option) ? walk->padding + length : 0;
    walk->options += !is_padding(&option);
    if (walk->options > 1 || (walk->options == 0 && walk->padding == 6)) walk->has_others = true;
    if (walk->options >= MAX_OPTIONS || walk->padding > MAX_PADDING) packet->flags |= CROWDED;
  }
  walk->offset += length;
  if (walk->offset > walk->header_end) {
    packet->flags |= MALFORMED;
    walk->offset = walk->header_end;
  }
  return LOOP_ON;
}

INLINE int walk_header(frame_t *frame, struct packet *packet, struct walk *walk) {
  __u8 type = walk->next_header;
  struct extension_header header = {};
  __u32 loaded = load_available(frame, walk->offset, walk->frame_end, &header, sizeof(header));
  bool outer = !(packet->flags & TUNNELLED);
  walk->header_end = walk->offset + extension_length(type, &header);
  if (walk->header_end > walk->packet_end) {
    // The rest of the chain would be in a later fragment, which RFC 8200 forbids.
    packet->flags |= packet->flags & FRAGMENTED && outer ? MALFORMED | HIDES_HEADERS : MALFORMED;
  }
  if (loaded < 2) return LOOP_END;

  walk->in_hop_by_hop = type == HOP_BY_HOP && walk->offset == packet->link_length + (__u32)IPV6_LENGTH;
  if (walk->in_hop_by_hop) packet->hop_by_hop_length = walk->header_end - walk->offset;
  if (type == HOP_BY_HOP && !walk->in_hop_by_hop && outer) packet->flags |= MALFORMED;
  walk->next_header = header.next_header;
  walk->offset = has_options(type) && outer ? walk->offset + 2 : walk->header_end;

  if (type == AUTHENTICATION && outer) packet->flags |= AUTHENTICATED;
  if (type == ROUTING && header.segments_left && outer) packet->flags |= SOURCE_ROUTED;
  if (type != FRAGMENT) return LOOP_ON;
  if (header.fragment & bpf_htons(0xfff9)) packet->flags |= FRAGMENTED;
  packet->fragment = header.fragment;
  frame_load(frame, walk->header_end - 4, &packet->fragment_id, sizeof(packet->fragment_id));
  if (!is_later_fragment(&header)) return LOOP_ON;
  packet->flags |= LATER_FRAGMENT;
  return LOOP_END;
}

// Only a tunnel that carries telemetry of its own is looked into.
INLINE int walk_into_tunnel(frame_t *frame, struct packet *packet, struct walk *walk) {
  struct ipv6_header inner;
  if (!(packet->flags & (HAS_DEX | HAS_TRACE))) return LOOP_END;
  if (packet->flags & (TUNNELLED | FRAGMENTED | AUTHENTICATED | MALFORMED | JUMBO)) return LOOP_END;
  if (walk->offset > MAX_HEADER_LENGTH || frame_load(frame, walk->offset, &inner, sizeof(inner)))
    return LOOP_END;
  if (!is_ipv6(&inner) || walk->offset + total_length(&inner) != walk->packet_end) return LOOP_END;
  packet->flags |= TUNNELLED;
  packet->inner_offset = walk->offset;
  read_user_header(packet, &inner);
  walk->next_header = inner.next_header;
  walk->offset += IPV6_LENGTH;
  walk->header_end = walk->offset;
  return LOOP_ON;
}

SUBPROGRAM int walk_step(frame_t *frame, struct packet *packet, struct walk *walk) {
  if (!frame || !packet || !walk) return LOOP_END;
  if (walk->offset < walk->header_end) return walk_option(frame, packet, walk);
  if (is_extension(walk->next_header)) return walk_header(frame, packet, walk);
  return walk->next_header == IPV6 ? walk_into_tunnel(frame, packet, walk) : LOOP_END;
}

struct walk_arguments {
  frame_t *frame;
  struct packet *packet;
  struct walk walk;
};

static long next_walk_step(__u32 index, struct walk_arguments *arguments) {
  return loop_verdict(walk_step(arguments->frame, arguments->packet, &arguments->walk));
}

INLINE __u32 inline_overhead(const struct packet *packet, const struct walk *walk) {
  if ((packet->flags & (HAS_DEX | TUNNELLED)) != HAS_DEX) return 0;
  return walk->has_others ? added_length(packet->dex.trace_type >> 24, true) : packet->hop_by_hop_length;
}

// Another header in between, such as ip6tnl's encapsulation limit, shows a tunnel that is not ours.
INLINE bool may_tunnel_ipv4(const struct packet *packet, const struct walk *walk) {
  return walk->next_header == IPV4 && (packet->flags & (HAS_DEX | MALFORMED | JUMBO)) == HAS_DEX &&
         walk->header_end == packet->link_length + (__u32)IPV6_LENGTH + packet->hop_by_hop_length;
}

SUBPROGRAM int parse_any(frame_t *frame, struct packet *packet) {
  if (!frame || !packet) return false;
  if (frame_load(frame, packet->link_length, &packet->ip, IPV6_LENGTH) || !is_ipv6(&packet->ip)) return false;
  read_user_header(packet, &packet->ip);

  struct walk_arguments arguments = {.frame = frame, .packet = packet};
  struct walk *walk = &arguments.walk;
  walk->offset = walk->header_end = packet->link_length + IPV6_LENGTH;
  walk->next_header = packet->ip.next_header;
  walk->frame_end = frame_length(frame);
  walk->packet_end = packet->link_length + packet->length;
  if (packet->ip.payload_length == 0 && (walk->next_header == HOP_BY_HOP || frame_segment_size(frame))) {
    packet->flags |= JUMBO;
    packet->length = walk->frame_end - packet->link_length;
    walk->packet_end = walk->frame_end;
  } else if (walk->packet_end > walk->frame_end) {
    packet->flags |= MALFORMED;
    walk->packet_end = walk->frame_end;
  }
  bpf_loop(MAX_STEPS, next_walk_step, &arguments, 0);

  if (may_tunnel_ipv4(packet, walk) && read_ipv4(frame, packet, walk->header_end, walk->packet_end))
    return true;
  packet->length -= inline_overhead(packet, walk);
  read_transport(frame, packet, walk->next_header, walk->header_end, walk->packet_end);
  return true;
}

// Of ICMPv6.
INLINE bool is_error(const struct packet *packet) {
  return packet->flow.protocol == ICMPV6 &&
         !(packet->flags & (FRAGMENTED | TUNNELLED | MALFORMED | USER_IPV4)) && icmp_type(packet) >= 1 &&
         icmp_type(packet) <= 4;
}

// The header's length if it is exactly what we add, and otherwise 0.
INLINE __u32 own_header_length(const struct dex_header *header) {
  const struct ioam_option *option = &header->option;
  if (header->padding != PADDING_OF_2 || !is_ioam(option->type) || option->ioam_type != IOAM_DEX) return 0;
  if (option->ext_flags == (EXT_FLOW_ID | EXT_SEQUENCE))
    return header->length == 2 && option->length == 18 ? 24 : 0;
  if (option->ext_flags == 0) return header->length == 1 && option->length == 10 ? 16 : 0;
  if (option->ext_flags != EXT_FLOW_ID && option->ext_flags != EXT_SEQUENCE) return 0;
  return header->length == 2 && option->length == 14 && option->optional[1] == PADDING_OF_4 ? 24 : 0;
}

// The length of the header if it holds nothing but the mark, and so can be put back as it was. Otherwise 0.
INLINE __u32 copy_own_header(frame_t *frame, const struct packet *packet, struct dex_header *header) {
  __u32 offset = packet->link_length + IPV6_LENGTH, length = packet->hop_by_hop_length;
  const struct dex_header *direct = frame_peek(frame, (__u8)offset, sizeof(*header));
  if (direct) {
    *header = *direct;
  } else if (!load_available(frame, offset, offset + length, header, sizeof(*header))) {
    return 0;
  }
  return !(packet->flags & JUMBO) && own_header_length(header) == length ? length : 0;
}

// TCP or UDP: plain, behind our header, or in our tunnel, and any IPv4 in that. It leaves `flags` alone
// unless it succeeds.
INLINE bool parse_common(frame_t *frame, struct packet *packet, __u64 offset) {
  const struct ipv6_header *ip = frame_peek(frame, offset, IPV6_LENGTH + sizeof(struct transport));
  if (!ip || !is_ipv6(ip)) return false;
  packet->ip = *ip;
  __u8 protocol = ip->next_header;
  read_user_header(packet, ip);
  __u32 end = offset + packet->length, flags = 0;
  offset += IPV6_LENGTH;

  if (protocol == HOP_BY_HOP) {
    const struct dex_header *header = frame_peek(frame, offset, sizeof(*header));
    __u32 length = header ? own_header_length(header) : 0;
    if (!length) return false;
    flags |= HAS_IOAM | CARRIES_DEX | HAS_DEX | ONLY_DEX;
    read_dex(packet, &header->option);
    packet->hop_by_hop_length = length;
    packet->length -= length;
    protocol = header->next_header;
    offset += length;
    if (protocol == IPV6) {
      const struct ipv6_header *inner = frame_peek(frame, offset, IPV6_LENGTH);
      if (!inner || !is_ipv6(inner) || offset + total_length(inner) != end) return false;
      flags |= TUNNELLED;
      read_user_header(packet, inner);
      packet->inner_offset = offset;
      protocol = inner->next_header;
      offset += IPV6_LENGTH;
    } else if (protocol == IPV4) {
      if (!frame_holds(frame, end) || !read_ipv4(frame, packet, offset, end)) return false;
      packet->flags |= flags;
      return true;
    }
  }

  const struct transport *transport = frame_peek(frame, offset, sizeof(*transport));
  if (!transport || !is_tcp_or_udp(protocol) || offset + sizeof(*transport) > end) return false;
  if (!frame_holds(frame, end)) return false;
  read_ports(packet, transport);
  packet->flow.protocol = protocol;
  packet->transport_offset = offset;
  packet->flags = flags | HAS_PORTS;
  return true;
}

// `packet` starts zeroed. False if the frame has no IPv6 header at `link_length`.
INLINE bool parse(frame_t *frame, struct packet *packet, __u32 link_length) {
  packet->link_length = link_length;
  return parse_common(frame, packet, link_length) || parse_any(frame, packet);
}

// Most packets are these, and need nothing from a hook that only looks for IOAM.
INLINE bool is_plain(frame_t *frame, __u32 link_length) {
  const struct ipv6_header *ip = frame_peek(frame, link_length, 8);
  return ip && is_tcp_or_udp(ip->next_header);
}
