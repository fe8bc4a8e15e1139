// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Learns from Packet Too Big messages where a marked packet does not fit further on.
//
// Without this, a sender would shrink its packets to the narrow link, and marking would again make them too
// big for it, for ever.
#pragma once

#include "fib.h"
#include "parse.h"

enum { ICMP_PACKET_TOO_BIG = 2 };

// RFC 8201 suggests as much before a larger packet is tried again.
#define PATH_MTU_LIFETIME (600 * SECOND)

struct icmp_header {
  __u8 type;
  __u8 code;
  __u16 checksum;
  __be32 mtu;
};

struct too_big {
  struct icmp_header icmp;
  struct ipv6_header quoted;
  struct dex_header header;
};

INLINE bool is_too_big_message(const struct packet *packet) {
  return packet->flow.protocol == ICMPV6 && icmp_type(packet) == ICMP_PACKET_TOO_BIG;
}

// `mtu`, or less if less was learnt for the destination.
INLINE __u32 path_mtu(const struct address *dst, __u32 mtu, __u64 now) {
  struct shared_state *shared = entry(&shared_state, 0);
  if (likely(!shared || shared->path_mtus_expire < now)) return mtu;
  struct address key = *dst;
  struct path_mtu *learnt = bpf_map_lookup_elem(&path_mtus, &key);
  return learnt && learnt->expires > now && learnt->mtu < mtu ? learnt->mtu : mtu;
}

struct mtu_search {
  frame_t *frame;
  __u32 *narrowest;
};

static long try_interface(__u32 index, struct mtu_search *search) {
  const struct config *config = active_config();
  __u32 ifindex = config ? config->interfaces[(__u8)index].ifindex : 0;
  if (!ifindex) return LOOP_END;
  __u32 mtu = device_mtu(search->frame, ifindex);
  if (mtu && mtu < *search->narrowest) *search->narrowest = mtu;
  return LOOP_ON;
}

// The least MTU of the attached interfaces, as of this tick. It spares most packets a route look-up.
INLINE __u32 narrowest_mtu(frame_t *frame, const struct config *config, struct work *work) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!memory) return 0;
  __u64 stamp = bpf_jiffies64() + config->generation;
  if (unlikely(memory->narrowest_stamp != stamp)) {
    // Found apart and then published, since another hook may look meanwhile.
    struct mtu_search search = {frame, &work->narrowest_so_far};
    work->narrowest_so_far = UNAVAILABLE;
    bpf_loop(MAX_INTERFACES, try_interface, &search, 0);
    memory->narrowest_mtu = work->narrowest_so_far;
    memory->narrowest_stamp = stamp;
  }
  return memory->narrowest_mtu;
}

// Changes with the destination, and about every second.
INLINE __u32 route_stamp(const struct packet *packet, __u32 *slot) {
  __u64 hash = (packet->ip.dst.high * 0x9e3779b97f4a7c15 + packet->ip.dst.low) * 0x9e3779b97f4a7c15;
  hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
  *slot = hash / (-1ull / ROUTE_SLOTS + 1);
  return hash + (packet->time >> 30);
}

// A route may have an MTU of its own, below that of every interface. One that has not is spared the look-up.
INLINE void note_route_mtu(const struct packet *packet, __u32 mtu) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  __u32 slot;
  __u32 stamp = route_stamp(packet, &slot);
  if (memory) memory->routes_checked[slot] = mtu >= memory->narrowest_mtu ? stamp : 0;
}

INLINE bool may_not_fit(frame_t *frame, const struct config *config, struct work *work) {
  const struct packet *packet = &work->packet;
  if (packet->longest > path_mtu(&packet->ip.dst, narrowest_mtu(frame, config, work), packet->time))
    return true;
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  __u32 slot;
  __u32 stamp = route_stamp(packet, &slot);
  return memory && memory->routes_checked[slot] != stamp;
}

