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

// An array of one entry, which the programs reach with no look-up. The loader knows it by the section's name.
#define SINGLE(name, type) type name SEC(".data." #name) = {0}

struct arrival {
  __u64 fingerprint;
  __u64 time;
};

struct queue_sum {
  __u64 expires;
  __u32 ifindex;
  __u32 depth;
};

// An interface that XDP redirects to, as of a receive batch.
struct egress {
  __u64 batch;
  __u64 mtu;
};

// Numbers that a CPU has taken from a route's count of packets.
struct lease {
  __u64 next;
  __u64 end;
  __u32 generation;
  __u32 route;
};

enum { ARRIVAL_SLOTS = 1024, NEIGHBOUR_SLOTS = 64, QUEUE_SUM_SLOTS = 64, LEASE_SLOTS = 64 };
enum { HOP_SLOTS = 256, WORK_SLOTS = 64, DROP_SLOTS = 1024 };

// Scratch of one CPU, which nothing else reads. The kernel allows 32 KiB.
struct cpu_memory {
  __u64 narrowest_stamp;
  __u32 narrowest_mtu;
  struct arrival arrivals[ARRIVAL_SLOTS];
  __u64 neighbours_checked[NEIGHBOUR_SLOTS];
  struct egress egresses[MAX_INTERFACES];
  struct kept_hop hops[HOP_SLOTS];
  struct lease leases[LEASE_SLOTS];
  struct queue_sum queue_sums[QUEUE_SUM_SLOTS];
};

enum { MAX_DESTINATIONS = 4096, DESTINATIONS_IN_PAGE = 256 };

struct destination_page {
  struct destination places[DESTINATIONS_IN_PAGE];
};

enum { PATH_SETS = 65536, PATH_WAYS = 4 };

// The paths of flows over multipath routes, the newest first.
struct path_set {
  __u64 words[PATH_WAYS];
};

enum { FOLLOW_SETS = 2048, FOLLOW_WAYS = 4 };

// follow.h has the tags' meaning. These three maps last, so that no packet loses its mark in an upgrade.
struct follow_set {
  __u64 tags[FOLLOW_WAYS];
  __u32 begun[FOLLOW_WAYS];  // in sweeps
  __u32 unused[4];
};

struct followed {
  struct flow_key flow;
  struct dex dex;
  struct dex_header header;
  __u64 time;
  __u32 flags;
  __u32 length;
  __u32 ingress;
  __u32 egress;
  __be32 label;
  __u32 second_word;
  __be16 payload_length;  // without the mark
  __u16 segments;
  __u8 hop_limit;
  __u8 header_length;  // 0 if the mark cannot be put back
  __u8 unused[10];
};

// Only a stopped clock says that no packet is followed.
enum clock_state { CLOCK_STOPPED, CLOCK_RUNNING, CLOCK_STOPPING };

struct follow_clock {
  __u32 state;
  __u32 sweeps;
};

// A marked TCP flow, for resend.h and trial.h.
struct watch {
  __u64 last_seen;
  __u64 last_marked;
  __u64 trial_began;
  __u64 wary_until;
  __u32 sent;
  __u32 acknowledged;
  __u32 trial;  // the sequence number or acknowledgement that is on trial, or that failed
  __u32 spared_from;
  __u32 shown;  // the last acknowledgement that went unmarked
  __be16 window;
  __u8 phase;
  __u8 strikes;
  __u8 progress;  // packets since the phase began
  __u8 began_marked;
  __u8 must_reveal;
  __u8 signs_of_life;
  __u8 wary_packets;
  __u8 is_stalled;
  __u8 prefers_marks;
  __u8 unused;
};

struct doubt_key {
  struct address src;
  struct address dst;
  __u32 port;
  __u32 protocol;
};

struct doubt {
  __u64 expires;
  __u64 first_spared;
  struct address reporter;
  __u32 spared;
  __u16 error;
  __u16 acquitted;
};

// With the hop limit, since fragments that come round again need a decision of their own.
struct datagram_key {
  struct address src;
  struct address dst;
  __be32 id;
  __u32 hop_limit;
};

struct datagram {
  __u64 expires;
  __u32 stamp;
  __u32 route;
};

struct tunnelled {
  __u32 print;
  __u16 time;
  __u8 hop_limit;
  __u8 ingress;
};

