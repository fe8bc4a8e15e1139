// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Puts the agent's probes into a tunnel, and returns those of other nodes. They cause no event.
#pragma once

#include "mark.h"

// "ioamctl?"
#define PROBE_MAGIC bpf_cpu_to_be64(0x696f616d63746c3f)

enum { PROBE_LENGTH = IPV6_LENGTH + UDP_LENGTH + sizeof(struct probe) };

INLINE bool may_be_probe(const struct packet *packet) {
  return !packet->ingress && packet->flow.dst_port == PROBE_PORT && packet->flow.protocol == UDP &&
         packet->length == PROBE_LENGTH && packet->ip.next_header == UDP && is_ipv6(&packet->ip);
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
  __u32 added = IPV6_LENGTH + dex_header_length(0);
  if (packet->link_length > ETHERNET_LENGTH || frame_resize(frame, packet, added, RESIZE_TUNNEL)) return true;

  *headers = (struct marked_headers){.ip = packet->ip};
  // One dead path of several is not the end's silence.
  headers->ip.flow_info = bpf_htonl(0x60000000 | (bpf_get_prandom_u32() & LABEL_MASK));
  headers->ip.next_header = IPV6;
  headers->ip.hop_limit = TUNNEL_HOP_LIMIT;
  add_to_payload(&headers->ip, added);
  build_option(&headers->header.option, OPTION_IOAM, &(struct dex){.namespace_id = PROBE_NAMESPACE});
  write_new_header(frame, packet, headers);
  if (payload.probe.kind != PROBE_RETURNS) return true;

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
  if (!packet) return false;
  const struct flow_key *flow = &packet->flow;
  bool returns = same_address(&flow->src, &packet->ip.dst) && same_address(&flow->dst, &packet->ip.src) &&
                 flow->protocol == UDP && flow->src_port == PROBE_PORT && packet->length == PROBE_LENGTH;
  if (unwrap(frame, packet) != UNWRAPPED || !returns) return false;
  __u8 macs[12] = {};
  return !packet->link_length ||
         (!frame_load(frame, 0, macs, sizeof(macs)) && !bpf_skb_store_bytes(frame, 0, macs + 6, 6, 0) &&
          !bpf_skb_store_bytes(frame, 6, macs, 6, 0));
}
