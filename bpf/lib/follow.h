// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Knows a packet again after its mark has come off, wherever on this node it turns up.
//
// No field of the packet's buffer is both free and kept on the way. The buffer's address is, though, through
// bridges, address translation and the wait for a neighbour, and on any CPU. So the mark is kept under it.
#pragma once

#include "config.h"
#include "horizon.h"

// The low bits of a tag. The others are the packet's identity, and a tag of 0 is a free place.
enum follow_state {
  HELD,  // by the program that is working on the record
  DUE,
  DUE_IF_NOT_DELIVERED,  // it is addressed to this node
  REPORTED,              // and kept, in case it is dropped yet
  FOLLOW_STATES,
};

// A record that is held, with the state that it had.
enum { NOT_FOLLOWED = -1, ANY_LENGTH = 0 };
#define place_of(held) ((__u32)(held) / FOLLOW_STATES)
#define state_of(held) ((enum follow_state)((__u64)(held) % FOLLOW_STATES))

INLINE bool follows_any(void) {
  return follow_clock.state != CLOCK_STOPPED;
}

INLINE bool has_lately_unwrapped_ipv4(void) {
#ifdef INTERRUPTIBLE
  // A tracepoint's program may not read the coarse clock.
  return ipv4_horizon;
#else
  return is_before_horizon(&ipv4_horizon);
#endif
}

// Any other node leaves IPv4 alone.
INLINE bool looks_at_ipv4(const struct config *config) {
  return config->ipv4_range_count || has_lately_unwrapped_ipv4();
}

// Without FEATURE_BUFFER_ADDRESSES, as in test runs, packets come one at a time and all have one identity.
// The verifier takes the difference of two pointers for a number, which may be hashed.
INLINE __u64 buffer_identity(void *buffer) {
  if (!has_feature(FEATURE_BUFFER_ADDRESSES)) return FOLLOW_STATES;
  __u64 distance = (__u64)buffer;
  asm volatile("%0 -= %1" : "+r"(distance) : "r"(&follow_clock));
  return distance;
}

// Connection tracking joins fragments, and sends them on in other buffers under another ID.
INLINE __u64 packet_identity(const struct packet *packet, __u64 buffer) {
  if (!(packet->flags & FRAGMENTED) || !has_feature(FEATURE_BUFFER_ADDRESSES)) return buffer;
  __u64 shape =
      (__u64)packet->fragment << 48 | (__u64)packet->ip.payload_length << 32 | label_of(&packet->ip);
  return (mix(packet->ip.src.low + mix(packet->ip.dst.low + shape)) | FOLLOW_STATES) & -FOLLOW_STATES;
}

// A socket is given a UDP aggregate as its segments, each in a new buffer.
INLINE __u64 train_identity(const struct packet *packet) {
  return (flow_hash(&packet->flow, 0) | FOLLOW_STATES) & -FOLLOW_STATES;
}

INLINE __u32 set_of(__u64 identity) {
  return slot_among(identity, FOLLOW_SETS);
}

// A buffer is soon used again. This is what translating a packet leaves as it was.
INLINE bool is_same_packet(const struct followed *known, const struct packet *packet) {
  if ((known->payload_length != packet->ip.payload_length && known->payload_length != ANY_LENGTH) ||
      known->label != label_of(&packet->ip) || known->flow.protocol != packet->flow.protocol)
    return false;
  if (packet->flow.protocol == TCP) return known->second_word == packet->second_word;
  return known->label || same_address(&known->flow.src, &packet->flow.src) ||
         same_address(&known->flow.dst, &packet->flow.dst);
}

INLINE bool is_tagged(__u64 tag, __u64 identity) {
  return (tag ^ identity) < FOLLOW_STATES;
}

INLINE bool has_record(__u64 identity) {
  const struct follow_set *set = entry(&follow_sets, set_of(identity));
  return set && (is_tagged(set->tags[0], identity) || is_tagged(set->tags[1], identity) ||
                 is_tagged(set->tags[2], identity) || is_tagged(set->tags[3], identity));
}

// Only what comes from the core is followed. At an edge under `xdp`, no hook sees that a buffer is used
// again.
INLINE bool may_be_followed(const struct config *config, __u32 ingress) {
  const struct interface *in = find_interface(config, ingress);
  return ingress && !(in && in->flags & INTERFACE_EDGE);
}

// Fails if another CPU was quicker.
INLINE bool hold(struct follow_set *set, __u32 way, __u64 tag, __u64 identity) {
  return (!tag || state_of(tag) != HELD) &&
         __sync_val_compare_and_swap(&set->tags[way % FOLLOW_WAYS], tag, identity) == tag;
}

INLINE void release(__u32 place, __u64 tag) {
  struct follow_set *set = entry(&follow_sets, place / FOLLOW_WAYS);
  barrier();
  if (set) read_once(set->tags[place % FOLLOW_WAYS]) = tag;
}

// A fragment's identity is that of its like too, so its record could be taken for a later one's.
INLINE void release_reported(__u32 place, __u64 identity, const struct followed *record) {
  release(place, record->flags & FRAGMENTED ? 0 : identity | REPORTED);
}

// The packet's record, which the caller must release, or NOT_FOLLOWED.
SUBPROGRAM int hold_followed(const struct packet *packet, __u64 identity) {
  __u32 first = set_of(identity) * FOLLOW_WAYS;
  struct follow_set *set = entry(&follow_sets, set_of(identity));
  if (!packet || !set) return NOT_FOLLOWED;
#pragma unroll
  for (__u32 way = 0; way < FOLLOW_WAYS; way++) {
    __u64 tag = read_once(set->tags[way]);
    if (!is_tagged(tag, identity)) continue;
    const struct followed *record = entry(&followed, first + way);
    if (record && is_same_packet(record, packet) && hold(set, way, tag, identity))
      return (first + way) * FOLLOW_STATES + state_of(tag);
  }
  return NOT_FOLLOWED;
}

// Whether a record is so new that a later packet of its flow is unlikely to be taken for its own.
INLINE bool is_fresh(int held) {
  const struct follow_set *set = entry(&follow_sets, place_of(held) / FOLLOW_WAYS);
  return set && follow_clock.sweeps - set->begun[place_of(held) % FOLLOW_WAYS] <= 1;
}

// Makes `packet` what the events need of the packet as it arrived.
INLINE void recall_followed(struct packet *packet, const struct followed *record) {
  packet->flow = record->flow;
  packet->dex = record->dex;
  packet->flags = record->flags;
  packet->length = record->length;
  packet->time = record->time;
  packet->transit_delay = UNAVAILABLE;
  packet->ingress = record->ingress;
  packet->egress = record->egress;
  packet->reason = 0;
  packet->share = (struct share){};
  packet->segments = record->segments;
  packet->hop_limit = record->hop_limit;
  packet->role = ROLE_DECAP;
}
