// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Learns from the ICMP errors that marked packets cause, and keeps the mark out of what their senders are
// told.
//
// Anyone in the core can forge an error. All that it can bring about here is that packets go unmarked.
#pragma once

#include "doubt.h"
#include "ingress.h"
#include "ipv4_edit.h"
#include "loop.h"
#include "path_mtu.h"
#include "select.h"
#include "tcp.h"

enum { UNREACHABLE = 1, TOO_BIG = 2, TIME_EXCEEDED = 3, PARAMETER_PROBLEM = 4 };
enum {
  NO_ROUTE_THERE = 0,
  PROHIBITED = 1,
  PORT_UNREACHABLE = 4,
  SOURCE_REFUSED = 5,
  ROUTE_REJECTS = 6,
  HEADERS_TOO_LONG = 8
};
enum { IPV4_UNREACHABLE = 3, IPV4_TIME_EXCEEDED = 11 };
enum { IPV4_PORT_UNREACHABLE = 3, FRAGMENTATION_NEEDED = 4 };
enum { UNKNOWN_NEXT_HEADER = 1, NEXT_HEADER_OFFSET = 6, TCP_FLAGS_OFFSET = 13 };

// Fills in `work->error`, and `work->other` with the packet that is quoted `skipped` bytes into the quote.
SUBPROGRAM int read_error(frame_t *frame, struct work *work, __u32 skipped) {
  if (!work) return false;
  __u32 offset = work->packet.transport_offset;
  if (offset > MAX_HEADER_LENGTH || frame_load(frame, offset, &work->error, sizeof(work->error)))
    return false;
  offset += sizeof(work->error) + skipped;
  work->other = (struct packet){.link_length = offset};
  bool ipv4 = is_ipv4(&work->packet.ip);
  return (!ipv4 && parse_any(frame, &work->other)) ||
         ((ipv4 || skipped) && parse_ipv4(frame, &work->other, offset));
}

INLINE __u32 type_and_code(const struct icmp_header *error) {
  return error->type | error->code << 8;
}

// A quote that is cut short is not read as far as the packet inside.
INLINE bool quotes_tunnel(const struct packet *quote) {
  return quote->flags & TUNNELLED || is_tunnel_protocol(quote->flow.protocol);
}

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

// Each packet answers for one error, since an unmarked one may be just like it.
SUBPROGRAM int quotes_tunnelled(frame_t *frame, struct work *work) {
  if (!work) return false;
  take_print(frame, &work->other, work->secret);
  work->other.time = bpf_ktime_get_tai_ns();
  struct tunnelled *known = find_tunnelled(&work->other);
  if (known) known->print = ~known->print;
  return known != NULL;
}

INLINE bool quotes_syn(frame_t *frame, const struct packet *quote) {
  __u8 flags = 0;
  if (quote->flow.protocol == TCP) frame_load(frame, quote->transport_offset + TCP_FLAGS_OFFSET, &flags, 1);
  return flags & TCP_SYN;
}

INLINE __u32 sum_change(const void *old, __u32 old_length, const void *new, __u32 new_length, __u32 sum) {
  return bpf_csum_diff((void *)old, old_length, (void *)new, new_length, sum);
}

