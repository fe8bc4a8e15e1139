// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Begins to follow a packet, and reports those that never turn up again.
//
// Such a packet was delivered here, or left in a way that no hook sees. Its event has no egress.
#pragma once

#include "event.h"
#include "follow.h"

#define SWEEP_INTERVAL (SECOND / 100)

// In sweeps. A packet may wait for a neighbour, and be dropped after three seconds of that.
enum { DELIVERY_WAIT = 2, EGRESS_WAIT = 20, DROP_WAIT = 500, MONOTONIC_CLOCK = 1 };

struct sweeper {
  struct bpf_timer timer;
};

// The kernel must know this one's type. A tracepoint's program may not use it.
struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, struct sweeper);
} follow_timer SEC(".maps");

// A tunnel's option is counted as it is unwrapped.
INLINE void count_stripped(__u32 flags) {
  if (!(flags & FROM_TUNNEL)) count(PACKETS_STRIPPED);
}

SUBPROGRAM int report_vanished(__u32 place) {
  const struct followed *record = entry(&followed, place);
  if (!record) return 0;
  struct packet packet;
  recall_followed(&packet, record);
  count_stripped(record->flags);
  return emit_dex(NULL, &packet);
}

INLINE __u32 wait_of(enum follow_state state) {
  return state == DUE ? EGRESS_WAIT : state == DUE_IF_NOT_DELIVERED ? DELIVERY_WAIT : DROP_WAIT;
}

SUBPROGRAM int end_wait(__u32 place, __u64 tag) {
  struct follow_set *set = entry(&follow_sets, place / FOLLOW_WAYS);
  const struct followed *record = entry(&followed, place);
  __u64 identity = tag & -FOLLOW_STATES;
  if (!set || !record || !hold(set, place, tag, identity)) return 0;
  if (state_of(tag) != REPORTED) report_vanished(place);
  if (state_of(tag) == DUE) {
    release_reported(place, identity, record);
  } else {
    release(place, 0);
  }
  return 0;
}

// Whether the set was in use.
SUBPROGRAM int sweep_set(__u32 index, __u32 sweeps) {
  struct follow_set *set = entry(&follow_sets, index);
  if (!set) return false;
  __u64 any = 0;
#pragma unroll
  for (__u32 way = 0; way < FOLLOW_WAYS; way++) {
    __u64 tag = read_once(set->tags[way]);
    any |= tag;
    if (tag && sweeps - set->begun[way] >= wait_of(state_of(tag))) end_wait(index * FOLLOW_WAYS + way, tag);
  }
  return any != 0;
}

struct sweep {
  __u32 sweeps;
  __u32 in_use;
};

static long sweep_next(__u32 index, struct sweep *sweep) {
  sweep->in_use |= sweep_set(index, sweep->sweeps);
  return LOOP_ON;
}

// The clock begins to stop before the last look, so a record that this misses starts it again.
static int sweep_all(void *map, __u32 *key, struct sweeper *sweeper) {
  struct sweep sweep = {.sweeps = ++follow_clock.sweeps};
  bpf_loop(FOLLOW_SETS, sweep_next, &sweep, 0);
  if (!sweep.in_use) {
    __sync_lock_test_and_set(&follow_clock.state, CLOCK_STOPPING);
    bpf_loop(FOLLOW_SETS, sweep_next, &sweep, 0);
    __sync_val_compare_and_swap(&follow_clock.state, CLOCK_STOPPING,
                                sweep.in_use ? CLOCK_RUNNING : CLOCK_STOPPED);
    if (!sweep.in_use) return 0;
  }
  bpf_timer_start(&sweeper->timer, SWEEP_INTERVAL, 0);
  return 0;
}

INLINE void start_sweeping(void) {
  struct sweeper *sweeper = entry(&follow_timer, 0);
  if (!sweeper) return;
  follow_clock.state = CLOCK_RUNNING;
  bpf_timer_init(&sweeper->timer, &follow_timer, MONOTONIC_CLOCK);
  if (bpf_timer_set_callback(&sweeper->timer, sweep_all) ||
      (has_feature(FEATURE_BUFFER_ADDRESSES) && bpf_timer_start(&sweeper->timer, SWEEP_INTERVAL, 0)))
    follow_clock.state = CLOCK_STOPPED;
}

