// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Carries when a packet arrived from the ingress hook to the egress hook.
//
// Forwarding nearly always stays on one CPU, so a small table of each CPU does, which is cheaper than
// follow.h. A packet that is not found has no transit delay.
#pragma once

#include "maps.h"
#include "packet.h"

enum { MAX_TRANSIT_DELAY = 0x7fffffff, TRANSIT_DELAY_OVERFLOW = 0x80000000 };

// Packets that follow each other in a flow get slots that follow each other.
INLINE __u64 fingerprint(const struct packet *packet) {
  __u64 ports = (__u64)packet->flow.src_port << 48 | (__u64)packet->flow.dst_port << 32;
  __u64 hash = (packet->flow.src.low + (packet->flow.dst.low >> 7) + (ports | packet->second_word)) *
               0x9e3779b97f4a7c15;
  return (hash ^ hash >> 54) + packet->dex.sequence;
}

INLINE struct arrival *arrival_slot(__u64 fingerprint) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  return memory ? &memory->arrivals[fingerprint % ARRIVAL_SLOTS] : NULL;
}

INLINE void remember_arrival(const struct packet *packet) {
  __u64 print = fingerprint(packet);
  struct arrival *slot = arrival_slot(print);
  if (!slot) return;
  slot->fingerprint = print;
  slot->time = packet->time;
}

struct arrival_search {
  __u64 fingerprint;
  __u64 time;
};

static long search_cpu(__u32 cpu, struct arrival_search *search) {
  __u32 only = 0;
  const struct cpu_memory *memory = bpf_map_lookup_percpu_elem(&cpu_memories, &only, cpu);
  if (!memory) return LOOP_END;
  const struct arrival *slot = &memory->arrivals[search->fingerprint % ARRIVAL_SLOTS];
  if (slot->fingerprint != search->fingerprint) return LOOP_ON;
  search->time = slot->time;
  return LOOP_END;
}

// A packet that waits for a neighbour leaves on the CPU that hears the answer. If it were timed from then,
// the link that it came by would look slow.
SUBPROGRAM __u64 arrival_on_any_cpu(__u64 fingerprint) {
  struct arrival_search search = {.fingerprint = fingerprint};
  bpf_loop(MAX_CPUS, search_cpu, &search, 0);
  return search.time;
}

INLINE void recall_arrival(struct packet *packet) {
  __u64 print = fingerprint(packet);
  struct arrival *slot = arrival_slot(print);
  if (slot && slot->fingerprint == print) {
    packet->time = slot->time;
  } else if (packet->flags & HAS_DEX && packet->dex.trace_type & EXT_SEQUENCE << 24) {
    // Without a number, an earlier packet of the flow would be found as well.
    packet->time = arrival_on_any_cpu(print);
  }
}

// Gives a leaving packet its time, and its transit delay if that is asked for and its arrival is known.
INLINE void time_departure(struct packet *packet, __u32 trace_type) {
  packet->transit_delay = UNAVAILABLE;
  if (!packet->time) {
    packet->time = bpf_ktime_get_tai_ns();
  } else if (trace_type & TRACE_TRANSIT_DELAY) {
    __s64 delay = bpf_ktime_get_tai_ns() - packet->time;
    if (delay >= 0) packet->transit_delay = delay > MAX_TRANSIT_DELAY ? TRANSIT_DELAY_OVERFLOW : delay;
  }
}
