// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Takes IOAM options out of a packet, and leaves every other option at its alignment.
//
// Each option is first blanked in place, which always works. Then each gap, a run of padding and blanked
// options, shrinks by whole 8-byte units where the frame allows it. That undoes our own marking to the byte.
#pragma once

#include "chain.h"
#include "maps.h"

enum strip_scope { STRIP_DEX, STRIP_ALL };

// Closing a gap moves all headers before it, so these bound the work that one packet can cause.
enum { MAX_GAPS = 16, MAX_GAP_OFFSET = 4096 };

static const __u8 zeros[256] = {};

struct strip {
  __u32 offset;
  __u32 end;
  __u32 header_start;
  __u32 header_end;
  __u32 type_offset;  // of the byte that names the present header
  __u32 gap_start;
  __u32 gap_padding;  // before the gap's first IOAM option
  __u8 gap_has_ioam;
  __u8 gaps_left;
  __u8 next_header;
  __u8 scope;
  __u8 blanked;
  __u8 failed;
  __u16 unused;
};

struct move {
  frame_t *frame;
  __u32 first;
  int step;
  int distance;
  int failed;
};

static long move_word(__u32 index, struct move *move) {
  __u64 word;
  __u32 from = move->first + index * move->step;
  if (!frame_load(move->frame, from, &word, 8) &&
      !frame_store(move->frame, from + move->distance, &word, 8)) {
    return LOOP_ON;
  }
  move->failed = true;
  return LOOP_END;
}

// Moves whole 8-byte words within the frame, in the order that lets the two places overlap.
SUBPROGRAM int move_bytes(frame_t *frame, __u32 start, __u32 length, int distance) {
  struct move move = {.frame = frame, .first = start, .step = 8, .distance = distance};
  if (distance > 0) {
    move.first = start + length - 8;
    move.step = -8;
  }
  bpf_loop(length / 8, move_word, &move, 0);
  return move.failed;
}

// Removes `length` bytes, a multiple of 8, at `offset` after the IPv6 header.
INLINE bool cut(frame_t *frame, struct packet *packet, __u32 offset, __u32 length) {
  __u32 first = packet->link_length + IPV6_LENGTH, odd = (offset - first) % 8;
  __u64 rest = 0;
  if (odd && (!load_available(frame, offset - odd, offset, &rest, 7))) return false;
  __u64 rest_length = bounded(odd, 7);
  if (rest_length && frame_store(frame, offset - odd + length, &rest, rest_length)) return false;
  if (move_bytes(frame, first, offset - odd - first, length)) return false;
  if (frame_resize(frame, packet, -length, 0)) return false;
  add_to_payload(&packet->ip, -length);
  return frame_store(frame, packet->link_length, &packet->ip, IPV6_LENGTH) == 0;
}

INLINE bool remove_header(frame_t *frame, struct packet *packet, struct strip *strip) {
  __u32 start = strip->header_start, length = strip->header_end - start;
  if (start == packet->link_length + (__u32)IPV6_LENGTH) {
    packet->ip.next_header = strip->next_header;
  } else if (frame_store(frame, strip->type_offset, &strip->next_header, 1)) {
    return false;
  }
  strip->offset = strip->header_end = start;
  strip->header_start = strip->type_offset;
  strip->end -= length;
  return cut(frame, packet, start, length);
}

INLINE bool shorten_gap(frame_t *frame, struct packet *packet, struct strip *strip) {
  __u32 gap = strip->offset - strip->gap_start, length = gap & ~7;
  __u64 kept = gap % 8;
  __u8 padding[8] = {kept > 1 ? OPTION_PADN : OPTION_PAD1, kept - 2};
  kept = bounded(kept, 7);
  if (kept && kept != strip->gap_padding && frame_store(frame, strip->gap_start, padding, kept)) return false;
  if (length == 0) return true;
  strip->offset -= length;
  strip->header_end -= length;
  strip->end -= length;
  __u8 units = (strip->header_end - strip->header_start) / 8 - 1;
  return !frame_store(frame, strip->header_start + 1, &units, 1) && cut(frame, packet, strip->offset, length);
}

SUBPROGRAM int close_gap(frame_t *frame, struct packet *packet, struct strip *strip) {
  if (!packet || !strip) return false;
  strip->gap_has_ioam = false;
  if (!strip->gaps_left || strip->gap_start > MAX_GAP_OFFSET || strip->header_end > strip->end ||
      strip->header_end > packet->link_length + total_length(&packet->ip) ||
      !frame_can_cut(frame, packet, strip->header_end - strip->header_start)) {
    strip->blanked = true;
    return true;
  }
  strip->gaps_left--;
  // Six bytes of padding first are a header that the sender left empty, and to which the option was added.
  bool whole = strip->gap_start == strip->header_start + 2 && strip->offset == strip->header_end &&
               strip->gap_padding != 6;
  return whole ? remove_header(frame, packet, strip) : shorten_gap(frame, packet, strip);
}

