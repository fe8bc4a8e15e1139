// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Changes an IPv4 header. Only tc does: XDP leaves IPv4 to the kernel, whose firewall and NAT must see it.
#pragma once

#include "ipv4.h"

// For a new header, whose checksum is still 0.
INLINE void sum_ipv4(struct ipv4_header *header) {
  header->checksum = ~fold_checksum((__u32)bpf_csum_diff(NULL, 0, (void *)header, sizeof(*header), 0));
}

// A checksum that was wrong stays wrong.
INLINE long rewrite_ipv4(frame_t *frame, __u32 offset, struct ipv4_header *old, struct ipv4_header *new) {
  __u32 change = bpf_csum_diff((void *)old, sizeof(*old), (void *)new, sizeof(*new), 0);
  new->checksum = ~fold_checksum((__u64)change + (__u16)~old->checksum);
  return frame_store(frame, offset, new, sizeof(*new));
}

// Writes the packet's length and header length anew.
SUBPROGRAM int resize_ipv4(frame_t *frame, __u32 offset, __u32 length, __u32 header_length) {
  struct ipv4_header old = {}, new;
  if (frame_load(frame, offset, &old, sizeof(old))) return false;
  new = old;
  new.version_and_words = 0x40 | header_length / 4;
  new.length = bpf_htons(length);
  return !rewrite_ipv4(frame, offset, &old, &new);
}

// Gives a header without options eight zeros, which end their list and leave the checksum alone.
INLINE void pad_ipv4(frame_t *frame, struct packet *packet) {
  enum { PADDING = 8 };
  if (packet->flags & HAS_IPV4_OPTIONS || packet->length > MAX_PAYLOAD - PADDING ||
      frame_resize(frame, packet, PADDING, 0))
    return;
  add_to_payload(&packet->ip, PADDING);
  resize_ipv4(frame, packet->link_length, total_length(&packet->ip), IPV4_LENGTH + PADDING);
}
