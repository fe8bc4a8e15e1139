// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps TCP moving where marked packets are discarded: what is sent again goes unmarked.
#pragma once

#include "trial.h"

enum { MAX_SYN_LENGTH = 1 << 16, MOST_UNSHOWN = 1 << 15, LEAST_BULK_LENGTH = 1200 };

// A firewall that a tunnel passes knows a connection if its handshake went outside the tunnel.
INLINE bool may_be_tracked(const struct watch *watch, const struct address *tunnel_end) {
  return tunnel_end && !watch->began_marked;
}

// With tunnels both ways, a firewall can lose track of a connection for good. Then it is the unmarked packets
// that are discarded. So a flow that is marked whole, and that stalls twice in a row, tries the other way.
INLINE void note_stall(struct watch *watch, bool is_whole) {
  watch->prefers_marks = is_whole && watch->prefers_marks != watch->is_stalled;
  watch->is_stalled = true;
}

INLINE void advance(struct watch *watch, const struct segment *segment) {
  if (segment->length) watch->sent = segment->start + segment->length;
  watch->acknowledged = segment->acknowledged;
  watch->window = segment->window;
  watch->last_seen = segment->time;
}

// Fills in `work->segment`, and says whether it must go unmarked. `note_segment` must follow, unless the
// packet is to come here again.
SUBPROGRAM int must_spare_segment(frame_t *frame, struct work *work, const struct address *tunnel_end,
                                  __u32 is_whole) {
  if (!work) return false;
  struct segment *segment = &work->segment;
  segment->is_watched = segment->is_new = segment->must_reveal = false;
  if (!read_segment(frame, &work->packet, segment)) return false;
  segment->is_new = true;
  segment->time = bpf_ktime_get_coarse_ns();
  __u64 key = segment->flow = flow_hash(&work->packet.flow, work->secret);
  struct watch *watch = bpf_map_lookup_elem(&watches, &key);
  if (!watch) return false;

  __u64 silence = segment->time - watch->last_seen;
  __u32 behind = watch->sent - segment->start;
  if (segment->length && behind && behind <= (segment->flags & TCP_SYN ? MAX_SYN_LENGTH : MAX_WINDOW)) {
    judge_resent(watch, segment, silence > SILENCE);
    if (silence > SILENCE && tunnel_end && !(segment->flags & TCP_SYN)) {
      note_stall(watch, is_whole);
      watch->must_reveal = may_be_tracked(watch, tunnel_end) && !watch->prefers_marks;
    }
    segment->must_reveal = watch->must_reveal;
    segment->hidden_end = watch->sent;
#ifdef HAS_QDISCS
    watch->must_reveal = false;
#endif
    watch->last_seen = segment->time;
    segment->is_new = false;
    return !watch->prefers_marks;
  }
  if (segment->flags & TCP_SYN) {
    bpf_map_delete_elem(&watches, &key);
    return false;
  }
  segment->is_watched = true;
  if (!segment->length && watch->phase != TRYING_SYN && judge_ack(frame, work, watch, silence)) {
    if (silence > SILENCE && tunnel_end) note_stall(watch, is_whole);
    return !watch->prefers_marks;
  }
  bool progresses =
      (segment->length || segment->acknowledged != watch->acknowledged) && !(segment->flags & TCP_RST);
  if (progresses) watch->is_stalled = false;
  if (progresses && watch->wary_packets) watch->wary_packets--;
  bool recovers = progresses ? judge_progress(work, watch, tunnel_end) : watch->phase >= SYN_FAILED;
  // Only a segment that others will follow is missed at once.
  bool is_risky = watch->phase != NO_TRIAL || segment->length < LEAST_BULK_LENGTH;
  bool is_wary = is_risky && (watch->wary_packets || segment->time < watch->wary_until);
  // A firewall lets the peer send only within the window that it has seen.
  bool hides_window = may_be_tracked(watch, tunnel_end) && watch->acknowledged - watch->shown > MOST_UNSHOWN;
  return (recovers || is_wary || hides_window) && !watch->prefers_marks;
}

SUBPROGRAM int note_segment(const struct work *work, const struct address *tunnel_end, __u32 is_marked) {
  if (!work) return 0;
  const struct segment *segment = &work->segment;
  if (!segment->is_new || !(is_marked || segment->is_watched)) return 0;
  __u64 key = segment->flow;
  if (!segment->is_watched) {
    struct watch new = {.sent = segment->start,
                        .spared_from = segment->start,
                        .shown = segment->acknowledged,
                        .strikes = work->standing == TRUSTED ? 0 : STRIKES_ON_PROBATION};
    if (segment->flags & TCP_SYN) new.strikes = handshake_strikes(work, tunnel_end);
    bpf_map_update_elem(&watches, &key, &new, BPF_NOEXIST);
  }
  struct watch *watch = bpf_map_lookup_elem(&watches, &key);
  if (!watch) return 0;
  advance(watch, segment);
  if (is_marked) {
    watch->last_marked = segment->time;
  } else {
    watch->shown = segment->acknowledged;
  }
  enum phase phase = segment->flags & TCP_SYN ? TRYING_SYN : segment->length ? TRYING_DATA : TRYING_ACK;
  bool is_free = watch->phase == NO_TRIAL || (watch->phase == TRYING_ACK && phase == TRYING_DATA);
  if (!is_marked || !is_free || segment->flags & TCP_RST) return 0;
  watch->phase = phase;
  watch->trial = segment->length ? segment->start : segment->acknowledged;
  watch->trial_began = segment->time;
  watch->progress = watch->signs_of_life = 0;
  return 0;
}
