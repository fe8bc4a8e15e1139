// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps the next hops that the kernel has given XDP: with the destination, or over a multipath route with the
// flow.
//
// An answer ends at once if a route or rule changes, or its link dies or narrows. Whatever else can change
// belongs to the next hop, such as its MAC address. So the kernel must have given that very next hop lately,
// though it may have been for another destination.
#pragma once

#include "multipath.h"
#include "redirect.h"

// In units of 1.05 ms. With the lag of the coarse clock, that is under 100 ms.
enum { HOP_TIME_SHIFT = 20, HOP_LIFETIME = 84 };

enum { LINK_STARTED = 1 << 0, LINK_NO_CARRIER = 1 << 2 };

INLINE bool is_recent(const struct work *work, const struct kept_hop *hop) {
  return work->batch_time - hop->time < HOP_LIFETIME;
}

// Notes the longest packet that the interface takes from XDP, which is 0 while its link is dead.
SUBPROGRAM int check_egress(frame_t *frame, const struct interface *out, struct egress *egress) {
  if (!out || !egress || !has_feature(FEATURE_XDP_FORWARDING)) return 0;
  struct net_device *device = find_device(frame_device(frame), out->ifindex);
  bool is_up = device && (kernel_read(device, state) & (LINK_STARTED | LINK_NO_CARRIER)) == LINK_STARTED;
  egress->mtu = is_up && can_redirect(frame, out) ? kernel_read(device, mtu) : 0;
  return 0;
}

// False if the kernel must be asked again.
INLINE bool take_hop(frame_t *frame, const struct config *config, struct cpu_memory *memory,
                     const struct work *work, const struct kept_hop *hop, struct way *way) {
  if (!is_recent(work, hop)) return false;
  const struct interface *out = &config->interfaces[hop->interface];
  struct egress *egress = &memory->egresses[hop->interface];
  if (unlikely(egress->batch != work->batch)) {
    egress->batch = work->batch;
    check_egress(frame, out, egress);
  }
  if (hop->mtu > egress->mtu) return false;
  __builtin_memcpy(way->hop.macs, __builtin_assume_aligned(hop->macs, 4), sizeof(hop->macs));
  way->hop.ifindex = out->ifindex;
  way->hop.mtu = hop->mtu;
  way->edge = out->flags & INTERFACE_EDGE;
  return true;
}

// The latest answer with the destination's next hop.
INLINE const struct kept_hop *latest_hop(const struct cpu_memory *memory, const struct destination *known) {
  const struct kept_hop *shared = &memory->hops[known->hop.print % HOP_SLOTS];
  return shared->print == known->hop.print ? shared : &known->hop;
}

INLINE void describe_hop(const struct config *config, const struct work *work, const struct next_hop *given,
                         struct kept_hop *hop) {
  const __u32 *macs = (const __u32 *)given->macs;
  __u64 print = mix(mix(given->via.high ^ config->token) + given->via.low);
  print = mix(mix(print + ((__u64)macs[0] << 32 | macs[1])) + ((__u64)macs[2] << 32 | given->ifindex));
  hop->print = mix(print + ((__u64)config->generation << 32 | given->mtu));
  hop->time = work->batch_time;
  hop->mtu = given->mtu;
  __builtin_memcpy(hop->macs, macs, sizeof(hop->macs));
  hop->interface = slot_of(&config->interface_hash, given->ifindex);
}

// Of all that a multipath route may choose by.
INLINE __u64 hash_of_way(const struct config *config, const struct way *way) {
  __u64 src = mix(mix(way->src.high ^ config->token) + way->src.low);
  __u64 rest = way->transport << 24 | (bpf_ntohl(way->flow_info) & LABEL_MASK);
  return mix(mix(mix(mix(way->dst.high + config->token) + way->dst.low) + src) + rest);
}

// A flow's word names a slot of `hops` in its low byte. Its other bits hold only for this flow, for the next
// hop that was in the slot, and while its destination keeps the same salt.
INLINE __u64 path_word(const struct work *work, const struct destination *known, __u64 hash, __u64 print) {
  return (hash ^ known->hop.print ^ work->paths_salt) / HOP_SLOTS * HOP_SLOTS ^ print;
}

INLINE struct path_set *path_set_of(__u64 hash) {
  return entry(&paths, hash % PATH_SETS);
}

// The slot of the flow's next hop, or -1.
SUBPROGRAM int recall_path(const struct work *work, const struct destination *known, const struct way *way) {
  const struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!work || !known || !way || !memory) return -1;
  // Such a route also goes by the state of its neighbours, and by how long its paths were idle.
  if (known->paths == PATHS_OF_GROUP && !is_recent(work, &known->hop)) return -1;
  __u64 hash = hash_of_way(active_config(), way);
  const struct path_set *set = path_set_of(hash);
  if (!set) return -1;
#pragma unroll
  for (__u32 index = 0; index < PATH_WAYS; index++) {
    __u64 word = read_once(set->words[index]);
    const struct kept_hop *hop = &memory->hops[word % HOP_SLOTS];
    if (word == path_word(work, known, hash, hop->print)) return word % HOP_SLOTS;
  }
  return -1;
}

INLINE __u64 random_salt(void) {
  return (__u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
}

INLINE void keep_path(struct work *work, struct destination *known, const struct way *way, __u64 print) {
  if (!known->hop.print || (known->paths == PATHS_OF_GROUP && !is_recent(work, &known->hop)))
    known->hop = (struct kept_hop){.print = random_salt(), .time = work->batch_time};
  int kept = recall_path(work, known, way);
  if (kept == (int)(print % HOP_SLOTS)) return;
  // The kernel has chosen otherwise than before, perhaps with a new seed for its hash.
  if (kept >= 0) work->paths_salt = random_salt();
  __u64 hash = hash_of_way(active_config(), way);
  struct path_set *set = path_set_of(hash);
  if (!set) return;
#pragma unroll
  for (__u32 index = PATH_WAYS - 1; index > 0; index--) read_once(set->words[index]) = set->words[index - 1];
  read_once(set->words[0]) = path_word(work, known, hash, print);
}

// For a way that the kernel has just given.
SUBPROGRAM int keep_hop(struct work *work, struct destination *known, const struct way *way) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!work || !known || !way || !memory) return 0;
  struct kept_hop hop = {};
  describe_hop(active_config(), work, &way->hop, &hop);
  if (known->paths == ONE_PATH) {
    known->hop = hop;
  } else {
    keep_path(work, known, way, hop.print);
  }
  // A host on the link is the next hop of no other destination.
  if (!same_address(&way->hop.via, &way->dst)) memory->hops[hop.print % HOP_SLOTS] = hop;
  return 0;
}

INLINE bool recall_hop(frame_t *frame, const struct config *config, const struct work *work,
                       const struct destination *known, struct way *way) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!memory || !known->hop.print) return false;
  if (likely(known->paths == ONE_PATH))
    return take_hop(frame, config, memory, work, latest_hop(memory, known), way);
  int slot = recall_path(work, known, way);
  opaque(slot);
  return slot >= 0 && take_hop(frame, config, memory, work, &memory->hops[(__u8)slot], way);
}
