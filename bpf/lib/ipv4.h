// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads an IPv4 packet as if it were IPv6 with mapped addresses (RFC 4291), so that all logic serves both.
#pragma once

#include "transport.h"

enum { DONT_FRAGMENT = 0x4000, MORE_FRAGMENTS = 0x2000, FRAGMENT_OFFSET = 0x1fff };
enum { PLAIN_IPV4 = 0x45 };  // the first byte of a header without options

struct ipv4_header {
  __u8 version_and_words;
  __u8 service;  // DSCP and ECN
  __be16 length;
  __be16 id;
  __be16 fragment;
  __u8 ttl;
  __u8 protocol;
  __u16 checksum;
  __be32 src;
  __be32 dst;
};

INLINE struct address mapped(__be32 address) {
  return (struct address){.low = (__u64)address << 32 | IPV4_MAPPED};
}

INLINE __be32 unmapped(const struct address *address) {
  return address->low >> 32;
}

INLINE void widen(struct ipv6_header *ip, const struct ipv4_header *header) {
  ip->flow_info = bpf_htonl(0x40000000 | (__u32)header->service << ECN_SHIFT);
  ip->payload_length = header->length;
  ip->next_header = header->protocol;
  ip->hop_limit = header->ttl;
  ip->src = mapped(header->src);
  ip->dst = mapped(header->dst);
}

INLINE void read_ipv4_fragment(struct packet *packet, const struct ipv4_header *header) {
  packet->fragment = header->fragment & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET);
  if (likely(!packet->fragment)) return;
  packet->fragment_id = header->id | (__u32)header->protocol << 16;
  packet->flags |= header->fragment & bpf_htons(FRAGMENT_OFFSET) ? FRAGMENTED | LATER_FRAGMENT : FRAGMENTED;
}

// In a tunnel, the packet must reach exactly to `tunnel_end`. That is 0 for a bare one. False leaves `packet`
// as it was.
SUBPROGRAM int read_ipv4(frame_t *frame, struct packet *packet, __u32 offset, __u32 tunnel_end) {
  struct ipv4_header header;
  if (!frame || !packet || !frame_copy(frame, offset, &header)) return false;
  __u32 transport = offset + (header.version_and_words & 0x0f) * 4, end = offset + bpf_ntohs(header.length);
  if (header.version_and_words >> 4 != 4 || transport < offset + IPV4_LENGTH) return false;
  if (tunnel_end) {
    if (end != tunnel_end || transport > end) return false;
    packet->flags |= TUNNELLED;
    packet->inner_offset = offset;
  } else {
    widen(&packet->ip, &header);
    if (unlikely(transport > end || !frame_holds(frame, end))) {
      packet->flags |= !header.length && frame_segment_size(frame) ? JUMBO : MALFORMED;
      if (!header.length || end > frame_length(frame)) end = frame_length(frame);
    }
  }
  packet->flags |= header.version_and_words == PLAIN_IPV4 ? USER_IPV4 : USER_IPV4 | HAS_IPV4_OPTIONS;
  packet->flow.src = mapped(header.src);
  packet->flow.dst = mapped(header.dst);
  packet->length = header.length ? bpf_ntohs(header.length) : end - offset;
  read_ipv4_fragment(packet, &header);
  read_transport(frame, packet, header.protocol, transport, end);
  return true;
}

// `packet` starts zeroed. False if the frame has no IPv4 header at `link_length`.
INLINE bool parse_ipv4(frame_t *frame, struct packet *packet, __u32 link_length) {
  packet->link_length = link_length;
  return read_ipv4(frame, packet, link_length, 0);
}

INLINE bool is_whole_ipv4(frame_t *frame, __u32 link_length) {
  const struct ipv4_header *ip = frame_peek(frame, link_length, sizeof(*ip));
  return ip && !(ip->fragment & bpf_htons(MORE_FRAGMENTS | FRAGMENT_OFFSET));
}

// "This network", loopback, link-local, multicast and broadcast.
INLINE bool stays_on_link(const struct address *address) {
  __u32 number = bpf_ntohl(unmapped(address));
  return number >> 24 == 0 || number >> 24 == 127 || number >> 16 == 0xa9fe || number >> 28 == 0xe ||
         number == 0xffffffff;
}
