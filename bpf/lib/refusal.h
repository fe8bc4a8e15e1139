// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Remembers the unwrapped IPv4 that the kernel dropped for the interface that it came in by.
//
// Reverse path filtering and a lack of forwarding tell nobody, and the packet's own way might have passed.
// So the next such packet stays wrapped. The kernel refuses that aloud, and the marking node suspends.
#pragma once

#include "maps.h"

#define REFUSAL_LIFETIME (4 * SECOND)

INLINE __u64 refusal_print(const struct packet *packet) {
  return mix(mix(packet->flow.src.low + packet->ingress) + packet->flow.dst.low);
}

INLINE void note_refusal(const struct packet *packet) {
  __u64 print = refusal_print(packet);
  struct refusal *slot = entry(&refusals, slot_among(print, REFUSAL_SLOTS));
  if (slot) *slot = (struct refusal){print, packet->time};
}

// Each refusal answers for one packet, so that no more than one is lost once the cause is mended.
INLINE bool takes_refusal(const struct packet *packet) {
  __u64 print = refusal_print(packet);
  struct refusal *slot = entry(&refusals, slot_among(print, REFUSAL_SLOTS));
  if (likely(!slot || slot->print != print)) return false;
  slot->print = 0;
  return packet->time - slot->time < REFUSAL_LIFETIME;
}
