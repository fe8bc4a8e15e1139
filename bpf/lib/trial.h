// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Tells the discarding of marked TCP from ordinary loss, by the direction that is marked alone.
//
// One marked segment of a flow at a time is on trial. It fails if it must be sent again, and that is a strike
// if the unmarked packets after it get through. Several strikes in a row suspend marking. At a loss of 5%,
// five in a row are less than one in three million.
#pragma once

#include "suspension.h"
#include "tcp.h"

enum { STRIKES = 5, STRIKES_ON_PROBATION = 3 };

// Fewer would be sent in an outage too.
enum { PACKETS_TO_RECOVER = 3, MOST_ACKS_UNHEARD = 64, MOST_PAUSES_UNHEARD = 2 };

// A little less than the least retransmission timeout, and more than a usual one.
#define SILENCE (SECOND * 15 / 100)
#define PAUSE (SECOND / 200)
#define TRIAL_LENGTH SECOND

// A handshake whose answer was lost is taken for a round trip of a second. Until the senders know better each
// stall costs seconds, so marking is wary. Inline, one segment that gets through ends that. A tunnel's may
// get through a firewall where several would not.
#define WARY_TIME (2 * SECOND)
enum { WARY_PACKETS = 64, PACKETS_TO_MISS_ONE = 32 };

enum phase { NO_TRIAL, TRYING_SYN, TRYING_DATA, TRYING_ACK, SYN_FAILED, FAILED, EXCUSED };

enum { MAX_WINDOW = 1 << 30 };

// A short connection has only its handshake to show, so those are tallied for each destination or tunnel.
// A tally is part of the address's hash, with the strikes in its low byte.
INLINE __u32 *tally_of(const struct work *work, const struct address *tunnel_end, __u32 *tag) {
  const struct address *address = tunnel_end ?: &work->packet.ip.dst;
  __u64 hash = address_hash(address) + !tunnel_end + (work->packet.flags & USER_IPV4);
  *tag = hash << 8 | 0x100;
  return entry(&handshake_tallies, slot_among(hash, HANDSHAKE_TALLIES));
}

INLINE __u32 handshake_strikes(const struct work *work, const struct address *tunnel_end) {
  __u32 tag, *tally = tally_of(work, tunnel_end, &tag);
  return tally && (*tally & ~0xff) == tag ? *tally & 0xff : 0;
}

INLINE void set_handshake_strikes(const struct work *work, const struct address *tunnel_end, __u32 strikes) {
  __u32 tag, *tally = tally_of(work, tunnel_end, &tag);
  if (tally) *tally = tag | strikes;
}

INLINE void pass_trial(struct watch *watch) {
  watch->phase = NO_TRIAL;
  watch->strikes = 0;
}

INLINE void fail_trial(struct watch *watch, __u32 position) {
  watch->phase = watch->phase == TRYING_SYN ? SYN_FAILED : FAILED;
  watch->trial = position;
  watch->spared_from = watch->sent;
  watch->progress = 0;
}

SUBPROGRAM int strike(const struct work *work, struct watch *watch, const struct address *tunnel_end) {
  if (!work || !watch) return 0;
  bool of_handshake = watch->phase == SYN_FAILED;
  if (of_handshake) {
    // Handshakes that failed side by side, as in an outage, are one strike.
    __u32 tallied = handshake_strikes(work, tunnel_end);
    if (tallied < watch->strikes) watch->strikes = tallied;
    if (tallied == watch->strikes && tallied < STRIKES) set_handshake_strikes(work, tunnel_end, tallied + 1);
  }
  if (++watch->strikes < STRIKES) return 0;
  watch->strikes = STRIKES_ON_PROBATION;
  struct address all = all_like(&work->packet.ip.dst);
  if (of_handshake && tunnel_end) return suspend(&all, tunnel_end, CAUSE_HANDSHAKES, NULL, 0);
  return suspend(&work->packet.ip.dst, tunnel_end, CAUSE_RESENT, NULL, 0);
}

// A sender that hears nothing at all probes with its last segment first. So does one that has lost only that,
// but such a flow has shown life since the trial began: it was answered, mended a hole, or went on after
// pauses.
INLINE bool seems_unheard(const struct watch *watch) {
  return watch->signs_of_life <= MOST_PAUSES_UNHEARD;
}

