// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Remembers the unwrapped IPv4 that the kernel dropped for the interface that it came in by.
//
// Reverse path filtering and a lack of forwarding tell nobody, and the packet's own way might have passed.
// So the next such packet stays wrapped. The kernel refuses that aloud, and the marking node suspends.
#pragma once

#include "maps.h"
#ifdef HAS_QDISCS
#include "fib.h"
#endif

#define REFUSAL_LIFETIME (4 * SECOND)

INLINE __u64 refusal_print(const struct packet *packet) {
  return mix(mix(packet->flow.src.low + packet->ingress) + packet->flow.dst.low);
}

INLINE void note_refusal(const struct packet *packet, bool is_of_source) {
  __u64 print = refusal_print(packet);
  struct refusal *slot = entry(&refusals, slot_among(print, REFUSAL_SLOTS));
  if (slot) *slot = (struct refusal){print, packet->time, is_of_source};
}

#ifdef HAS_QDISCS
// Whether the packet in this tunnel would be dropped likewise. A source that has no way back is so on any
// way.
SUBPROGRAM int is_on_wrong_way(frame_t *frame, struct work *work) {
  if (!work) return false;
  const struct packet *packet = &work->packet;
  __u64 print = refusal_print(packet);
  struct refusal *slot = entry(&refusals, slot_among(print, REFUSAL_SLOTS));
  if (likely(!slot || slot->print != print)) return false;
  // Each refusal answers for one packet, so that no more is lost once the cause is mended.
  slot->print = 0;
  if (packet->time - slot->time > REFUSAL_LIFETIME) return false;
  struct ipv6_header *back = &work->headers.ip;
  widen(back, &(struct ipv4_header){.src = unmapped(&packet->flow.dst), .dst = unmapped(&packet->flow.src)});
  long result = look_up_route(frame, back, 0, packet->ingress, &work->hop);
  if (result == BPF_FIB_LKUP_RET_FWD_DISABLED) return true;
  return slot->is_of_source && (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) &&
         work->hop.ifindex != packet->ingress;
}
#endif
