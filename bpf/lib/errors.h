// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Learns from the ICMP errors that marked packets cause, and keeps the mark out of what their senders are
// told.
//
// Anyone in the core can forge an error. All that it can bring about here is that packets go unmarked.
#pragma once

#include "doubt.h"
#include "ingress.h"
#include "tcp.h"
#include "tunnel_errors.h"

// The mark is the whole Hop-by-Hop header, or else a block at its end.
INLINE __u32 mark_length(const struct packet *quote) {
  return quote->flags & TUNNELLED ? quote->hop_by_hop_length : total_length(&quote->ip) - quote->length;
}

// Of an error that a node with an edge sends. Its kernel sees no such mark but that of
// `remarks_to_be_measured`.
INLINE bool quotes_remarked(const struct work *work) {
  const struct packet *quote = &work->other;
  return work->error.type == TOO_BIG && (quote->flags & (HAS_DEX | TUNNELLED)) == HAS_DEX &&
         quote->flow.protocol == UDP && mark_length(quote) == quote->hop_by_hop_length &&
         quote->length > bpf_ntohl(work->error.value);
}

INLINE bool blames_header(const struct icmp_header *error, const struct packet *quote) {
  if (error->type == UNREACHABLE) return error->code == HEADERS_TOO_LONG;
  if (error->type != PARAMETER_PROBLEM) return false;
  __u32 pointer = bpf_ntohl(error->value), end = IPV6_LENGTH + quote->hop_by_hop_length;
  if (pointer == NEXT_HEADER_OFFSET) return mark_length(quote) == quote->hop_by_hop_length;
  // The header's first byte names the user's protocol.
  if (pointer == IPV6_LENGTH && error->code == UNKNOWN_NEXT_HEADER) return false;
  return pointer < end && pointer >= end - mark_length(quote);
}

INLINE bool is_rejection(const struct work *work) {
  __u8 code = work->error.code;
  return work->error.type == UNREACHABLE && !same_address(&work->packet.ip.src, &work->other.ip.dst) &&
         (code == NO_ROUTE_THERE || code == PROHIBITED || code == PORT_UNREACHABLE ||
          code == SOURCE_REFUSED || code == ROUTE_REJECTS);
}

INLINE bool quotes_syn(frame_t *frame, const struct packet *quote) {
  __u8 flags = 0;
  if (quote->flow.protocol == TCP) frame_load(frame, quote->transport_offset + TCP_FLAGS_OFFSET, &flags, 1);
  return flags & TCP_SYN;
}

// The error and the fields of the quote that describe the mark.
struct error_start {
  struct icmp_header icmp;
  __be32 flow_info;
  __be16 payload_length;
  __u8 next_header;
  __u8 hop_limit;
};

INLINE void unmark_start(struct error_start *start, __u32 length, __u32 header_end, bool whole) {
  __u32 value = bpf_ntohl(start->icmp.value);
  start->payload_length = bpf_htons(bpf_ntohs(start->payload_length) - length);
  if (start->icmp.type == PARAMETER_PROBLEM) {
    if (value >= header_end)
      value -= length;
    else if (whole && value == IPV6_LENGTH)
      value = NEXT_HEADER_OFFSET;
  } else if (start->icmp.type != TOO_BIG && value >> 24 >= length / 8) {
    // The quote's length, where extensions follow it (RFC 4884).
    value -= length / 8 << 24;
  }
  start->icmp.value = bpf_htonl(value);
}