INLINE void note_life(struct watch *watch, bool is_certain) {
  if (seems_unheard(watch)) watch->signs_of_life += is_certain ? MOST_PAUSES_UNHEARD + 1 : 1;
}

// After a silence, the sender starts again from the first byte that it has heard nothing of.
INLINE void judge_resent(struct watch *watch, const struct segment *segment, bool silent) {
  bool covers = watch->trial - segment->start < segment->length;
  bool is_last = segment->start + segment->length == watch->sent;
  if (segment->flags & TCP_SYN) {
    watch->wary_until = segment->time + WARY_TIME;
    watch->wary_packets = WARY_PACKETS;
  }
  // It went unmarked after the last failure, so unmarked packets fare no better.
  bool was_spared = !silent && !is_last && !is_before(segment->start, watch->spared_from) &&
                    (watch->phase == FAILED || (watch->phase == TRYING_DATA && watch->strikes && !covers &&
                                                is_before(segment->start, watch->trial)));
  if (was_spared) {
    pass_trial(watch);
  } else if (watch->phase == TRYING_SYN || watch->phase == TRYING_DATA) {
    if (covers || (silent && is_before(segment->start, watch->trial)) || (is_last && seems_unheard(watch))) {
      fail_trial(watch, segment->start);
    } else if (silent && !is_last) {
      pass_trial(watch);
    }
    note_life(watch, true);
  } else if (watch->phase >= SYN_FAILED && covers && silent) {
    watch->phase = EXCUSED;
    watch->progress = 0;
  }
}

// Whether this bare acknowledgement answers something that the peer has sent again.
INLINE bool judge_ack(frame_t *frame, const struct work *work, struct watch *watch, __u64 silence) {
  const struct segment *segment = &work->segment;
  __u32 duplicate = 0;
  bool tells = read_duplicate(frame, &work->packet, segment, &duplicate), silent = silence > SILENCE;
  if (!tells && !(silent && segment->acknowledged == watch->acknowledged)) return false;
  if (watch->phase == TRYING_DATA && silent) watch->phase = NO_TRIAL;
  if (watch->phase != TRYING_ACK) return true;
  bool is_early = watch->progress <= MOST_ACKS_UNHEARD && seems_unheard(watch);
  // Without SACK it is a guess. An update doubles the window at least, and keep-alives come later.
  __u32 window = bpf_ntohs(segment->window);
  bool is_repeat =
      window && window < 2u * bpf_ntohs(watch->window) && (silence < TRIAL_LENGTH || watch->strikes);
  bool unheard = tells ? is_before(duplicate, watch->trial) || is_early : is_early && is_repeat;
  if (unheard) {
    fail_trial(watch, segment->start - MAX_WINDOW);
  } else if (tells && silent) {
    pass_trial(watch);
  }
  return true;
}

// Whether the flow is still recovering.
INLINE bool judge_progress(const struct work *work, struct watch *watch, const struct address *tunnel_end) {
  if (watch->progress < 0xff) watch->progress++;
  if (watch->phase >= SYN_FAILED) {
    if (watch->progress < PACKETS_TO_RECOVER) return true;
    if (watch->phase != EXCUSED && !watch->prefers_marks) strike(work, watch, tunnel_end);
    watch->phase = NO_TRIAL;
    return true;
  }
  const struct segment *segment = &work->segment;
  bool is_answered = watch->phase == TRYING_DATA && segment->acknowledged != watch->acknowledged;
  if (is_answered || segment->time - watch->last_seen > PAUSE) note_life(watch, is_answered);
  if (!tunnel_end && watch->phase == TRYING_DATA && watch->progress == PACKETS_TO_MISS_ONE)
    watch->wary_until = watch->wary_packets = 0;
  if (watch->phase == TRYING_SYN) {
    if (handshake_strikes(work, tunnel_end)) set_handshake_strikes(work, tunnel_end, 0);
    watch->began_marked = true;
    pass_trial(watch);
  } else if (watch->phase != NO_TRIAL && segment->time - watch->trial_began > TRIAL_LENGTH) {
    pass_trial(watch);
  }
  return false;
}
