// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Gives each flow an ID and counts its marked packets.
//
// The table is a hash map of groups. Part of a flow's hash is the key of its group, another part its place
// there, and the rest tells it from its neighbours. A look-up so waits for memory once, where a map entry for
// each flow would make it three times. The table outlasts a release, and so must the way in which a place is
// found.
#pragma once

#include "maps.h"
#include "packet.h"

enum { FLOW_PROBES = 16, NEAR_PROBES = 4, NO_PLACE = FLOWS_IN_GROUP, ADD_TRIES = 2, WAITS_FOR_WRITER = 256 };

// So long without a marked packet, a flow is taken to be over.
#define FLOW_TIMEOUT (120 * SECOND)

// Without the namespace, so that the place is known before the route.
INLINE __u64 place_hash(const struct config *config, const struct flow_key *key) {
  __u64 ports = (__u64)key->src_port << 24 | (__u64)key->dst_port << 8 | key->protocol;
  __u64 src = mix(mix(key->src.high ^ config->token) + key->src.low);
  return mix(mix(mix(mix(key->dst.high + config->token) + key->dst.low) + src) + ports);
}

INLINE struct flow_group *group_of(const struct config *config, __u64 hash) {
  void *table = entry(&flow_tables, config->generation & 1);
  return table ? entry(table, (hash >> 32) * config->flow_groups >> 32) : NULL;
}

// Steps that grow keep the runs of neighbouring places apart.
INLINE __u64 place_at(__u64 hash, __u32 step) {
  __u64 place = hash + step * (step + 1) / 2;
  opaque(place);
  return place % FLOWS_IN_GROUP;
}

// A flow's identity has its tag in the low half, and the bits above its count of packets at the top.
INLINE __u64 identity_of(const struct flow_key *key, __u64 hash) {
  return (mix(hash + ((__u64)key->namespace_id << 1 | key->fixed_id)) & ~TAG_WRITING) | TAG_TAKEN;
}

INLINE bool is_flow(const struct flow *flow, __u64 identity) {
  return read_once(flow->tag) == (__u32)identity &&
         !((read_once(flow->packets) ^ identity) >> PACKET_COUNT_BITS);
}

// BPF cannot prefetch. But the processor goes on past a load that nothing waits for, and so fetches several
// at once.
#define touch(field) ((void)read_once(field))

// Places are never freed, so the search ends at a free one. One that goes far is probably for a new flow, and
// fetches what adding that will need.
SUBPROGRAM __u32 search_group(const struct flow_group *group, __u64 hash, __u64 identity) {
  if (!group) return NO_PLACE;
#pragma nounroll
  for (__u32 step = 1; step < FLOW_PROBES; step++) {
    __u64 place = place_at(hash, step);
    if (is_flow(&group->flows[place], identity)) return place;
    if (!group->flows[place].tag) break;
    touch(group->flows[place].last_seen);
    if (step >= NEAR_PROBES && step < 2 * NEAR_PROBES)
      touch(group->keys[place_at(hash, step - NEAR_PROBES)].dst.low);
  }
  return NO_PLACE;
}

// How little is lost if the flow is forgotten: its idle time, which counts for far less once it has shown
// itself long. So a flood of new flows takes the places of its own.
SUBPROGRAM __u64 flow_dispensability(const struct flow *flow, __u64 now) {
  if (!flow || !flow->tag) return -1;
  if (flow->tag & TAG_WRITING) return 0;
  // Another CPU may have read the clock after us.
  __u64 idle = now < flow->last_seen ? flow->last_seen - now : now - flow->last_seen;
  __u64 packets = flow->packets % (1ull << PACKET_COUNT_BITS);
  return idle > FLOW_TIMEOUT ? -1ull : idle >> (packets < 2 ? 0 : packets < 16 ? 10 : 16);
}

// The place for a new flow, near if possible, or its own if another CPU is adding it too.
SUBPROGRAM __u32 choose_place(const struct flow_group *group, __u64 hash, __u64 identity, __u64 now) {
  __u64 chosen = 0, best = 0;
  if (!group) return 0;
#pragma nounroll
  for (__u32 step = 0; step < FLOW_PROBES; step++) {
    __u64 place = place_at(hash, step), score = flow_dispensability(&group->flows[place], now);
    if (score == -1ull || (read_once(group->flows[place].tag) & ~TAG_WRITING) == (__u32)identity)
      return place;
    if (step >= NEAR_PROBES) score /= 4;
    if (score >= best) best = score, chosen = place;
  }
  return chosen;
}

