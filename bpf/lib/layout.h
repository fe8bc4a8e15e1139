// SPDX-License-Identifier: MIT OR GPL-2.0-only
// All that user space shares, or that outlasts a release. test/node/layout.test.ts holds the TypeScript side
// to it.
#pragma once

#include <linux/types.h>

enum limit {
  MAX_CPUS = 1024,
  MAX_INTERFACES = 256,
  MAX_NAMESPACES = 256,
  MAX_SCHEMAS = 256,
  MAX_SCHEMA_BYTES = 1020,
  MAX_ROUTES = 16384,
  MAX_RANGES = 2 * MAX_ROUTES + 2,
  MAX_ROUTE_CHAIN = 32,
  FLOWS_IN_GROUP = 4096,
  MAX_EXPORTS = 32,
  MAX_PATH_MTUS = 4096,
  MAX_SUSPENSIONS = 4096,
  MAX_COUNTERS = 64,
  SLOT_BITS = 13,
  DOCUMENT_CHUNK_BYTES = 16384,
  MAX_DOCUMENT_CHUNKS = 1024,
};

// Counters outlive upgrades, so a new one goes at the end.
enum counter {
  EVENTS_EMITTED,
  EVENTS_LOST,
  EVENTS_RATE_LIMITED,
  PACKETS_MARKED,
  PACKETS_STRIPPED,
  PACKETS_MALFORMED,
  PACKETS_UNWRAPPED,
  PACKETS_FROM_OUTSIDE,
  PACKETS_BLANKED,
  PACKETS_UNKNOWN_NAMESPACE,
  PACKETS_STRIPPED_TO_FIT,
  PACKETS_TOO_BIG_SEEN,
  PACKETS_ECN_MISMATCH,
  PACKETS_DROPPED_AT_EDGE,
  PACKETS_DROPPED_BY_ECN,
  PACKETS_REDIRECTED,
  SKIPPED_NOT_SAMPLED,
  SKIPPED_ALREADY_MARKED,
  SKIPPED_CONTROL,
  SKIPPED_EXPORT,
  SKIPPED_NO_ROOM,
  SKIPPED_MALFORMED,
  SKIPPED_HEADERS,
  SKIPPED_OFFLOAD,
  SKIPPED_VLAN,
  SKIPPED_NO_TUNNEL_ROUTE,
  SKIPPED_FLOW_TABLE,
  SKIPPED_RESIZE_FAILED,
  SKIPPED_SUSPENDED,
  SKIPPED_RESENT,
  SKIPPED_LOOP,
  SKIPPED_FRAGMENT,
  PACKETS_ERRORS_CLEANED,
  PACKETS_ERRORS_ABSORBED,
  PACKETS_NOT_FOLLOWED,
  SKIPPED_LOW_TTL,
};

// What a kernel may lack, or have under another name. The programs do without it.
enum feature {
  FEATURE_QUEUE_DEPTH = 0x001,
  FEATURE_XDP_FORWARDING = 0x002,
  FEATURE_NEIGHBOUR_STATE = 0x004,
  FEATURE_RECEIVE_BATCHES = 0x008,
  FEATURE_HOST_TUNNELS = 0x010,
  FEATURE_AGGREGATES = 0x020,
  FEATURE_HASH_POLICY = 0x040,
  FEATURE_ROUTE_SERIALS = 0x080,
  FEATURE_SOFTIRQ_LOCK = 0x100,
  FEATURE_MULTIPATH_ROUTES = 0x200,
  FEATURE_ROUTE_MTUS = 0x400,
  FEATURE_BUFFER_ADDRESSES = 0x800,
  FEATURE_NETFILTER_HOOKS = 0x1000,
  FEATURE_IPV4_ADDRESSES = 0x2000,
};

// In network order. One of IPv4 is mapped, as ::ffff:a.b.c.d.
struct address {
  __u64 high;
  __u64 low;
};

enum interface_flag {
  INTERFACE_EDGE = 0x01,
  INTERFACE_RAW_IP = 0x02,
  INTERFACE_XDP = 0x04,
  INTERFACE_FORWARDS = 0x08,
  INTERFACE_VETH = 0x10,
  // Frames may come from a local sender that left their checksums to be filled in.
  INTERFACE_VIRTUAL = 0x20,
  // The driver may take redirects only from CPUs that have a queue of their own.
  INTERFACE_QUEUE_PER_CPU = 0x40,
  // In the core, the hash that a packet brings may be discarded.
  INTERFACE_REHASHES = 0x80,
  // What it sends leaves the node inside packets of the node's own.
  INTERFACE_OVERLAY = 0x100,
  // Its frames have passed the ingress hook of a device under it.
  INTERFACE_STACKED = 0x200,
};

struct interface {
  __u32 ifindex;
  __u32 id_wide;
  __u16 id;
  __u16 flags;
  __u32 unused;
};

