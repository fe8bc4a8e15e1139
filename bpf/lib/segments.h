// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What a GSO or GRO aggregate comes to on the wire.
#pragma once

#include "packet.h"

enum { UDP_LENGTH = 8, TCP_DATA_OFFSET = 12 };

// The bytes that every segment repeats, from the IP header on. 0 if that cannot be told.
INLINE __u32 repeated_length(frame_t *frame, const struct packet *packet) {
  __u32 before = packet->transport_offset - packet->link_length;
  // Outside our own tunnel, UDP with a packet inside is some other tunnel, with more headers to repeat.
  if (packet->flow.protocol == UDP)
    return packet->flags & TUNNELLED || !frame_is_encapsulated(frame) ? before + UDP_LENGTH : 0;
  __u8 words;
  if (packet->flow.protocol != TCP ||
      frame_load(frame, packet->transport_offset + TCP_DATA_OFFSET, &words, 1))
    return 0;
  return before + (words >> 4) * 4;
}

INLINE __u32 segments_of(__u32 length, __u32 repeated, __u32 segment_size) {
  return length > repeated ? (length - repeated + segment_size - 1) / segment_size : 1;
}

// Sets `packet->segments`, and returns the length of the longest, or 0 if that cannot be told.
INLINE __u32 measure_segments(frame_t *frame, struct packet *packet) {
  __u32 size = frame_segment_size(frame), length = total_length(&packet->ip);
  packet->segments = 1;
  if (likely(!size)) return length;
  // The kernel's own count is zeroed whenever a header is added or removed.
  __u32 repeated = repeated_length(frame, packet);
  if (!repeated) {
    packet->segments = frame_segments(frame) ?: 1;
    return 0;
  }
  length = frame_length(frame) - packet->link_length;
  packet->segments = segments_of(length, repeated, size);
  return repeated + size < length ? repeated + size : length;
}
