// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads an ICMP error and the packet that it quotes, and mends the checksum of one that is changed.
#pragma once

#include "loop.h"
#include "parse.h"

enum { UNREACHABLE = 1, TOO_BIG = 2, TIME_EXCEEDED = 3, PARAMETER_PROBLEM = 4 };
enum {
  NO_ROUTE_THERE = 0,
  PROHIBITED = 1,
  PORT_UNREACHABLE = 4,
  SOURCE_REFUSED = 5,
  ROUTE_REJECTS = 6,
  HEADERS_TOO_LONG = 8
};
enum { IPV4_UNREACHABLE = 3, IPV4_TIME_EXCEEDED = 11 };
enum { IPV4_PORT_UNREACHABLE = 3, FRAGMENTATION_NEEDED = 4 };
enum { UNKNOWN_NEXT_HEADER = 1, NEXT_HEADER_OFFSET = 6, TCP_FLAGS_OFFSET = 13 };

// Fills in `work->error`, and `work->other` with the packet that is quoted `skipped` bytes into the quote.
SUBPROGRAM int read_error(frame_t *frame, struct work *work, __u32 skipped) {
  if (!work) return false;
  __u32 offset = work->packet.transport_offset;
  if (offset > MAX_HEADER_LENGTH || frame_load(frame, offset, &work->error, sizeof(work->error)))
    return false;
  offset += sizeof(work->error) + skipped;
  work->other = (struct packet){.link_length = offset};
  bool ipv4 = is_ipv4(&work->packet.ip);
  return (!ipv4 && parse_any(frame, &work->other)) ||
         ((ipv4 || skipped) && parse_ipv4(frame, &work->other, offset));
}

INLINE __u32 type_and_code(const struct icmp_header *error) {
  return error->type | error->code << 8;
}

// A quote that is cut short is not read as far as the packet inside.
INLINE bool quotes_tunnel(const struct packet *quote) {
  return quote->flags & TUNNELLED || is_tunnel_protocol(quote->flow.protocol);
}

// As `read_error`, but false if the packet is no error about one that could not be delivered.
INLINE bool read_ipv4_error(frame_t *frame, struct work *work) {
  const struct packet *packet = &work->packet;
  return is_icmp(packet) &&
         (icmp_type(packet) == IPV4_UNREACHABLE || icmp_type(packet) == IPV4_TIME_EXCEEDED) &&
         !(packet->flags & (FRAGMENTED | MALFORMED)) && read_error(frame, work, 0);
}

// Each packet answers for one error, since an unmarked one may be just like it.
SUBPROGRAM int quotes_tunnelled(frame_t *frame, struct work *work) {
  if (!work) return false;
  take_print(frame, &work->other, work->secret);
  work->other.time = bpf_ktime_get_tai_ns();
  struct tunnelled *known = find_tunnelled(&work->other);
  if (known) known->print = ~known->print;
  return known != NULL;
}

INLINE __u32 sum_change(const void *old, __u32 old_length, const void *new, __u32 new_length, __u32 sum) {
  return bpf_csum_diff((void *)old, old_length, (void *)new, new_length, sum);
}

// For a message that has lost `removed` bytes, and whose words have changed by `sum` altogether.
INLINE __u16 mended_checksum(__u16 checksum, __u32 sum, __u32 removed) {
  return ~fold_checksum((__u64)sum + (__u16)~checksum + (__u16)~bpf_htons(removed));
}
