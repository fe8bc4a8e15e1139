// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads what a TCP segment tells of its connection's progress.
#pragma once

#include "chain.h"

enum { TCP_FIN = 0x01, TCP_SYN = 0x02, TCP_RST = 0x04, TCP_ACK = 0x10 };

struct tcp_header {
  __be16 src_port;
  __be16 dst_port;
  __be32 sequence;
  __be32 acknowledged;
  __u8 words;  // in the top four bits
  __u8 flags;
  __be16 window;
};

// An option behind two bytes of padding, which is how timestamps and SACK blocks are sent.
struct padded_option {
  __be32 start;
  __be32 left;
  __be32 right;
};

enum { TCP_LENGTH = 20, PADDED_TIMESTAMPS = 0x010108, PADDED_SACK = 0x010105 };

INLINE bool is_before(__u32 a, __u32 b) {
  return (__s32)(a - b) < 0;
}

INLINE bool read_segment(frame_t *frame, const struct packet *packet, struct segment *segment) {
  struct tcp_header header;
  __u32 length = packet->link_length + total_length(&packet->ip) - packet->transport_offset;
  if (packet->flags & (FRAGMENTED | MALFORMED | JUMBO) ||
      !frame_copy(frame, packet->transport_offset, &header))
    return false;
  segment->header_length = (header.words >> 4) * 4;
  if (segment->header_length < TCP_LENGTH || segment->header_length > length) return false;
  segment->start = bpf_ntohl(header.sequence);
  segment->length = length - segment->header_length + !!(header.flags & (TCP_SYN | TCP_FIN));
  segment->acknowledged = bpf_ntohl(header.acknowledged);
  segment->window = header.window;
  segment->flags = header.flags;
  return true;
}

// A SACK block below the acknowledgement says that the peer sent these bytes twice (RFC 2883).
INLINE bool read_duplicate(frame_t *frame, const struct packet *packet, const struct segment *segment,
                           __u32 *start) {
  struct padded_option option = {};
#pragma unroll
  for (__u32 index = 0; index < 2; index++) {
    __u32 offset = TCP_LENGTH + index * sizeof(option);
    if (offset + sizeof(option) > segment->header_length ||
        !frame_copy(frame, packet->transport_offset + offset, &option))
      return false;
    if (bpf_ntohl(option.start) >> 8 != PADDED_TIMESTAMPS) break;
  }
  *start = bpf_ntohl(option.left);
  return bpf_ntohl(option.start) >> 8 == PADDED_SACK && is_before(*start, segment->acknowledged);
}
