// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tells where one batch of received frames ends and the next begins.
#pragma once

#include "features.h"
#include "kernel.h"

enum { DEVICE_LIST_IN_USE = 1 << 3 };

// The kernel lists the devices that have redirected frames waiting, and empties the list as a batch ends.
// Before Linux 6.11 that list is out of reach, and every packet is a batch of its own.
INLINE bool begins_batch(void) {
  struct task_struct *task = (void *)bpf_get_current_task();
  // Where hooks do not take turns, the packets of one batch need not get the same `struct work`.
  if (!has_feature(FEATURE_RECEIVE_BATCHES) || !hooks_take_turns()) return true;
  struct bpf_net_context *context = kernel_read(task, bpf_net_context);
  if (!(kernel_read(context, ri.kern_flags) & DEVICE_LIST_IN_USE)) return true;
  return (void *)kernel_read(context, dev_map_flush_list.next) ==
         (void *)context + kernel_offset(struct bpf_net_context, dev_map_flush_list);
}