struct ioam_namespace {
  __u32 id;
  __u32 data;
  __u64 data_wide;
  __u32 schema_id;
  __u32 snapshot_index;
  __u32 snapshot_length;
  __u32 timestamp_format;
};

struct snapshot {
  __u8 data[MAX_SCHEMA_BYTES];
  __u32 unused;
};

// Where IOAM exports go. The address :: stands for any.
struct export_target {
  struct address address;
  __u32 port;
  __u32 unused;
};

// A key's entry is the one that its low byte names, unless another key has taken that. Its slot leads there
// in any case. User space picks a multiplier under which no two share a slot.
struct perfect_hash {
  __u32 multiplier;
  __u32 unused;
  __u8 slots[1 << SLOT_BITS];
};

// There are two banks of this and of each table. A change fills the idle one and then flips `generation`.
struct config {
  __u32 generation;
  __u32 node_id;
  __u64 node_id_wide;
  // Left on a packet that the egress hook has dealt with.
  __u64 token;
  // A CPU takes `lease_events` from the rate limit at a time, worth `lease_ns`. 0 means no limit.
  __u32 lease_events;
  __u32 lease_ns;
  // Those of IPv6 come first, and there is one at least if the node has any route.
  __u16 range_count;
  __u16 ipv4_range_count;
  __u32 export_count;
  // A route asks for the transit delay, so packets need a time before they are marked.
  __u16 times_all_arrivals;
  __u16 has_tunnel_device;  // of the kind ip6tnl
  __u16 has_edge;
  __u16 has_overlay_in_core;
  // Of the node's network namespace.
  __u64 net_cookie;
  __u32 flow_groups;
  __u32 unused;
  struct export_target exports[MAX_EXPORTS];
  struct perfect_hash interface_hash;
  struct interface interfaces[MAX_INTERFACES];
  struct perfect_hash namespace_hash;
  // One more than the limit would let in, for namespace 0.
  struct ioam_namespace default_namespace;
  struct ioam_namespace namespaces[MAX_NAMESPACES];
};

struct configs {
  struct config banks[2];
};

// The routes' prefixes cut the address space into ranges, kept in order. Integers are in host order.
struct range {
  __u64 start_high;
  __u64 start_low;
  // The first route to try. Like `route.next`, it is a key of the routes map, or all ones for none.
  __u32 route;
  __u32 unused;
};

enum route_mode { MODE_INLINE, MODE_ENCAP, MODE_AUTO };

enum sampling { SAMPLE_FIRST, SAMPLE_RANDOM, SAMPLE_FLOWS };

enum route_flag {
  ROUTE_HAS_SELECTORS = 0x01,
  ROUTE_HAS_PROTOCOL = 0x02,
  ROUTE_HAS_FLOW_ID = 0x04,
};

struct route {
  __u32 next;
  __u32 sample_k;
  __u32 sample_n;
  __u32 trace_type;
  __u32 flow_id;
  __u32 ifindex;
  __u16 namespace_id;
  __u16 src_port;
  __u16 dst_port;
  __u8 protocol;
  __u8 flags;
  __u8 mode;
  __u8 ext_flags;
  __u8 option_type;
  __u8 sampling;
  __u8 unused[4];
  struct address from;
  struct address from_mask;
  struct address tunnel_src;
  struct address tunnel_dst;
  __u64 packets_seen;
  __u64 drops_seen;  // of packets that it would have marked
  __u64 unused_tail;
};

// Ports are in host order. A route with a fixed flow ID has one flow: the ID stands in `src.low`.
struct flow_key {
  struct address src;
  struct address dst;
  __u16 src_port;
  __u16 dst_port;
  __u8 protocol;
  __u8 fixed_id;
  __u16 namespace_id;
};

// A place's tag is 0 while it is free, and otherwise part of its flow's hash with these.
enum flow_bits { TAG_WRITING = 1, TAG_TAKEN = 2, PACKET_COUNT_BITS = 48 };

// In the first release's table, the parts of the hash are 0.
struct flow {
  // Its low half is the next sequence number, and above PACKET_COUNT_BITS is more of the hash.
  __u64 packets;
  __u64 last_seen;
  __u32 id;
  __u32 tag;
};

// The keys are only for listing the flows, and lie apart so that packets touch less memory.
struct flow_group {
  struct flow flows[FLOWS_IN_GROUP];
  struct flow_key keys[FLOWS_IN_GROUP];
};

struct path_mtu {
  __u64 expires;
  __u32 mtu;
  __u32 unused;
};

// Marking towards `dst`, inline if `tunnel_end` is ::. With :: as `dst`, all that goes into that tunnel,
// and with 0.0.0.0, all IPv4 that does.
struct suspension_key {
  struct address dst;
  struct address tunnel_end;
};

