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

INLINE struct detour *detour_slot(const struct work *work, __u32 *tag) {
  const struct flow_key *flow = &work->packet.flow;
  __u64 ports = (__u64)flow->src_port << 40 | (__u64)flow->dst_port << 24 | flow->protocol;
  __u64 hash =
      mix((flow->src.low ^ flow->dst.high) + (flow->dst.low ^ flow->src.high) * 3 + (ports ^ work->secret));
  *tag = hash | 1;
  return entry(&detours, slot_among(hash, DETOUR_SLOTS));
}

INLINE struct detour *find_detour(const struct work *work) {
  __u32 tag;
  struct detour *detour = detour_slot(work, &tag);
  return detour && detour->tag == tag ? detour : NULL;
}

INLINE bool is_over(const struct detour *detour, __u64 now) {
  return now >= detour->until &&
         (detour->inside <= 0 || now - detour->last > DETOUR_IDLE || now - detour->until > DETOUR_OVERDUE);
}

// Whether the packet must follow its flow through the kernel.
INLINE bool joins_detour(const struct work *work) {
  struct detour *detour = find_detour(work);
  if (likely(!detour)) return false;
  __u64 now = bpf_ktime_get_coarse_ns();
  if (is_over(detour, now)) {
    detour->tag = 0;
    return false;
  }
  __sync_fetch_and_add(&detour->inside, 1);
  detour->last = now;
  return true;
}

SUBPROGRAM int begin_detour(const struct work *work, __u64 least_time) {
  __u32 tag;
  struct detour *detour = work ? detour_slot(work, &tag) : NULL;
  __u64 now = bpf_ktime_get_coarse_ns();
  if (detour && (!detour->tag || is_over(detour, now) || now - detour->last > DETOUR_OVERDUE))
    *detour = (struct detour){.until = now + least_time, .last = now, .tag = tag, .inside = 1};
  return 0;
}

#ifdef HAS_QDISCS
SUBPROGRAM int leave_detour(frame_t *frame, struct work *work) {
  struct detour *detour = work ? find_detour(work) : NULL;
  if (!detour) return 0;
  work->queue_depth = 0;
  read_queue_depth(frame_device(frame), frame->ifindex, &work->queue_depth);
  __u64 drained = bpf_ktime_get_coarse_ns() + DETOUR_OVERDUE;
  if (work->queue_depth && detour->until < drained) detour->until = drained;
  measure_segments(frame, &work->packet);
  __sync_fetch_and_add(&detour->inside, -work->packet.segments);
  return 0;
}
#endif