struct detour {
  __u64 until;
  __u64 last;
  __u32 tag;
  __s32 inside;  // packets that the kernel has not sent yet
};

// Of one interface.
struct refusal {
  __u64 time;
  __be32 src;  // 0 unless the packet was refused for it
  __be32 last_to_fragment;
};

enum { HANDSHAKE_TALLIES = 4096, MAX_DOUBTS = 1024, MAX_DATAGRAMS = 8192, MAX_GIVEN_HASHES = 65536 };
enum { TUNNELLED_SLOTS = 32768, DETOUR_SLOTS = 8192, MAX_WATCHES = 131072 };

// A bit for each of the `detours` that may be in use, so that most packets need not touch that large table.
struct used_detours {
  __u64 words[DETOUR_SLOTS / 64];
};

SINGLE(generation, __u32);
SINGLE(configs, struct configs);
MAP(ranges, ARRAY, 2 * MAX_RANGES, __u32, struct range, 0);
MAP(routes, ARRAY, 2 * MAX_ROUTES, __u32, struct route, 0);
MAP(snapshots, ARRAY, 2 * MAX_SCHEMAS, __u32, struct snapshot, 0);
// Stays empty, unless the first release set the node up. It is then that release's, whose flows go on in it.
MAP(flows, LRU_HASH, 1, struct flow_key, struct flow, 0);
MAP(path_mtus, LRU_HASH, MAX_PATH_MTUS, struct address, struct path_mtu, 0);
MAP(suspensions, LRU_HASH, MAX_SUSPENSIONS, struct suspension_key, struct suspension, 0);
SINGLE(horizons, struct horizons);
MAP(follow_sets, ARRAY, FOLLOW_SETS, __u32, struct follow_set, 0);
MAP(followed, ARRAY, FOLLOW_SETS *FOLLOW_WAYS, __u32, struct followed, 0);
SINGLE(follow_clock, struct follow_clock);
MAP(watches, LRU_HASH, MAX_WATCHES, __u64, struct watch, 0);
MAP(handshake_tallies, ARRAY, HANDSHAKE_TALLIES, __u32, __u32, 0);
MAP(doubts, LRU_HASH, MAX_DOUBTS, struct doubt_key, struct doubt, 0);
MAP(datagrams, LRU_HASH, MAX_DATAGRAMS, struct datagram_key, struct datagram, 0);
MAP(tunnelled, ARRAY, TUNNELLED_SLOTS, __u32, struct tunnelled, 0);
MAP(detours, ARRAY, DETOUR_SLOTS, __u32, struct detour, 0);
SINGLE(used_detours, struct used_detours);
MAP(paths, ARRAY, PATH_SETS, __u32, struct path_set, 0);
MAP(given_hashes, LRU_HASH, MAX_GIVEN_HASHES, __u64, __u32, 0);
MAP(refusals, ARRAY, MAX_INTERFACES, __u32, struct refusal, 0);
// The time up to which the node looks at IPv4 because it has unwrapped some, or 0. It lasts, like the hashes.
SINGLE(ipv4_horizon, __u64);
MAP(cpu_states, PERCPU_ARRAY, 1, __u32, struct cpu_state, 0);
MAP(cpu_memories, PERCPU_ARRAY, 1, __u32, struct cpu_memory, 0);
MAP(destinations, PERCPU_ARRAY, MAX_DESTINATIONS / DESTINATIONS_IN_PAGE, __u32, struct destination_page, 0);
MAP(drops_taken, PERCPU_ARRAY, DROP_SLOTS, __u32, __u64, 0);
MAP(works, PERCPU_ARRAY, WORK_SLOTS, __u32, struct work, 0);
SINGLE(shared_state, struct shared_state);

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

struct flow_table {
  __uint(type, BPF_MAP_TYPE_HASH);
  __uint(max_entries, 1);  // user space sizes the real one
  __uint(key_size, sizeof(__u32));
  __uint(value_size, sizeof(struct flow_group));
};

// For each bank of the configuration. Both are the same table, but while its size is changed.
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
  __uint(max_entries, 2);
  __uint(key_size, sizeof(__u32));
  __array(values, struct flow_table);
} flow_tables SEC(".maps");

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