// The buffer has arrived with another packet, so the one that it held before is gone.
SUBPROGRAM int forget_buffer(__u64 buffer) {
  __u32 first = set_of(buffer) * FOLLOW_WAYS;
  struct follow_set *set = entry(&follow_sets, set_of(buffer));
  if (!set) return 0;
#pragma unroll
  for (__u32 way = 0; way < FOLLOW_WAYS; way++) {
    __u64 tag = read_once(set->tags[way]);
    if (!is_tagged(tag, buffer) || !hold(set, way, tag, buffer)) continue;
    if (state_of(tag) != REPORTED) report_vanished(first + way);
    read_once(set->tags[way]) = 0;
  }
  return 0;
}

// How little is lost if this place is taken. 0 for a packet that may well be on its way.
INLINE __u32 dispensability(__u64 tag, __u32 age) {
  if (!tag) return -1;
  if (state_of(tag) == HELD || (state_of(tag) == DUE && age < DELIVERY_WAIT)) return 0;
  return state_of(tag) * DROP_WAIT + age;
}

// A place that is held for this identity, with the state of the record that was there, or NOT_FOLLOWED.
SUBPROGRAM int take_place(__u64 identity) {
  struct follow_set *set = entry(&follow_sets, set_of(identity));
  if (!set) return NOT_FOLLOWED;
  __u32 best = 0, chosen = 0;
  __u64 tag = 0;
#pragma unroll
  for (__u32 way = 0; way < FOLLOW_WAYS; way++) {
    __u64 other = read_once(set->tags[way]);
    __u32 score = dispensability(other, follow_clock.sweeps - set->begun[way]);
    if (score > best) best = score, chosen = way, tag = other;
    if (!other) break;
  }
  if (!best || !hold(set, chosen, tag, identity)) return NOT_FOLLOWED;
  __u32 place = set_of(identity) * FOLLOW_WAYS + chosen;
  set->begun[chosen % FOLLOW_WAYS] = follow_clock.sweeps;
  if (unlikely(read_once(follow_clock.state) != CLOCK_RUNNING)) start_sweeping();
  return place * FOLLOW_STATES + state_of(tag);
}

INLINE void expect_ipv4(void) {
  raise_horizon(&ipv4_horizon, bpf_ktime_get_coarse_ns() + 2 * DROP_WAIT * SWEEP_INTERVAL);
}

// For a packet that has just lost its mark. Unless `header_length` is 0, that was `work->headers.header`.
SUBPROGRAM int follow(frame_t *frame, struct work *work, __u32 state, __u32 header_length) {
  if (!work) return 0;
  struct packet *packet = &work->packet;
  __u64 identity = packet_identity(packet, work->buffer);
  int held = take_place(identity);
  // Another CPU may have been quicker to the same place.
  if (held == NOT_FOLLOWED) held = take_place(identity);
  struct followed *record = held == NOT_FOLLOWED ? NULL : entry(&followed, place_of(held));
  if (!record) {
    if (state == REPORTED) return 0;
    count(PACKETS_NOT_FOLLOWED);
    count_stripped(packet->flags);
    packet->role = ROLE_DECAP;
    return report_dex(frame, packet);
  }
  if (state_of(held) == DUE || state_of(held) == DUE_IF_NOT_DELIVERED) report_vanished(place_of(held));
  if (packet->flags & USER_IPV4) expect_ipv4();
  record->flow = packet->flow;
  record->dex = packet->dex;
  record->header = work->headers.header;
  record->time = packet->time;
  record->flags = packet->flags & (HAS_PORTS | FRAGMENTED | FROM_TUNNEL | DELIVERED | USER_IPV4);
  record->length = packet->length;
  record->ingress = packet->ingress;
  record->egress = 0;
  record->label = label_of(&packet->ip);
  record->second_word = packet->second_word;
  record->payload_length = packet->ip.payload_length;
  record->segments = packet->segments;
  record->hop_limit = packet->hop_limit;
  record->header_length = header_length;
  release(place_of(held), identity | state);
  return 0;
}

// For a packet whose journey was reported to end here. The firewall or its socket may drop it yet. A datagram
// gets there whole, in the buffer of the fragment that came last.
INLINE void follow_to_socket(frame_t *frame, struct work *work) {
  struct packet *packet = &work->packet;
  bool is_train =
      packet->segments > 1 && packet->flow.protocol == UDP && has_feature(FEATURE_BUFFER_ADDRESSES);
  if (is_train) {
    // It takes the place of its flow's last one.
    work->buffer = train_identity(packet);
    forget_buffer(work->buffer);
  }
  if (is_train || packet->flags & FRAGMENTED) packet->ip.payload_length = ANY_LENGTH;
  packet->flags = (packet->flags & ~FRAGMENTED) | DELIVERED;
  follow(frame, work, REPORTED, 0);
}