// For a message that has lost `removed` bytes, and whose words have changed by `sum` altogether.
INLINE __u16 mended_checksum(__u16 checksum, __u32 sum, __u32 removed) {
  return ~fold_checksum((__u64)sum + (__u16)~checksum + (__u16)~bpf_htons(removed));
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

// Turns an error about our tunnel into one about the packet inside, for that packet's sender (RFC 2473, 8.2).
SUBPROGRAM int relay_error(frame_t *frame, struct work *work, __u32 overhead) {
  if (!work || work->packet.ip.next_header != ICMPV6) return 0;
  struct packet *packet = &work->packet;
  struct marked_headers *outer = &work->headers;
  __u32 quote = packet->transport_offset + sizeof(work->error);
  *outer = (struct marked_headers){};
  if (load_available(frame, quote, quote + overhead, outer, sizeof(*outer)) != overhead ||
      frame_resize(frame, packet, -overhead, 0))
    return 0;
  const struct address *sender = &work->other.ip.src;
  __u32 sum = sum_change(outer, sizeof(*outer), NULL, 0, 0);
  sum = sum_change(&packet->ip.src, sizeof(*sender), sender, sizeof(*sender), sum);
  work->error.checksum = mended_checksum(work->error.checksum, sum, overhead);

  packet->ip.src = packet->ip.dst;
  packet->ip.dst = *sender;
  add_to_payload(&packet->ip, -overhead);
  frame_store(frame, packet->link_length, &packet->ip, IPV6_LENGTH);
  return frame_store(frame, packet->transport_offset, &work->error, sizeof(work->error));
}

// Likewise for IPv4, as "fragmentation needed". It comes from the packet's destination, since the kernel
// takes in nothing from an address of its own. A sender that allows fragments is told nothing.
SUBPROGRAM int relay_ipv4_error(frame_t *frame, struct work *work, __u32 overhead) {
  if (!work || work->packet.ip.next_header != ICMPV6) return 0;
  struct packet *packet = &work->packet;
  struct marked_headers *outer = &work->headers;
  __u32 quote = packet->transport_offset + sizeof(work->error), length = bpf_ntohs(packet->ip.payload_length);
  struct {
    struct ipv4_header ip;
    struct icmp_header icmp;
  } start = {};
  *outer = (struct marked_headers){};
  if (frame_load(frame, quote + overhead, &start.ip, sizeof(start.ip)) ||
      !(start.ip.fragment & bpf_htons(DONT_FRAGMENT)) ||
      load_available(frame, quote, quote + overhead, outer, sizeof(*outer)) != overhead)
    return 0;
  start.ip = (struct ipv4_header){.version_and_words = PLAIN_IPV4,
                                  .length = bpf_htons(IPV4_LENGTH + length - overhead),
                                  .ttl = TUNNEL_HOP_LIMIT,
                                  .protocol = ICMP,
                                  .src = unmapped(&work->other.ip.dst),
                                  .dst = unmapped(&work->other.ip.src)};
  sum_ipv4(&start.ip);
  start.icmp = (struct icmp_header){IPV4_UNREACHABLE, FRAGMENTATION_NEEDED, 0, work->error.value};
  // All that goes had the opposite sum of the quote that stays.
  __u32 sum = sum_change(NULL, 0, &packet->ip.src, 2 * sizeof(struct address), bpf_htonl(length + ICMPV6));
  sum = sum_change(NULL, 0, outer, sizeof(*outer), sum);
  start.icmp.checksum =
      fold_checksum(sum_change(&start.icmp, sizeof(start.icmp), &work->error, sizeof(work->error), sum));

  packet->flags |= USER_IPV4;
  if (frame_resize(frame, packet, -(overhead + IPV6_LENGTH - IPV4_LENGTH), RESIZE_TUNNEL)) return 0;
  return frame_store(frame, packet->link_length, &start, sizeof(start));
}

// The quote need not have the mark: an edge strips it, and so does a first release that is sent IPv4. False
// if the tunnel is then not known to be ours.
SUBPROGRAM int learn_of_tunnel(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !config || !config->range_count) return 0;
  struct packet *packet = &work->packet, *quote = &work->other;
  struct address end = quote->ip.dst;
  __u32 overhead = IPV6_LENGTH + quote->hop_by_hop_length;
  if (!same_address(&quote->ip.src, &packet->ip.dst)) return 0;
  bool is_marked = quote->flags & HAS_DEX;
  struct address all =
      quote->flags & USER_IPV4 || quote->flow.protocol == IPV4 ? mapped(0) : (struct address){};
  bool is_ours = is_local(frame, &packet->ip.dst), quotes_user = read_error(frame, work, overhead);
  if (!is_marked && !(quotes_user && quotes_tunnelled(frame, work))) return false;
  if (work->error.type != TOO_BIG) {
    if (is_ours || (quotes_user && has_route(config, &quote->ip)))
      suspend(&all, &end, CAUSE_TUNNEL_REFUSED, &packet->ip.src, type_and_code(&work->error));
    return true;
  }
  if (!is_marked) learn_path_mtu(&end, bpf_ntohl(work->error.value));
  // Such packets now go unmarked, so only one that is too big by itself is its sender's concern.
  if (!is_ours || !quotes_user || total_length(&quote->ip) <= bpf_ntohl(work->error.value) ||
      (is_marked && !quotes_tunnelled(frame, work)))
    return true;
  if (is_ipv4(&quote->ip)) {
    relay_ipv4_error(frame, work, overhead);
  } else {
    relay_error(frame, work, overhead);
  }
  return true;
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

// As `read_error`, but false if the packet is no error about one that could not be delivered.
INLINE bool read_ipv4_error(frame_t *frame, struct work *work) {
  const struct packet *packet = &work->packet;
  return is_icmp(packet) &&
         (icmp_type(packet) == IPV4_UNREACHABLE || icmp_type(packet) == IPV4_TIME_EXCEEDED) &&
         !(packet->flags & (FRAGMENTED | MALFORMED)) && read_error(frame, work, 0);
}

// For such an error from the core.
SUBPROGRAM int receive_ipv4_error(frame_t *frame, struct work *work) {
  // No route to the network or the host, a closed port, and the three kinds of prohibition.
  enum { REJECTING_CODES = 1 << 0 | 1 << 1 | 1 << 3 | 1 << 9 | 1 << 10 | 1 << 13 };
  const struct config *config = active_config();
  if (!work || !config || work->error.type != IPV4_UNREACHABLE || work->error.code > 15 ||
      !(REJECTING_CODES >> work->error.code & 1) || same_address(&work->packet.ip.src, &work->other.ip.dst) ||
      !has_route(config, &work->other.ip))
    return GO_ON;
  return judge_unmarked_rejection(frame, work);
}

// For an error of ICMPv6 that comes from the core.
SUBPROGRAM int receive_error(frame_t *frame, struct work *work) {
  const struct config *config = active_config();
  if (!work || !config || !read_error(frame, work, 0)) return GO_ON;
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
  return is_local(frame, &packet->ip.dst) ? unmark_error(frame, work) : GO_ON;
}
