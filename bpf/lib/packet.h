// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The headers on the wire, and what we keep of a packet while it passes a hook.
#pragma once

#include "base.h"

enum { ETHERNET_LENGTH = 14, VLAN_LENGTH = 4, QINQ_LENGTH = ETHERNET_LENGTH + 2 * VLAN_LENGTH };
enum { ETHERTYPE_IPV4 = 0x0800, ETHERTYPE_IPV6 = 0x86dd, ETHERTYPE_VLAN = 0x8100, ETHERTYPE_QINQ = 0x88a8 };
enum { FAMILY_IPV6 = 10, IPV6_LENGTH = 40, IPV6_MIN_MTU = 1280, MAX_PAYLOAD = 65535, FRAGMENT_LENGTH = 8 };
enum { FAMILY_IPV4 = 2, IPV4_LENGTH = 20 };

// What comes before a mapped address, in the low word of a `struct address`.
#define IPV4_MAPPED 0xffff0000u

enum next_header {
  HOP_BY_HOP = 0,
  ICMP = 1,
  IPV4 = 4,
  TCP = 6,
  UDP = 17,
  IPV6 = 41,
  ROUTING = 43,
  FRAGMENT = 44,
  AUTHENTICATION = 51,
  ICMPV6 = 58,
  DESTINATION = 60,
  SCTP = 132,
  MOBILITY = 135,
  UDP_LITE = 136,
  HOST_IDENTITY = 139,
  SHIM6 = 140,
};

enum option_type {
  OPTION_PAD1 = 0x00,
  OPTION_PADN = 0x01,
  OPTION_ENCAP_LIMIT = 0x04,
  OPTION_IOAM = 0x11,
  OPTION_EXPERIMENT = 0x1e,    // RFC 4727; skipped by whoever does not know it
  OPTION_IOAM_MUTABLE = 0x31,  // with the bit for "may change"
};

enum { IOAM_PREALLOCATED_TRACE = 0, IOAM_DEX = 4 };
enum { EXT_FLOW_ID = 0x80, EXT_SEQUENCE = 0x40 };

enum trace_bit {
  TRACE_SHORT_FIELDS = 0xf00000,
  TRACE_TRANSIT_DELAY = 0x080000,
  TRACE_QUEUE_DEPTH = 0x020000,
  TRACE_SNAPSHOT = 0x000002,
};

enum ecn { NOT_ECT, ECT_1, ECT_0, CONGESTED };
enum { ECN_SHIFT = 20, LABEL_MASK = 0xfffff };

// ipv4.h fills one in for IPv4 too. That has the version 4, and the total length as its `payload_length`.
struct ipv6_header {
  __be32 flow_info;  // version, traffic class, flow label
  __be16 payload_length;
  __u8 next_header;
  __u8 hop_limit;
  struct address src;
  struct address dst;
};

// An IOAM option as far as DEX defines it. The trace options share its first three words, but for the flags.
struct ioam_option {
  __u8 type;
  __u8 length;
  __u8 reserved;
  __u8 ioam_type;
  __be16 namespace_id;
  __u8 flags;
  __u8 ext_flags;
  __be32 trace_type;  // in the top three bytes
  __be32 optional[2];
};

enum { IOAM_FIXED_LENGTH = 12 };

// The Hop-by-Hop header that we add: 16 bytes without optional fields, and otherwise 24.
struct dex_header {
  __u8 next_header;
  __u8 length;
  __be16 padding;
  struct ioam_option option;
};

#define PADDING_OF_2 bpf_htons(0x0100)
#define PADDING_OF_4 bpf_htonl(0x01020000)

// The start of a transport header.
struct transport {
  __be16 src_port;
  __be16 dst_port;
  __be32 second_word;
};

struct icmp_header {
  __u8 type;
  __u8 code;
  __u16 checksum;
  __be32 value;  // an MTU, or a pointer into the quote
};

