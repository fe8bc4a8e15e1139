// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Carries when a packet arrived from the ingress hook to the egress hook.
//
// Forwarding stays on one CPU, so a small table of that CPU does, which is cheaper than follow.h.
// A packet that is not found there has no transit delay.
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

INLINE void recall_arrival(struct packet *packet) {
  __u64 print = fingerprint(packet);
  struct arrival *slot = arrival_slot(print);
  if (slot && slot->fingerprint == print) packet->time = slot->time;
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