INLINE bool blank(frame_t *frame, __u32 offset, __u64 data_length) {
  __u8 type = OPTION_EXPERIMENT;
  if (frame_store(frame, offset, &type, 1)) return false;
  data_length = bounded(data_length, sizeof(zeros));
  return !data_length || !frame_store(frame, offset + 2, zeros, data_length);
}

INLINE int strip_failed(struct strip *strip) {
  strip->failed = true;
  return LOOP_END;
}

INLINE int strip_option(frame_t *frame, struct packet *packet, struct strip *strip) {
  struct ioam_option option = {};
  if (!load_available(frame, strip->offset, strip->end, &option, 4)) {
    strip->blanked |= strip->gap_has_ioam;
    return LOOP_END;
  }
  __u32 length = option_length(&option), next = strip->offset + length;
  bool whole = next <= strip->header_end && next <= strip->end;
  if (strip->scope == STRIP_ALL ? is_ioam(option.type) : is_dex(&option)) {
    if (!whole || !blank(frame, strip->offset, option.length)) return strip_failed(strip);
    if (!strip->gap_has_ioam) strip->gap_padding = strip->offset - strip->gap_start;
    strip->gap_has_ioam = true;
  } else if (!is_padding(&option) || !whole) {
    // The next step comes back to this option, wherever the closing has moved it.
    if (strip->gap_has_ioam) return close_gap(frame, packet, strip) ? LOOP_ON : strip_failed(strip);
    strip->gap_start = next;
  }
  strip->offset = next < strip->header_end ? next : strip->header_end;
  return LOOP_ON;
}

INLINE int strip_next_header(frame_t *frame, struct strip *strip) {
  __u8 type = strip->next_header;
  struct extension_header header = {};
  if (!is_extension(type) || load_available(frame, strip->offset, strip->end, &header, sizeof(header)) < 2) {
    return LOOP_END;
  }
  if (type == FRAGMENT && is_later_fragment(&header)) return LOOP_END;
  // What follows is counted in the offsets of the other fragments.
  if (type == FRAGMENT && has_more_fragments(&header)) strip->gaps_left = 0;
  strip->type_offset = strip->header_start;
  strip->header_start = strip->offset;
  strip->header_end = strip->offset + extension_length(type, &header);
  strip->next_header = header.next_header;
  strip->offset = strip->gap_start = has_options(type) ? strip->offset + 2 : strip->header_end;
  return LOOP_ON;
}

SUBPROGRAM int strip_step(frame_t *frame, struct packet *packet, struct strip *strip) {
  if (!packet || !strip) return LOOP_END;
  if (strip->offset < strip->header_end) return strip_option(frame, packet, strip);
  if (strip->gap_has_ioam) return close_gap(frame, packet, strip) ? LOOP_ON : strip_failed(strip);
  return strip_next_header(frame, strip);
}

struct strip_arguments {
  frame_t *frame;
  struct packet *packet;
  struct strip strip;
};

static long next_strip_step(__u32 index, struct strip_arguments *arguments) {
  return loop_verdict(strip_step(arguments->frame, arguments->packet, &arguments->strip));
}

SUBPROGRAM int strip_any(frame_t *frame, struct packet *packet, __u32 scope) {
  if (!packet) return false;
  struct strip_arguments arguments = {.frame = frame, .packet = packet};
  struct strip *strip = &arguments.strip;
  strip->offset = strip->header_end = packet->link_length + IPV6_LENGTH;
  strip->end = frame_length(frame);
  strip->next_header = packet->ip.next_header;
  strip->scope = scope;
  strip->gaps_left = packet->flags & JUMBO ? 0 : MAX_GAPS;
  bpf_loop(2 * MAX_STEPS, next_strip_step, &arguments, 0);
  if (strip->blanked && !strip->failed) count(PACKETS_BLANKED);
  return !strip->failed;
}

// For a Hop-by-Hop header that holds nothing else. False if the packet is as it was.
INLINE bool remove_own_header(frame_t *frame, struct packet *packet, __u8 next_header) {
  if (frame_resize(frame, packet, -packet->hop_by_hop_length, 0)) return false;
  packet->ip.next_header = next_header;
  add_to_payload(&packet->ip, -packet->hop_by_hop_length);
  frame_write(frame, packet->link_length, &packet->ip, IPV6_LENGTH);
  return true;
}

// False if IOAM remains. Of `packet`, only `ip` follows the change.
INLINE bool strip(frame_t *frame, struct packet *packet, enum strip_scope scope) {
  __u8 next_header = packet->flags & TUNNELLED ? tunnelled_protocol(packet) : packet->flow.protocol;
  if (!(packet->flags & ONLY_DEX && remove_own_header(frame, packet, next_header)) &&
      !strip_any(frame, packet, scope))
    return false;
  count(PACKETS_STRIPPED);
  return true;
}

// The boundary of the domain, in either direction. False if the packet must be dropped.
INLINE bool clear_for_edge(frame_t *frame, struct packet *packet) {
  if (!(packet->flags & HIDES_HEADERS) && strip(frame, packet, STRIP_ALL)) return true;
  count(PACKETS_DROPPED_AT_EDGE);
  return false;
}