enum packet_flag {
  HAS_IOAM = 1 << 0,     // of any type, in any options header
  CARRIES_DEX = 1 << 1,  // likewise, and perhaps cut short
  HAS_DEX = 1 << 2,      // `dex` is filled in
  HAS_TRACE = 1 << 3,
  ONLY_DEX = 1 << 4,  // the one extension header is a `struct dex_header`
  TUNNELLED = 1 << 5,
  HAS_PORTS = 1 << 6,
  FRAGMENTED = 1 << 7,
  LATER_FRAGMENT = 1 << 8,
  AUTHENTICATED = 1 << 9,
  SOURCE_ROUTED = 1 << 10,
  ENCAP_LIMITED = 1 << 11,
  CROWDED = 1 << 12,  // the Hop-by-Hop header cannot take another option
  JUMBO = 1 << 13,
  MALFORMED = 1 << 14,
  BAD_OPTION = 1 << 15,  // an IOAM option is shorter than it says
  HIDES_HEADERS = 1 << 16,
  UNREPORTED = 1 << 17,   // XDP has unwrapped it, and the event is still due
  FROM_TUNNEL = 1 << 18,  // unwrapped here
  DELIVERED = 1 << 19,    // to this node itself
  USER_IPV4 = 1 << 20,    // bare, or in our tunnel
  HAS_IPV4_OPTIONS = 1 << 21,
};

struct dex {
  __u32 trace_type;  // with the extension flags in the top byte
  __u32 flow_id;
  __u32 sequence;
  __u32 namespace_id;
};

// A probe of a tunnel's end asks for no data in this namespace.
enum { PROBE_NAMESPACE = 0xffff };

// Offsets count from the start of the frame.
struct packet {
  struct ipv6_header ip;  // the outermost
  struct flow_key flow;   // the user's packet
  struct dex dex;
  __u32 flags;
  __u32 length;  // of the user's packet
  __u32 second_word;
  __u32 transport_offset;
  __u16 link_length;
  __u16 hop_by_hop_length;
  __u16 inner_offset;
  __u16 trace_offset;
  __be32 fragment_id;
  __be16 fragment;  // its offset and flags

  // What this node has to say of it.
  __u64 time;
  __u64 print;  // by which it is known if it comes back from a tunnel
  __u32 transit_delay;
  __u32 ingress;
  __u32 egress;
  __u32 reason;
  __u16 segments;
  __u8 hop_limit;
  __u8 role;
  __u32 longest;  // segment, of a packet that arrives with IOAM
  struct share share;
};

// Where a packet goes from here.
struct next_hop {
  struct address via;
  __u8 macs[12];
  __u32 ifindex;
  __u32 mtu;
  __u32 rerouted;
};

struct marked_headers {
  struct ipv6_header ip;
  struct dex_header header;
};

// A next hop that XDP can redirect to, and all that the route look-up for it went by.
struct way {
  struct address src;
  struct address dst;
  __u64 transport;
  __be32 flow_info;
  __u32 ingress;  // 0 if there is no such way
  struct next_hop hop;
  __u64 edge;
};

enum { WAY_OF_PACKET, WAY_OF_TUNNEL };

// A next hop of XDP's.
struct kept_hop {
  __u64 print;  // of all that it is, or 0 if there is none
  __u32 time;   // when the kernel gave it
  __u32 mtu;
  __u8 macs[12];
  __u8 interface;  // its entry in the configuration
  __u8 unused[3];
};

// destination.h keeps these. A field is 0 until it is known.
struct destination {
  struct address address;
  __u32 serial;
  __u8 is_local;  // an `enum answer`
  __u8 paths;     // an `enum paths`
  __u16 was_routed;
  __u16 first_routes[2];  // for IPv6 and IPv4: a key of `routes`, plus 2
  __u32 found_wide;       // when its route was no narrower than every interface
  struct kept_hop hop;    // over a multipath route, only a salt as its print, and the time of that
};

// A TCP segment, or an aggregate of them.
struct segment {
  __u64 flow;
  __u64 time;
  __u32 start;
  __u32 length;  // in sequence numbers
  __u32 acknowledged;
  __be16 window;
  __u8 header_length;
  __u8 flags;
  __u32 hidden_end;  // for reveal.h
  __u32 must_reveal;
  __u32 is_new;      // it was read, and is not sent again
  __u32 is_watched;  // its flow was marked before
};

// All that a hook works on. It is too much for the stack, so work.h lends it out.
struct work {
  struct packet packet;
  struct packet other;  // the packet as it arrived, or the one that it quotes
  struct icmp_header error;
  struct segment segment;
  __u64 secret;  // goes into hashes, so that no sender can aim at another flow's entry
  __u64 buffer;
  __u64 sum;
  struct next_hop hop;
  struct next_hop marked_hop;
  struct marked_headers headers;
  struct way ways[2];
  struct suspension_key quoted_tunnel;
  struct destination unkept;
  __u64 batch;        // counts receive batches
  __u64 batch_stamp;  // the configuration and the interface that it began with
  __u64 paths_salt;   // a new one makes this CPU forget the paths of all flows
  __u32 batch_time;
  __u32 expects_mark;    // since XDP marked the last packet
  __u32 own_mac[2];      // of that interface, in the first six bytes
  __u32 hash_policy;     // an `enum hash_policy`
  __u32 routed_ingress;  // the kernel has routed a packet from there in this batch
  __u32 routing_serial;  // 0 until it is read for this packet, or under XDP for this batch
  __u32 narrowest_so_far;
  __u32 queue_depth;
  __u32 standing;
  __u32 tunnel_waits;  // for its next hop
  __u32 taken;
};