// Makes the error that `read_error` has read what the unmarked packet would have caused, or drops it if that
// would have caused none.
SUBPROGRAM int unmark_error(frame_t *frame, struct work *work) {
  if (!work || !(work->other.flags & HAS_DEX)) return GO_ON;
  struct packet *packet = &work->packet, *quote = &work->other;
  __u32 length = mark_length(quote), header_end = IPV6_LENGTH + quote->hop_by_hop_length;
  if (blames_header(&work->error, quote) ||
      (work->error.type == TOO_BIG && total_length(&quote->ip) - length <= bpf_ntohl(work->error.value))) {
    count(PACKETS_ERRORS_ABSORBED);
    return DROP;
  }

  bool whole = length == quote->hop_by_hop_length;
  __u32 mark = quote->link_length + header_end - length, header = quote->link_length + IPV6_LENGTH;
  struct dex_header removed = {};
  struct error_start old = {}, new;
  if (length > sizeof(removed) ||
      load_available(frame, mark, mark + length, &removed, sizeof(removed)) != length ||
      !(whole || is_dex((void *)&removed)) ||
      frame_load(frame, packet->transport_offset, &old, sizeof(old)) || !frame_can_cut(frame, packet, length))
    return GO_ON;
  new = old;
  unmark_start(&new, length, header_end, whole);
  if (whole) new.next_header = removed.next_header;
  __u32 sum =
      sum_change(&old, sizeof(old), &new, sizeof(new), sum_change(&removed, sizeof(removed), NULL, 0, 0));
  if (!whole) {
    __u8 units = (quote->hop_by_hop_length - length) / 8 - 1;
    frame_store(frame, header + 1, &units, 1);
    sum = fold_checksum((__u64)sum + (__u16)~bpf_htons(length / 8));
  }
  new.icmp.checksum = mended_checksum(old.icmp.checksum, sum, length);
  frame_store(frame, packet->transport_offset, &new, sizeof(new));
  if (cut(frame, packet, mark, length)) count(PACKETS_ERRORS_CLEANED);
  return TO_KERNEL;
}

// For a rejection that the mark may have caused. One of a SYN would end the connection, so it is dropped. The
// SYN comes again unmarked, and any error about that one is passed on.
INLINE bool withholds(frame_t *frame, const struct work *work) {
  if (!raise_doubt(&work->other.flow, &work->packet.ip.src, type_and_code(&work->error)) ||
      !quotes_syn(frame, &work->other))
    return false;
  count(PACKETS_ERRORS_ABSORBED);
  return true;
}

// The tunnel may have taken the packet where its own route would not have.
INLINE enum arrival_verdict judge_unmarked_rejection(frame_t *frame, struct work *work) {
  if (quotes_tunnelled(frame, work)) return withholds(frame, work) ? DROP : GO_ON;
  acquit(&work->other.flow);
  return GO_ON;
}

// For one that `read_ipv4_error` has read, from the core.
SUBPROGRAM int receive_ipv4_error(frame_t *frame, struct work *work) {
  // No route to the network or the host, a closed port, and the three kinds of prohibition.
  enum { REJECTING_CODES = 1 << 0 | 1 << 1 | 1 << 3 | 1 << 9 | 1 << 10 | 1 << 13 };
  const struct config *config = active_config();
  if (!work || work->error.type != IPV4_UNREACHABLE || work->error.code > 15 ||
      !(REJECTING_CODES >> work->error.code & 1) || same_address(&work->packet.ip.src, &work->other.ip.dst) ||
      !has_route(config, &work->other.ip))
    return GO_ON;
  return judge_unmarked_rejection(frame, work);
}

// For an error of ICMPv6 that comes from the core.
SUBPROGRAM int receive_error(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !read_error(frame, work, 0)) return GO_ON;
  const struct packet *packet = &work->packet, *quote = &work->other;
  const struct icmp_header *error = &work->error;
  bool is_marked = quote->flags & HAS_DEX;
  if (is_marked && error->type == TOO_BIG) learn_path_mtu(&quote->ip.dst, bpf_ntohl(error->value));
  if (quotes_tunnel(quote) && (learn_of_tunnel(frame, work) || is_marked || !read_error(frame, work, 0)))
    return TO_KERNEL;
  if (!has_route(config, &quote->ip)) return GO_ON;
  if (!is_marked) return is_rejection(work) ? judge_unmarked_rejection(frame, work) : GO_ON;
  if (blames_header(error, quote)) {
    suspend(&quote->ip.dst, NULL, CAUSE_HEADER_REFUSED, &packet->ip.src, type_and_code(error));
  } else if (is_rejection(work) && error->code != NO_ROUTE_THERE && withholds(frame, work)) {
    return DROP;
  }
  return is_local(frame, work) ? unmark_error(frame, work) : GO_ON;
}