// Our option is the whole header, or else a block of 16 or 24 bytes at its end.
INLINE bool quotes_mark(frame_t *frame, const struct packet *packet, const struct too_big *message) {
  if (message->quoted.next_header != HOP_BY_HOP) return false;
  if (is_dex(&message->header.option)) return true;
  __u32 end = packet->transport_offset + offsetof(struct too_big, header) + (message->header.length + 1) * 8;
  struct ioam_option option;
  return (!frame_load(frame, end - 16, &option, 4) && is_dex(&option)) ||
         (!frame_load(frame, end - 24, &option, 4) && is_dex(&option));
}

SUBPROGRAM int learn_path_mtu(frame_t *frame, const struct packet *packet) {
  struct too_big message;
  struct shared_state *shared = entry(&shared_state, 0);
  if (!packet || !shared || frame_load(frame, packet->transport_offset, &message, sizeof(message)))
    return false;
  if (!quotes_mark(frame, packet, &message) || bpf_ntohl(message.icmp.mtu) < IPV6_MIN_MTU) return false;
  __u64 now = bpf_ktime_get_tai_ns();
  struct path_mtu learnt = {
      .expires = now + PATH_MTU_LIFETIME,
      .mtu = path_mtu(&message.quoted.dst, bpf_ntohl(message.icmp.mtu), now),
  };
  bpf_map_update_elem(&path_mtus, &message.quoted.dst, &learnt, BPF_ANY);
  shared->path_mtus_expire = learnt.expires;
  count(PACKETS_TOO_BIG_SEEN);
  return message.header.next_header == IPV6 && own_header_length(&message.header);
}

INLINE __u16 fold_checksum(__u64 sum) {
  sum = (sum & 0xffffffff) + (sum >> 32);
  sum = (sum & 0xffff) + (sum >> 16);
  sum = (sum & 0xffff) + (sum >> 16);
  return sum + (sum >> 16);
}

// Turns a message about our tunnel into one about the packet inside, for that packet's sender (RFC
// 2473, 8.2).
SUBPROGRAM int relay_too_big(frame_t *frame, struct packet *packet) {
  struct too_big old;
  struct address sender;
  if (!packet || packet->ip.next_header != ICMPV6 || packet->flags & MALFORMED) return 0;
  if (frame_load(frame, packet->transport_offset, &old, sizeof(old))) return 0;
  __u32 overhead = IPV6_LENGTH + own_header_length(&old.header), mtu = bpf_ntohl(old.icmp.mtu) - overhead;
  if (total_length(&packet->ip) < IPV6_LENGTH + sizeof(old.icmp) + overhead + IPV6_LENGTH) return 0;
  if (frame_load(frame, packet->transport_offset + sizeof(old.icmp) + overhead + 8, &sender, sizeof(sender)))
    return 0;
  if (!same_address(&old.quoted.src, &packet->ip.dst) || frame_resize(frame, packet, -overhead, 0)) return 0;

  // The old checksum is among the bytes that go, so what is left of the sum is the new one's complement.
  if (overhead == IPV6_LENGTH + dex_header_length(0))
    old.header.option.optional[0] = old.header.option.optional[1] = 0;
  struct icmp_header icmp = {.type = ICMP_PACKET_TOO_BIG,
                             .mtu = bpf_htonl(mtu > IPV6_MIN_MTU ? mtu : IPV6_MIN_MTU)};
  __u32 sum = bpf_csum_diff((void *)&old, sizeof(old), (void *)&icmp, sizeof(icmp), 0);
  sum = bpf_csum_diff((void *)&packet->ip.src, sizeof(sender), (void *)&sender, sizeof(sender), sum);
  icmp.checksum = ~fold_checksum((__u64)sum + (__u16)~bpf_htons(overhead));

  packet->ip.src = packet->ip.dst;
  packet->ip.dst = sender;
  add_to_payload(&packet->ip, -overhead);
  frame_store(frame, packet->link_length, &packet->ip, IPV6_LENGTH);
  frame_store(frame, packet->transport_offset, &icmp, sizeof(icmp));
  return 0;
}