enum resize_flag {
  RESIZE_TUNNEL = 1,
  RESIZE_SMALLER_SEGMENTS = 2,
};

INLINE bool same_address(const struct address *a, const struct address *b) {
  return a->high == b->high && a->low == b->low;
}

INLINE bool is_multicast_or_link_local(const struct address *address) {
  return (address->high & 0xff) == 0xff || (address->high & 0xc0ff) == 0x80fe;
}

INLINE bool is_ioam(__u8 option_type) {
  return (option_type | 0x20) == OPTION_IOAM_MUTABLE;
}

INLINE bool is_tcp_or_udp(__u8 protocol) {
  return protocol == TCP || protocol == UDP;
}

INLINE bool is_ipv6(const struct ipv6_header *ip) {
  return (ip->flow_info & bpf_htonl(0xf0000000)) == bpf_htonl(0x60000000);
}

INLINE bool is_ipv4(const struct ipv6_header *ip) {
  return (ip->flow_info & bpf_htonl(0xf0000000)) == bpf_htonl(0x40000000);
}

// What names the user's packet in a tunnel's header.
INLINE __u8 tunnelled_protocol(const struct packet *packet) {
  return packet->flags & USER_IPV4 ? IPV4 : IPV6;
}

INLINE bool is_tunnel_protocol(__u8 protocol) {
  return protocol == IPV6 || protocol == IPV4;
}

INLINE enum ecn ecn_of(const struct ipv6_header *ip) {
  return bpf_ntohl(ip->flow_info) >> ECN_SHIFT & 3;
}

INLINE __be32 label_of(const struct ipv6_header *ip) {
  return ip->flow_info & bpf_htonl(LABEL_MASK);
}

INLINE bool is_probe(const struct dex *dex) {
  return !dex->trace_type && dex->namespace_id == PROBE_NAMESPACE;
}

INLINE __u16 fold_checksum(__u64 sum) {
  sum = (sum & 0xffffffff) + (sum >> 32);
  sum = (sum & 0xffff) + (sum >> 16);
  sum = (sum & 0xffff) + (sum >> 16);
  return sum + (sum >> 16);
}

// With no branch for the verifier to follow: of the two versions only 6 has this bit, and 32 + 8 is 40.
INLINE __u32 total_length(const struct ipv6_header *ip) {
  __u32 bit = ip->flow_info & bpf_htonl(0x20000000);
  return bit + bit / 4 + bpf_ntohs(ip->payload_length);
}

INLINE void add_to_payload(struct ipv6_header *ip, int bytes) {
  ip->payload_length = bpf_htons(bpf_ntohs(ip->payload_length) + bytes);
}

INLINE __u32 dex_header_length(__u8 ext_flags) {
  return ext_flags ? 24 : 16;
}

// What marking adds: a header of our own, or the option padded to a block at the end of the sender's header.
INLINE __u32 added_length(__u8 ext_flags, bool appended) {
  return appended && ext_flags != (EXT_FLOW_ID | EXT_SEQUENCE) ? 16 : dex_header_length(ext_flags);
}

INLINE __u64 address_hash(const struct address *address) {
  return mix(mix(address->high) + address->low);
}

INLINE __u64 flow_hash(const struct flow_key *flow, __u64 seed) {
  const __u64 odd = 0x9e3779b97f4a7c15;
  __u64 hash = (seed ^ flow->src.high ^ flow->src_port ^ (__u64)flow->dst_port << 16) * odd + flow->src.low;
  hash = ((hash ^ hash >> 32) * odd + flow->dst.high) ^ flow->protocol;
  hash = (hash ^ hash >> 32) * odd + flow->dst.low;
  hash = (hash ^ hash >> 32) * odd;
  return hash ^ hash >> 32;
}

// For choosing a path. Later fragments have no ports, and must stay with the first.
INLINE __u64 path_hash(const struct packet *packet, __u64 seed) {
  struct flow_key flow = packet->flow;
  if (packet->flags & FRAGMENTED) flow.src_port = flow.dst_port = 0;
  return flow_hash(&flow, seed);
}
