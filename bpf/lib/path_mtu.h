// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Learns from Packet Too Big messages where a marked packet does not fit further on.
//
// Without this, a sender would shrink its packets to the narrow link, and marking would again make them too
// big for it, for ever.
#pragma once

#include "fib.h"
#include "parse.h"

// RFC 8201 suggests as much before a larger packet is tried again.
#define PATH_MTU_LIFETIME (600 * SECOND)

// `mtu`, or less if less was learnt for the destination.
INLINE __u32 path_mtu(const struct address *dst, __u32 mtu, __u64 now) {
  if (likely(shared_state.path_mtus_expire < now)) return mtu;
  struct address key = *dst;
  struct path_mtu *learnt = bpf_map_lookup_elem(&path_mtus, &key);
  return learnt && learnt->expires > now && learnt->mtu < mtu ? learnt->mtu : mtu;
}

struct mtu_search {
  frame_t *frame;
  __u32 *narrowest;
};

static long try_interface(__u32 index, struct mtu_search *search) {
  __u32 ifindex = active_config()->interfaces[(__u8)index].ifindex;
  if (ifindex == UNAVAILABLE) return LOOP_ON;
  __u32 mtu = device_mtu(search->frame, ifindex);
  if (mtu && mtu < *search->narrowest) *search->narrowest = mtu;
  return LOOP_ON;
}

// The least MTU of the attached interfaces, as of this tick. It spares most packets a route look-up.
INLINE __u32 narrowest_mtu(frame_t *frame, const struct config *config, struct work *work) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!memory) return 0;
  __u64 stamp = bpf_jiffies64() + config->generation;
  if (unlikely(memory->narrowest_stamp != stamp)) {
    // Found apart and then published, since another hook may look meanwhile.
    struct mtu_search search = {frame, &work->narrowest_so_far};
    work->narrowest_so_far = UNAVAILABLE;
    bpf_loop(MAX_INTERFACES, try_interface, &search, 0);
    memory->narrowest_mtu = work->narrowest_so_far;
    memory->narrowest_stamp = stamp;
  }
  return memory->narrowest_mtu;
}

// About every second.
INLINE __u32 route_check_stamp(const struct packet *packet) {
  return packet->time >> 30;
}

// A route may have an MTU of its own, below that of every interface. One that has not is spared the look-up.
INLINE void note_route_mtu(frame_t *frame, const struct config *config, struct work *work) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  recall_destination(frame, config, work, &work->packet.ip.dst)->found_wide =
      memory && work->hop.mtu >= memory->narrowest_mtu ? route_check_stamp(&work->packet) : 0;
}

INLINE bool may_not_fit(frame_t *frame, const struct config *config, struct work *work) {
  const struct packet *packet = &work->packet;
  return packet->longest > path_mtu(&packet->ip.dst, narrowest_mtu(frame, config, work), packet->time);
}

INLINE bool is_route_mtu_unknown(const struct packet *packet, const struct destination *known) {
  return known->found_wide != route_check_stamp(packet);
}

INLINE void learn_path_mtu(const struct address *dst, __u32 mtu) {
  if (mtu < IPV6_MIN_MTU) return;
  __u64 now = bpf_ktime_get_tai_ns();
  struct address key = *dst;
  struct path_mtu learnt = {.expires = now + PATH_MTU_LIFETIME, .mtu = path_mtu(dst, mtu, now)};
  bpf_map_update_elem(&path_mtus, &key, &learnt, BPF_ANY);
  shared_state.path_mtus_expire = learnt.expires;
  count(PACKETS_TOO_BIG_SEEN);
}
