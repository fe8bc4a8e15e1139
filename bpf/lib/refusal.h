// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Remembers that the kernel dropped unwrapped IPv4 for the interface that it came in by.
//
// Reverse path filtering and a lack of forwarding tell nobody, and the packet's own way might have passed.
// So the next such packet stays wrapped. The kernel refuses that aloud, and the marking node suspends.
#pragma once

#include "config.h"
#include "ipv4.h"
#ifdef HAS_QDISCS
#include "fib.h"
#endif

#define REFUSAL_LIFETIME (600 * SECOND)

// Null unless the interface is attached.
INLINE struct refusal *refusal_at(const struct config *config, __u32 ifindex) {
  return find_interface(config, ifindex) ? entry(&refusals, slot_of(&config->interface_hash, ifindex)) : NULL;
}

// Connection tracking joins fragments into a datagram that is not followed, and is known by its source alone.
SUBPROGRAM int note_refusal(const struct packet *packet, __u32 ingress, __u32 is_of_source) {
  const struct config *config = active_config();
  struct refusal *refusal = config ? refusal_at(config, ingress) : NULL;
  if (!packet || !refusal) return 0;
  __be32 src = unmapped(&packet->flow.src);
  if (!(packet->flags & FROM_TUNNEL) && src != refusal->last_to_fragment) return 0;
  refusal->src = is_of_source ? src : 0;
  refusal->time = bpf_ktime_get_tai_ns();
  return 0;
}

#ifdef HAS_QDISCS
enum way_back { SAME_WAY, OTHER_WAY, NO_FORWARDING };

// A source that has no route, or one by an edge, is forged on whatever way it comes.
SUBPROGRAM int find_way_back(frame_t *frame, struct work *work, __be32 src) {
  const struct config *config = active_config();
  if (!work) return SAME_WAY;
  widen(&work->headers.ip, &(struct ipv4_header){.src = unmapped(&work->packet.flow.dst), .dst = src});
  long result = look_up_route(frame, &work->headers.ip, 0, work->packet.ingress, &work->hop);
  if (result == BPF_FIB_LKUP_RET_FWD_DISABLED) return NO_FORWARDING;
  if (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH) return SAME_WAY;
  const struct interface *out = find_interface(config, work->hop.ifindex);
  return work->hop.ifindex == work->packet.ingress || (out && out->flags & INTERFACE_EDGE) ? SAME_WAY
                                                                                           : OTHER_WAY;
}

// Whether the packet in this tunnel would be dropped likewise. Each refusal answers for one packet, so that
// no more is lost once the cause is mended.
SUBPROGRAM int is_on_wrong_way(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  struct refusal *refusal = work && config ? refusal_at(config, work->packet.ingress) : NULL;
  if (!refusal) return false;
  const struct packet *packet = &work->packet;
  __be32 src = unmapped(&packet->flow.src);
  if (unlikely(packet->flags & FRAGMENTED)) refusal->last_to_fragment = src;
  if (likely(packet->time - refusal->time > REFUSAL_LIFETIME)) return false;
  enum way_back own = find_way_back(frame, work, src);
  bool was_wrong =
      own == NO_FORWARDING || (refusal->src && find_way_back(frame, work, refusal->src) == OTHER_WAY);
  bool is_wrong =
      own == NO_FORWARDING ? !is_local_ipv4(frame, &packet->flow.dst) : was_wrong && own == OTHER_WAY;
  if (is_wrong || !was_wrong) refusal->time = 0;
  return is_wrong;
}
#endif
