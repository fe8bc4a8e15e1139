// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds the IP header behind an Ethernet header and its VLAN tags.
#pragma once

#include "maps.h"

// As deep as Linux looks for a frame's protocol.
enum { MAX_VLAN_TAGS = 8, MAX_LINK_LENGTH = ETHERNET_LENGTH + MAX_VLAN_TAGS * VLAN_LENGTH };
enum { OTHER_PROTOCOL = -1, TOO_MANY_TAGS = -2 };

INLINE bool is_vlan(__be16 type) {
  return type == bpf_htons(ETHERTYPE_VLAN) || type == bpf_htons(ETHERTYPE_QINQ);
}

SUBPROGRAM int tagged_length(frame_t *frame, __u32 wanted) {
#pragma nounroll
  for (int length = ETHERNET_LENGTH; length <= MAX_LINK_LENGTH; length += VLAN_LENGTH) {
    __be16 type;
    if (frame_load(frame, length - sizeof(type), &type, sizeof(type))) return OTHER_PROTOCOL;
    if (!is_vlan(type)) return type == wanted ? length : OTHER_PROTOCOL;
  }
  return TOO_MANY_TAGS;
}

// The length of the link header before a packet of this Ethernet type, or a negative reason.
INLINE long ethernet_length(frame_t *frame, __u16 type) {
  const __be16 *direct = frame_peek(frame, ETHERNET_LENGTH - 2, 2);
  if (likely(direct && *direct == bpf_htons(type))) return ETHERNET_LENGTH;
  if (direct && !is_vlan(*direct)) return OTHER_PROTOCOL;
  long length = tagged_length(frame, bpf_htons(type));
  opaque(length);
  if (length == TOO_MANY_TAGS) return TOO_MANY_TAGS;
  // Bounded once, here, since an older verifier does not carry a later test over to a copy.
  length = bounded(length, MAX_LINK_LENGTH);
  return length ?: OTHER_PROTOCOL;
}

// Linux takes off any number of priority tags, so a frame with too many to look behind may hide IOAM.
INLINE bool is_stopped_unread(const struct interface *interface, long reason) {
  if (likely(reason != TOO_MANY_TAGS || !(interface->flags & INTERFACE_EDGE))) return false;
  count(PACKETS_DROPPED_AT_EDGE);
  return true;
}
