// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A horizon is the time up to which a table may hold something, or 0. Most packets then need no look-up.
#pragma once

#include "base.h"

INLINE bool is_before_horizon(__u64 *horizon) {
  __u64 time = read_once(*horizon);
  if (likely(!time)) return false;
  if (bpf_ktime_get_coarse_ns() < time) return true;
  __sync_val_compare_and_swap(horizon, time, 0);
  return false;
}

INLINE void raise_horizon(__u64 *horizon, __u64 time) {
  if (*horizon < time) *horizon = time;
}
