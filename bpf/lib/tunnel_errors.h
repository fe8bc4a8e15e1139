// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Learns from the ICMPv6 errors about a tunnel's outer packet, and tells the sender what concerns it.
#pragma once

#include "path_mtu.h"
#include "quote.h"
#include "select.h"
#include "tunnel.h"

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
  if (!work || !config->range_count) return 0;
  struct packet *packet = &work->packet, *quote = &work->other;
  struct address *end = &work->quoted_tunnel.tunnel_end, *all = &work->quoted_tunnel.dst;
  *end = quote->ip.dst;
  __u32 overhead = IPV6_LENGTH + quote->hop_by_hop_length;
  if (!same_address(&quote->ip.src, &packet->ip.dst)) return 0;
  bool is_marked = quote->flags & HAS_DEX;
  *all = quote->flags & USER_IPV4 || quote->flow.protocol == IPV4 ? mapped(0) : (struct address){};
  bool is_ours = is_local(frame, work), quotes_user = read_error(frame, work, overhead);
  if (!is_marked && !(quotes_user && quotes_tunnelled(frame, work))) return false;
  if (work->error.type != TOO_BIG) {
    if (is_ours || (quotes_user && has_route(config, &quote->ip)))
      suspend(all, end, CAUSE_TUNNEL_REFUSED, &packet->ip.src, type_and_code(&work->error));
    return true;
  }
  if (!is_marked) learn_path_mtu(end, bpf_ntohl(work->error.value));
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
