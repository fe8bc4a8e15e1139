// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Numbers a route's packets, for K of N.
//
// There is one count for all CPUs, so that the share is right however the packets are spread. Once a route
// has proved busy, a CPU takes many numbers at a time. None is ever thrown away, which would skew the share.
#pragma once

#include "select.h"

enum { LEASE_LENGTH = 256, PACKETS_BEFORE_LEASES = 65536 };

INLINE __u64 next_number(const struct config *config, struct route *route, __u32 key) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (memory && hooks_take_turns()) {
    struct lease *lease = &memory->leases[key % LEASE_SLOTS];
    bool is_held = lease->generation == config->generation && lease->next != lease->end;
    if (likely(is_held && lease->route == key)) return lease->next++;
    if (!is_held && route->packets_seen >= PACKETS_BEFORE_LEASES) {
      __u64 first = __sync_fetch_and_add(&route->packets_seen, LEASE_LENGTH);
      *lease = (struct lease){first + 1, first + LEASE_LENGTH, config->generation, key};
      return first;
    }
  }
  return __sync_fetch_and_add(&route->packets_seen, 1);
}

INLINE bool is_sampled(const struct config *config, struct route *route, __u32 key,
                       const struct packet *packet) {
  bool counts = route->sampling == SAMPLE_FIRST && route->sample_k != route->sample_n;
  return is_in_share(route, packet, counts ? next_number(config, route, key) : 0);
}
