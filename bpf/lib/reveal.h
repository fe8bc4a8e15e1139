// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Frees a connection that a tunnel has wedged at a firewall which tracks connections.
//
// Such a firewall drops whatever acknowledges data that a tunnel hid from it. The sender then repeats only
// its oldest segment, which never shows the firewall how far either side has got. So two bare
// acknowledgements follow that segment, which the sender itself could have sent: one with its newest sequence
// number, and a keep-alive, which the peer answers with its own.
#pragma once

#include "ipv4_edit.h"
#include "tcp.h"

// The peer's data may be hidden too. Linux's firewall takes an acknowledgement that is up to 66,000 bytes
// old.
enum { TCP_CHECKSUM_OFFSET = 16, ACK_AGE = 60000 };

// Sends the segment on as a copy, and makes the frame the last of those. False if the frame is spoilt.
SUBPROGRAM int reveal_progress(frame_t *frame, struct work *work) {
  if (!work) return true;
  // Sending a copy runs the hook again, in the same `work`.
  struct ipv6_header ip = work->packet.ip;
  const struct segment segment = work->segment;
  __u32 link_length = work->packet.link_length;
  struct {
    struct tcp_header start;
    __u32 checksum_and_urgency;
  } tcp = {};
  __u32 offset = work->packet.transport_offset, checksum = offset + TCP_CHECKSUM_OFFSET;
  if (ip.next_header != TCP || frame_load(frame, offset, &tcp.start, sizeof(tcp.start)) ||
      bpf_clone_redirect(frame, frame->ifindex, 0) < 0)
    return true;
  if (bpf_skb_change_tail(frame, offset + sizeof(tcp), 0)) return false;
  tcp.start.sequence = bpf_htonl(segment.hidden_end);
  tcp.start.acknowledged = bpf_htonl(segment.acknowledged - ACK_AGE);
  tcp.start.words = sizeof(tcp) / 4 << 4;
  tcp.start.flags = TCP_ACK;
  ip.payload_length = bpf_htons(sizeof(tcp));
  __u32 header = bpf_csum_diff(NULL, 0, (void *)&tcp, sizeof(tcp), 0);
  // Mapping an IPv4 address does not change its sum.
  __u32 pseudo =
      bpf_csum_diff(NULL, 0, (void *)&ip.src, 2 * sizeof(struct address), bpf_htonl(sizeof(tcp) + TCP));
  bool has_length =
      is_ipv4(&ip) ? resize_ipv4(frame, link_length, offset - link_length + sizeof(tcp), offset - link_length)
                   : !frame_store(frame, link_length, &ip, IPV6_LENGTH);
  // The helper leaves the header's part to the card, if the card is to finish the checksum.
  if (!has_length || frame_store(frame, offset, &tcp, sizeof(tcp)) ||
      bpf_l4_csum_replace(frame, checksum, 0, pseudo, BPF_F_PSEUDO_HDR) ||
      bpf_l4_csum_replace(frame, checksum, 0, header, 0))
    return false;
  bpf_clone_redirect(frame, frame->ifindex, 0);

  __be32 keep_alive = bpf_htonl(segment.start - 1);
  return !frame_store(frame, offset + offsetof(struct tcp_header, sequence), &keep_alive,
                      sizeof(keep_alive)) &&
         !bpf_l4_csum_replace(frame, checksum, tcp.start.sequence, keep_alive, sizeof(keep_alive));
}
