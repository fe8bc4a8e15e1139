// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads the start of what follows the IP headers.
#pragma once

#include "chain.h"

INLINE void read_ports(struct packet *packet, const struct transport *transport) {
  packet->flow.src_port = bpf_ntohs(transport->src_port);
  packet->flow.dst_port = bpf_ntohs(transport->dst_port);
  packet->second_word = transport->second_word;
}

INLINE bool is_icmp(const struct packet *packet) {
  return packet->flow.protocol == (packet->flags & USER_IPV4 ? ICMP : ICMPV6);
}

INLINE __u8 icmp_type(const struct packet *packet) {
  return packet->second_word & 0xff;
}

INLINE void read_transport(frame_t *frame, struct packet *packet, __u8 protocol, __u32 offset, __u32 end) {
  struct transport transport = {};
  packet->flow.protocol = protocol;
  packet->transport_offset = offset;
  if (packet->flags & LATER_FRAGMENT) return;
  __u32 loaded = load_available(frame, offset, end, &transport, sizeof(transport));
  if (is_icmp(packet)) packet->second_word = transport.src_port;  // its type and code
  if (loaded >= 4 && (is_tcp_or_udp(protocol) || protocol == SCTP || protocol == UDP_LITE)) {
    packet->flags |= HAS_PORTS;
    read_ports(packet, &transport);
  }
}
