// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Stops marking for a while where it was seen to cost packets, and tries again with back-off.
#pragma once

#include "horizon.h"
#include "maps.h"

enum standing { TRUSTED, ON_PROBATION, SUSPENDED };

#define SUSPENSION_MEMORY (SUSPENSION_MEMORY_SECONDS * SECOND)

INLINE bool may_be_suspended(void) {
  return is_before_horizon(&horizons.suspensions);
}

// The `dst` that stands for all of this address's version. A tunnel that fails IPv4 may carry IPv6 well.
INLINE struct address all_like(const struct address *dst) {
  return (struct address){.low = !dst->high && (__u32)dst->low == IPV4_MAPPED ? IPV4_MAPPED : 0};
}

// A null address stands for ::. `error` is the ICMP type and code, as they are on the wire.
SUBPROGRAM int suspend(const struct address *dst, const struct address *tunnel_end, __u32 cause,
                       const struct address *reporter, __u32 error) {
  struct suspension_key key = {};
  struct suspension new = {.times = 1, .cause = cause, .icmp_type = error, .icmp_code = error >> 8};
  if (dst) key.dst = *dst;
  if (tunnel_end) key.tunnel_end = *tunnel_end;
  if (reporter) new.reporter = *reporter;
  new.since = bpf_ktime_get_coarse_ns();
  const struct suspension *last = bpf_map_lookup_elem(&suspensions, &key);
  // What was on its way as that one began is no new evidence.
  if (last && new.since < last->until) return 0;
  if (last && new.since < last->forgotten) new.times += last->times;
  __u32 doublings = new.times <= MAX_DOUBLINGS ? new.times - 1 : MAX_DOUBLINGS;
  new.until = new.since + (FIRST_SUSPENSION_SECONDS * SECOND << doublings);
  new.forgotten = new.until + SUSPENSION_MEMORY;
  raise_horizon(&horizons.suspensions, new.forgotten);
  return bpf_map_update_elem(&suspensions, &key, &new, BPF_ANY);
}

INLINE enum standing standing_of(const struct suspension_key *key) {
  const struct suspension *found = bpf_map_lookup_elem(&suspensions, key);
  __u64 now = bpf_ktime_get_coarse_ns();
  return !found || now >= found->forgotten ? TRUSTED : now < found->until ? SUSPENDED : ON_PROBATION;
}

SUBPROGRAM int find_standing(const struct address *dst, const struct address *tunnel_end) {
  if (!dst) return TRUSTED;
  struct suspension_key key = {.dst = *dst};
  if (!tunnel_end) return standing_of(&key);
  key.tunnel_end = *tunnel_end;
  enum standing worst = standing_of(&key);
  key.dst = all_like(dst);
  enum standing shared = standing_of(&key);
  if (shared > worst) worst = shared;
  if (!key.dst.low) return worst;
  key.dst.low = 0;
  shared = standing_of(&key);
  return shared > worst ? shared : worst;
}