// Whether the place comes to hold this flow.
SUBPROGRAM int awaits_flow(struct flow *flow, __u64 identity) {
  if (!flow) return false;
#pragma nounroll
  for (__u32 waits = 0; waits < WAITS_FOR_WRITER; waits++)
    if (!(__sync_val_compare_and_swap(&flow->tag, 0, 0) & TAG_WRITING)) return is_flow(flow, identity);
  return false;
}

SUBPROGRAM __u32 add_flow(struct flow_group *group, __u32 chosen, const struct flow_key *key, __u64 identity,
                          __u64 now) {
  if (!group || !key) return NO_PLACE;
  __u64 place = place_at(chosen, 0);
  struct flow *flow = &group->flows[place];
  __u32 old = read_once(flow->tag), tag = identity;
  // If another CPU was quicker with this flow, its entry stands and both use it.
  if (old & TAG_WRITING || is_flow(flow, identity) ||
      __sync_val_compare_and_swap(&flow->tag, old, tag | TAG_WRITING) != old)
    return awaits_flow(flow, identity) ? place : NO_PLACE;
  group->keys[place] = *key;
  flow->packets = identity >> PACKET_COUNT_BITS << PACKET_COUNT_BITS;
  flow->last_seen = now;
  // Counted and not hashed, so that no two of this node's flows share an ID.
  flow->id = key->fixed_id ? key->src.low : __sync_fetch_and_add(&shared_state.next_flow_id, 1);
  __sync_lock_test_and_set(&flow->tag, tag);
  return place;
}

// Null only if other CPUs were writing to the flow's place. `packet->time` must be set.
INLINE struct flow *find_flow(const struct config *config, const struct packet *packet,
                              const struct route *route) {
  // On the stack, where Linux 6.1 wants a key to be.
  struct flow_key key = packet->flow;
  if (route->flags & ROUTE_HAS_FLOW_ID) key = (struct flow_key){.src.low = route->flow_id, .fixed_id = true};
  key.namespace_id = route->namespace_id;
  __u64 hash = place_hash(config, &key), identity = identity_of(&key, hash);
  struct flow_group *group = group_of(config, hash);
  if (!group) return NULL;
  struct flow *flow = &group->flows[place_at(hash, 0)];
  if (likely(is_flow(flow, identity))) return flow;

  __u32 place = search_group(group, hash, identity);
  if (place == NO_PLACE) {
    struct flow *inherited = bpf_map_lookup_elem(&flows, &key);
    if (inherited) return inherited;
    for (int tries = 0; place == NO_PLACE && tries < ADD_TRIES; tries++) {
      __u32 chosen = choose_place(group, hash, identity, packet->time);
      place = add_flow(group, chosen, &key, identity, packet->time);
    }
    if (place == NO_PLACE) return NULL;
  }
  return &group->flows[place_at(place, 0)];
}

INLINE void touch_flow(const struct config *config, const struct packet *packet) {
  __u64 hash = place_hash(config, &packet->flow);
  const struct flow_group *group = group_of(config, hash);
  if (group) touch(group->flows[place_at(hash, 0)].tag);
}

// What the route's events say of a packet, but for its numbers.
INLINE void take_route(struct packet *packet, const struct route *route) {
  packet->dex = (struct dex){.trace_type = route->trace_type | (__u32)route->ext_flags << 24,
                             .namespace_id = route->namespace_id};
  packet->share = (struct share){route->sample_k, route->sample_n | (__u32)route->sampling << 24};
  packet->role = ROLE_ENCAP;
}

INLINE void number_packet(struct packet *packet, struct flow *flow, __u8 ext_flags) {
  __u32 sequence = __sync_fetch_and_add(&flow->packets, 1);
  flow->last_seen = packet->time;
  packet->dex.flow_id = ext_flags & EXT_FLOW_ID ? flow->id : 0;
  packet->dex.sequence = ext_flags & EXT_SEQUENCE ? sequence : 0;
}
