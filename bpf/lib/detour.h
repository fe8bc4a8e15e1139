// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps a flow in order under XDP forwarding, which overtakes whatever is left to the kernel.
//
// Once a packet is left to the kernel, those of its flow follow it there. XDP takes the flow back when the
// egress hook has seen them all leave.
#pragma once

#include "maps.h"
#include "queue.h"
#include "segments.h"

// A flow that had one packet which XDP cannot forward will have more, and each change of way is a risk.
#define LONG_DETOUR (10 * SECOND)
// The kernel drops some packets, so the count of those inside need not come down to 0.
#define DETOUR_IDLE (SECOND / 20)
#define DETOUR_OVERDUE SECOND

INLINE __u64 detour_hash(const struct work *work) {
  const struct flow_key *flow = &work->packet.flow;
  __u64 ports = (__u64)flow->src_port << 40 | (__u64)flow->dst_port << 24 | flow->protocol;
  return mix((flow->src.low ^ flow->dst.high) + (flow->dst.low ^ flow->src.high) * 3 +
             (ports ^ work->secret));
}

INLINE __u64 *word_of_slot(__u64 slot) {
  opaque(slot);
  return &used_detours.words[slot % DETOUR_SLOTS / 64];
}

// The slot for this hash if it is in use, though perhaps by another flow.
INLINE struct detour *used_detour(__u64 hash) {
  __u32 slot = slot_among(hash, DETOUR_SLOTS);
  return unlikely(*word_of_slot(slot) >> slot % 64 & 1) ? entry(&detours, slot) : NULL;
}

INLINE void set_detour_used(__u64 hash, bool is_used) {
  __u32 slot = slot_among(hash, DETOUR_SLOTS);
  if (is_used) {
    __sync_fetch_and_or(word_of_slot(slot), 1ull << slot % 64);
  } else {
    __sync_fetch_and_and(word_of_slot(slot), ~(1ull << slot % 64));
  }
}

INLINE bool is_over(const struct detour *detour, __u64 now) {
  return now >= detour->until &&
         (detour->inside <= 0 || now - detour->last > DETOUR_IDLE || now - detour->until > DETOUR_OVERDUE);
}

// Whether the packet must follow its flow through the kernel.
INLINE bool joins_detour(const struct work *work) {
  __u64 hash = detour_hash(work);
  struct detour *detour = used_detour(hash);
  if (likely(!detour)) return false;
  __u64 now = bpf_ktime_get_coarse_ns();
  if (is_over(detour, now)) {
    set_detour_used(hash, false);
    return false;
  }
  if (detour->tag != (__u32)hash) return false;
  __sync_fetch_and_add(&detour->inside, 1);
  detour->last = now;
  return true;
}

SUBPROGRAM int begin_detour(const struct work *work, __u64 least_time) {
  if (!work) return 0;
  __u64 hash = detour_hash(work), now = bpf_ktime_get_coarse_ns();
  struct detour *detour = entry(&detours, slot_among(hash, DETOUR_SLOTS));
  if (!detour || (used_detour(hash) && !is_over(detour, now) && now - detour->last <= DETOUR_OVERDUE))
    return 0;
  *detour = (struct detour){.until = now + least_time, .last = now, .tag = hash, .inside = 1};
  set_detour_used(hash, true);
  return 0;
}

#ifdef HAS_QDISCS
SUBPROGRAM int leave_detour(frame_t *frame, struct work *work) {
  if (!work) return 0;
  __u64 hash = detour_hash(work);
  struct detour *detour = used_detour(hash);
  if (!detour || detour->tag != (__u32)hash) return 0;
  work->queue_depth = 0;
  read_queue_depth(frame_device(frame), frame->ifindex, &work->queue_depth);
  __u64 drained = bpf_ktime_get_coarse_ns() + DETOUR_OVERDUE;
  if (work->queue_depth && detour->until < drained) detour->until = drained;
  measure_segments(frame, &work->packet);
  __sync_fetch_and_add(&detour->inside, -work->packet.segments);
  return 0;
}
#endif