enum suspension_cause {
  CAUSE_HEADER_REFUSED,
  CAUSE_TUNNEL_REFUSED,
  CAUSE_REJECTED,
  CAUSE_RESENT,
  CAUSE_HANDSHAKES,
  CAUSE_LOOP,
  CAUSE_SILENT,
};

// The first lasts FIRST_SUSPENSION_SECONDS, and each of the next MAX_DOUBLINGS twice as long as the last.
enum back_off { FIRST_SUSPENSION_SECONDS = 5, MAX_DOUBLINGS = 6, SUSPENSION_MEMORY_SECONDS = 600 };

// Times are CLOCK_MONOTONIC.
struct suspension {
  __u64 since;
  __u64 until;
  // Up to here, a new one counts as a repeat.
  __u64 forgotten;
  // Who sent the ICMP error, or :: if none caused it.
  struct address reporter;
  __u32 times;
  __u8 cause;
  __u8 icmp_type;
  __u8 icmp_code;
  __u8 unused;
};

// Spares most packets a look-up: each word is the time up to which its table may hold something, or 0.
struct horizons {
  __u64 suspensions;
  __u64 doubts;
};

// A datagram of the node's own to this port of an address, with a `struct probe`, is sent there in a tunnel.
enum probe_kind {
  // With its addresses and ports swapped, so that it comes back once it is unwrapped.
  PROBE_RETURNS,
  // As it is, so that an end which does not forward answers "port unreachable".
  PROBE_ARRIVES,
  // A `struct ipv4_probe`. It goes like the first, but inside an IPv4 datagram that expires at the end. One
  // of
  // our nodes sends it back, and any other end answers with an error.
  PROBE_OF_IPV4,
};

enum probe_port { PROBE_PORT = 33434 };

struct probe {
  __u8 magic[8];  // "ioamctl?"
  __u8 kind;
  __u8 free[7];
};

// The socket that hears the error.
struct ipv4_probe {
  struct probe probe;
  __be32 src;
  __be32 dst;
  __be16 src_port;
  __u8 unused[6];
};

struct cpu_state {
  __u64 counters[MAX_COUNTERS];
  __u32 event_credit;
  __u32 credit_generation;
};

// What CPUs write in common. Each field has a cache line, since they are written at very different rates.
struct shared_state {
  __u32 next_flow_id;
  __u32 unused_a[15];
  __u64 rate_limit_due;
  __u64 unused_b[7];
  __u64 path_mtus_expire;
};

// User space's own record of what became of the events that it took from the rings.
struct ledger {
  __u64 exported;
  __u64 dropped;
};

struct document_chunk {
  __u8 text[DOCUMENT_CHUNK_BYTES];
};

enum event_kind { KIND_DEX, KIND_DROP, KIND_TRACE };
enum event_role { ROLE_ENCAP, ROLE_TRANSIT, ROLE_DECAP };

// The low two bits are the namespace's timestamp format.
enum event_flag { EVENT_HAS_PORTS = 0x04, EVENT_LONG = 0x08, EVENT_HAS_TRAILER = 0x10 };

// Beside the kernel's own drop reasons, or in the place of one that misleads.
enum own_reason {
  REASON_TUNNEL_ECN = 0x7fff0001,
  REASON_LINK_DOWN,
  REASON_LINK_REFUSED,
  REASON_BLACKHOLE_ROUTE,
  REASON_NEIGH_FAILED,
};

struct event {
  __u64 time;  // CLOCK_TAI
  __u32 serial;
  __u32 trace_type;  // with the extension flags in the top byte
  __u32 flow_id;
  __u32 sequence;
  __u16 namespace_id;
  __u8 kind;
  __u8 role;
  __u16 segments;
  __u8 protocol;
  __u8 hop_limit;
  struct address src;
  struct address dst;
  __u16 src_port;
  __u16 dst_port;
  __u32 length;
  __u32 node_id;  // with the event flags in the top byte
  __u16 ingress_id;
  __u16 egress_id;
};

// The share that a route marks. All zeros where the packet was marked by another node.
struct share {
  __u32 sample_k;
  __u32 sample_n;  // with the `enum sampling` in the top byte
};

// Follows the last byte that a record uses. The first release neither writes nor reads it.
struct event_trailer {
  __u32 ingress;  // an ifindex, or 0
  __u32 egress;
  struct share share;
};

struct long_event {
  struct event event;
  __u32 transit_delay;
  __u32 queue_depth;
  __u32 namespace_data;
  __u32 reason;
  __u64 node_id_wide;
  __u64 namespace_data_wide;
  __u32 ingress_id_wide;
  __u32 egress_id_wide;
  __u32 schema_id;
  __u16 snapshot_length;
  __u16 trace_length;
  __u8 tail[];
};
