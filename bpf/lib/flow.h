// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Gives each flow an ID and counts its marked packets.
#pragma once

#include "maps.h"
#include "packet.h"

// Null only if the table could not make room.
INLINE struct flow *find_flow(const struct packet *packet, const struct route *route) {
  // On the stack, where Linux 6.1 wants a key to be.
  struct flow_key key = packet->flow;
  if (route->flags & ROUTE_HAS_FLOW_ID) key = (struct flow_key){.src.low = route->flow_id, .fixed_id = true};
  key.namespace_id = route->namespace_id;
  struct flow *flow = bpf_map_lookup_elem(&flows, &key);
  if (likely(flow)) return flow;

  struct shared_state *shared = entry(&shared_state, 0);
  if (!shared) return NULL;
  // Counted and not hashed, so that no two of this node's flows share an ID.
  struct flow first = {.id = key.fixed_id ? route->flow_id : __sync_fetch_and_add(&shared->next_flow_id, 1)};
  // If another CPU was quicker, its entry stands and both use it.
  bpf_map_update_elem(&flows, &key, &first, BPF_NOEXIST);
  return bpf_map_lookup_elem(&flows, &key);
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
