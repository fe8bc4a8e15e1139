// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Lends a hook the memory that it works in, for one packet.
#pragma once

#include "parse.h"

SUBPROGRAM __u32 take_free_work(void) {
#pragma nounroll
  for (__u32 slot = 0; slot < WORK_SLOTS; slot++) {
    struct work *work = entry(&works, slot);
    if (work && !__sync_lock_test_and_set(&work->taken, true)) return slot;
  }
  return WORK_SLOTS;
}

// Null only if WORK_SLOTS hooks are under way on this CPU at once.
INLINE struct work *begin_work(const struct config *config) {
  struct work *work = entry(&works, hooks_take_turns() ? 0 : take_free_work());
  if (!work) return NULL;
  work->packet = (struct packet){};
  work->secret = config->token;
#ifdef HAS_QDISCS
  work->routing_serial = 0;
#endif
  return work;
}

INLINE void end_work(struct work *work) {
  if (!hooks_take_turns()) __sync_lock_test_and_set(&work->taken, false);
}

// For a packet that got no memory. It goes on as it is, unless it could take IOAM across an edge.
INLINE bool is_stopped_unworked(frame_t *frame, const struct interface *interface, __u32 link_length) {
  if (!(interface->flags & INTERFACE_EDGE) || is_plain(frame, link_length)) return false;
  count(PACKETS_DROPPED_AT_EDGE);
  return true;
}
