// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The node's maps. All programs of a node share them.
#pragma once

#include "features.h"
#include "packet.h"

// Sizes and not types, so that no map depends on the BTF of the release that made it.
#define MAP(name, map_type, entries, key_type, value_type, flags) \
  struct {                                                        \
    __uint(type, BPF_MAP_TYPE_##map_type);                        \
    __uint(max_entries, entries);                                 \
    __uint(key_size, sizeof(key_type));                           \
    __uint(value_size, sizeof(value_type));                       \
    __uint(map_flags, flags);                                     \
  } name SEC(".maps")

struct arrival {
  __u64 fingerprint;
  __u64 time;
  __u64 tunnel_ingress;  // 0 unless it was unwrapped
};

struct queue_sum {
  __u64 expires;
  __u32 ifindex;
  __u32 depth;
};

enum { ARRIVAL_SLOTS = 1024, NEIGHBOUR_SLOTS = 64, ROUTE_SLOTS = 1024, QUEUE_SUM_SLOTS = 64 };
enum { WORK_SLOTS = 64 };

// Scratch of one CPU, which nothing else reads. The kernel allows 32 KiB.
struct cpu_memory {
  __u64 narrowest_stamp;
  __u32 narrowest_mtu;
  __u32 remote_serial;
  struct address remote;
  struct arrival arrivals[ARRIVAL_SLOTS];
  __u64 neighbours_checked[NEIGHBOUR_SLOTS];
  __u32 routes_checked[ROUTE_SLOTS];
  struct queue_sum queue_sums[QUEUE_SUM_SLOTS];
};

MAP(generation, ARRAY, 1, __u32, __u32, 0);
MAP(configs, ARRAY, 2, __u32, struct config, 0);
MAP(ranges, ARRAY, 2 * MAX_RANGES, __u32, struct range, 0);
MAP(routes, ARRAY, 2 * MAX_ROUTES, __u32, struct route, 0);
MAP(snapshots, ARRAY, 2 * MAX_SCHEMAS, __u32, struct snapshot, 0);
MAP(flows, LRU_HASH, MAX_FLOWS, struct flow_key, struct flow, 0);
MAP(path_mtus, LRU_HASH, MAX_PATH_MTUS, struct address, struct path_mtu, 0);
MAP(suspensions, LRU_HASH, MAX_SUSPENSIONS, struct suspension_key, struct suspension, 0);
MAP(horizons, ARRAY, 1, __u32, struct horizons, 0);
MAP(cpu_states, PERCPU_ARRAY, 1, __u32, struct cpu_state, 0);
MAP(cpu_memories, PERCPU_ARRAY, 1, __u32, struct cpu_memory, 0);
MAP(works, PERCPU_ARRAY, WORK_SLOTS, __u32, struct work, 0);
MAP(shared_state, ARRAY, 1, __u32, struct shared_state, 0);

// For user space alone.
MAP(document, HASH, 2 * MAX_DOCUMENT_CHUNKS, __u32, struct document_chunk, BPF_F_NO_PREALLOC);
MAP(ledger, ARRAY, 1, __u32, struct ledger, 0);
// Holds the loopback device. The kernel empties it when the network namespace ends.
MAP(anchor, DEVMAP, 1, __u32, __u32, 0);

struct ring {
  __uint(type, BPF_MAP_TYPE_RINGBUF);
  __uint(max_entries, 65536);  // user space sizes the real ones
};

// One ring for each CPU, so that none waits for another's lock.
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
  __uint(max_entries, MAX_CPUS);
  __uint(key_size, sizeof(__u32));
  __array(values, struct ring);
} rings SEC(".maps");

INLINE void *entry(void *map, __u32 key) {
  return bpf_map_lookup_elem(map, &key);
}

INLINE __u64 count_on(struct cpu_state *cpu, enum counter counter) {
#ifndef INTERRUPTIBLE
  if (hooks_take_turns()) return cpu->counters[counter]++;
#endif
  return __sync_fetch_and_add(&cpu->counters[counter], 1);
}

INLINE void count(enum counter counter) {
  struct cpu_state *cpu = entry(&cpu_states, 0);
  if (cpu && (__u32)counter < MAX_COUNTERS) count_on(cpu, counter);
}
