// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Puts the agent's probes into a tunnel, and returns those of other nodes. They cause no event.
#pragma once

#include "mark.h"
#include "quote.h"

// "ioamctl?"
#define PROBE_MAGIC bpf_cpu_to_be64(0x696f616d63746c3f)
// 192.0.0.8, for a node without an IPv4 address (RFC 7600).
#define DUMMY_ADDRESS bpf_htonl(0xc0000008)

// What goes around a probe of IPv4.
struct carrier {
  struct ipv4_header ip;
  __be16 src_port;
  __be16 dst_port;
  __be16 length;
  __u16 checksum;
};

enum {
  PROBE_HEADERS = IPV6_LENGTH + UDP_LENGTH,
  PROBE_LENGTH = PROBE_HEADERS + sizeof(struct probe),
  IPV4_PROBE_LENGTH = PROBE_HEADERS + sizeof(struct ipv4_probe),
  CARRIED_LENGTH = sizeof(struct carrier) + IPV4_PROBE_LENGTH,
};

INLINE bool has_probe_length(const struct ipv6_header *ip) {
  return is_ipv6(ip) && ip->next_header == UDP &&
         (total_length(ip) == PROBE_LENGTH || total_length(ip) == IPV4_PROBE_LENGTH);
}

INLINE bool may_be_probe(const struct packet *packet) {
  return !packet->ingress && packet->flow.dst_port == PROBE_PORT && has_probe_length(&packet->ip);
}

INLINE bool is_carrier(const struct packet *packet) {
  return packet->flow.protocol == UDP && packet->flow.dst_port == PROBE_PORT &&
         packet->length == CARRIED_LENGTH;
}

// Any user of the node can send a probe, but not under another's address.
SUBPROGRAM int write_carrier(frame_t *frame, __u32 offset) {
  struct ipv4_probe probe = {};
  if (frame_load(frame, offset + sizeof(struct carrier) + PROBE_HEADERS, &probe, sizeof(probe))) return 0;
  struct address src = mapped(probe.src);
  struct carrier carrier = {{.version_and_words = PLAIN_IPV4,
                             .length = bpf_htons(CARRIED_LENGTH),
                             .ttl = 1,
                             .protocol = UDP,
                             .src = is_local_ipv4(frame, &src) ? probe.src : DUMMY_ADDRESS,
                             .dst = probe.dst},
                            probe.src_port,
                            bpf_htons(PROBE_PORT),
                            bpf_htons(CARRIED_LENGTH - IPV4_LENGTH),
                            0};
  sum_ipv4(&carrier.ip);
  return frame_store(frame, offset, &carrier, sizeof(carrier));
}

// False if it is no probe. Its own route is that of the tunnel.
SUBPROGRAM int wrap_probe(frame_t *frame, struct work *work) {
  union {
    struct probe probe;
    __u64 magic;
  } payload = {};
  if (!work) return false;
  struct packet *packet = &work->packet;
  struct marked_headers *headers = &work->headers;
  if (frame_load(frame, packet->transport_offset + UDP_LENGTH, &payload, sizeof(payload)) ||
      payload.magic != PROBE_MAGIC)
    return false;
  bool of_ipv4 = payload.probe.kind == PROBE_OF_IPV4;
  if (of_ipv4 != (packet->length == IPV4_PROBE_LENGTH)) return false;
  __u32 outer = IPV6_LENGTH + dex_header_length(0), added = outer + (of_ipv4 ? sizeof(struct carrier) : 0);
  if (packet->link_length > ETHERNET_LENGTH || frame_resize(frame, packet, added, RESIZE_TUNNEL)) return true;

  *headers = (struct marked_headers){.ip = packet->ip};
  // One dead path of several is not the end's silence.
  headers->ip.flow_info = bpf_htonl(0x60000000 | (bpf_get_prandom_u32() & LABEL_MASK));
  headers->ip.next_header = of_ipv4 ? IPV4 : IPV6;
  headers->ip.hop_limit = TUNNEL_HOP_LIMIT;
  add_to_payload(&headers->ip, added);
  build_option(&headers->header.option, OPTION_IOAM, &(struct dex){.namespace_id = PROBE_NAMESPACE});
  write_new_header(frame, packet, headers);
  if (of_ipv4) {
    write_carrier(frame, packet->link_length + outer);
  } else if (payload.probe.kind != PROBE_RETURNS) {
    return true;
  }

  // The checksum holds for either direction.
  __be16 ports[] = {bpf_htons(packet->flow.dst_port), bpf_htons(packet->flow.src_port)};
  packet->ip.src = headers->ip.dst;
  packet->ip.dst = headers->ip.src;
  frame_store(frame, packet->link_length + added, &packet->ip, IPV6_LENGTH);
  frame_store(frame, packet->transport_offset + added, ports, sizeof(ports));
  return true;
}

// Unwraps a probe, and says whether to send it back the way it came. No firewall here then has a say in that.
SUBPROGRAM int unwrap_probe(frame_t *frame, struct packet *packet) {
  struct {
    struct ipv6_header ip;
    struct transport transport;
  } inner = {};
  if (!packet) return false;
  if (packet->flags & USER_IPV4) {
    if (!is_carrier(packet)) return false;
    packet->inner_offset += sizeof(struct carrier);
    packet->flags &= ~USER_IPV4;
  }
  bool returns = !frame_load(frame, packet->inner_offset, &inner, sizeof(inner)) &&
                 same_address(&inner.ip.src, &packet->ip.dst) &&
                 same_address(&inner.ip.dst, &packet->ip.src) && has_probe_length(&inner.ip) &&
                 inner.transport.src_port == bpf_htons(PROBE_PORT);
  if (unwrap(frame, packet) != UNWRAPPED || !returns) return false;
  __u8 macs[12] = {};
  return !packet->link_length ||
         (!frame_load(frame, 0, macs, sizeof(macs)) && !bpf_skb_store_bytes(frame, 0, macs + 6, 6, 0) &&
          !bpf_skb_store_bytes(frame, 6, macs, 6, 0));
}

// A UDP socket hears of few errors, so whichever one quotes a probe becomes "port unreachable". False if the
// error that `read_error` has read quotes none.
SUBPROGRAM int answer_probe(frame_t *frame, struct work *work) {
  __u64 magic = 0;
  if (!work || !is_carrier(&work->other) ||
      frame_load(frame, work->other.transport_offset + UDP_LENGTH + PROBE_HEADERS, &magic, sizeof(magic)) ||
      magic != PROBE_MAGIC)
    return false;
  struct icmp_header answer = {IPV4_UNREACHABLE, IPV4_PORT_UNREACHABLE, work->error.checksum,
                               work->error.value};
  answer.checksum = mended_checksum(answer.checksum, sum_change(&work->error, 4, &answer, 4, 0), 0);
  frame_store(frame, work->packet.transport_offset, &answer, sizeof(answer));
  return true;
}
