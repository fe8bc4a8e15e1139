// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps neighbour discovery alive under XDP forwarding.
//
// The kernel probes a stale neighbour when it next sends to it, which it never does while XDP forwards
// everything. So each next hop is looked at once a tick, and a stale one gets a packet by way of the kernel.
#pragma once

#include "batch.h"
#include "destination.h"
#include "kernel.h"
#include "maps.h"
#include "packet.h"

enum { NEIGHBOUR_STALE = 0x04, IPV6_NEIGHBOURS = 1, NEIGHBOUR_CHAIN_LIMIT = 32 };

// For a neighbour whose state cannot be read. Each probe takes its flow through the kernel for a batch.
enum { TICKS_BETWEEN_BLIND_PROBES = 64 };

// The kernel's ndisc_hashfn.
INLINE __u32 neighbour_bucket(struct neigh_hash_table *table, __u64 device, const struct address *via) {
  __u32 random[4] = {};
  BPF_CORE_READ_INTO(&random, table, hash_rnd);
  __u32 hash = ((__u32)via->high ^ (__u32)device ^ (__u32)(device >> 32)) * random[0] +
               (__u32)(via->high >> 32) * random[1] + (__u32)via->low * random[2] +
               (__u32)(via->low >> 32) * random[3];
  return hash >> (32 - BPF_CORE_READ(table, hash_shift));
}

// Follows a chain of entries, each of which has its link to the next at `link_offset`.
INLINE enum answer is_stale_in(void *link, __u32 link_offset, struct net_device *device,
                               const struct address *via) {
#pragma nounroll
  for (int tries = 0; tries < NEIGHBOUR_CHAIN_LIMIT; tries++) {
    if (bpf_probe_read_kernel(&link, sizeof(link), link) || !link) break;
    struct neighbour *neighbour = link - link_offset;
    struct address key = {};
    bpf_probe_read_kernel(&key, sizeof(key),
                          (void *)neighbour + kernel_offset(struct neighbour, primary_key));
    if (same_address(&key, via) && BPF_CORE_READ(neighbour, dev) == device) {
      return BPF_CORE_READ(neighbour, nud_state) == NEIGHBOUR_STALE ? YES : NO;
    }
  }
  return UNKNOWN;
}

// An `enum answer`.
SUBPROGRAM int is_stale(frame_t *frame, const struct next_hop *hop) {
  if (!hop || !has_feature(FEATURE_NEIGHBOUR_STATE)) return UNKNOWN;
  struct net_device *found = find_device(frame_device(frame), hop->ifindex), *device = NULL;
  // Copied through a helper, the pointer becomes a number that may be hashed.
  bpf_probe_read_kernel(&device, sizeof(device), &found);
  struct neigh_hash_table *table = BPF_CORE_READ(device, ip6_ptr, nd_parms, tbl, nht);
  bool linked_by_node = has_field(neigh_hash_table, hash_heads);
  void **buckets = linked_by_node ? BPF_CORE_READ(table, hash_heads) : BPF_CORE_READ(table, hash_buckets);
  // Under either layout, the link to the bucket's next entry is the first thing in an entry.
  enum answer stale =
      is_stale_in(buckets + neighbour_bucket(table, (__u64)device, &hop->via), 0, device, &hop->via);
  if (stale != UNKNOWN || !has_field(net_device, neighbours) || !has_field(neighbour, dev_list)) return stale;

  // Some kernels hash in another way. The device's own list needs no hash, but is long on a busy LAN.
  struct hlist_head *lists = (void *)device + kernel_offset(struct net_device, neighbours);
  return is_stale_in(lists + IPV6_NEIGHBOURS, kernel_offset(struct neighbour, dev_list), device, &hop->via);
}

// Only between batches, when no redirected frame waits that the packet could overtake.
INLINE bool needs_probe(frame_t *frame, const struct next_hop *hop) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!memory) return false;
  __u64 hash = mix(hop->via.high + hop->via.low + hop->ifindex);
  __u64 *checked = &memory->neighbours_checked[slot_among(hash, NEIGHBOUR_SLOTS)];
  __u64 last = *checked - hash, now = bpf_jiffies64();
  if (likely(last == now) || !begins_batch()) return false;
  *checked = hash + now;
  enum answer stale = is_stale(frame, hop);
  if (stale != UNKNOWN) return stale == YES;
  return last / TICKS_BETWEEN_BLIND_PROBES != now / TICKS_BETWEEN_BLIND_PROBES;
}
