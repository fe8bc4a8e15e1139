// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Why a packet was dropped. Where the kernel gives no reason, or a misleading one, the function that freed it
// and the state of its device tell.
#pragma once

#include "kernel.h"

// The values are placeholders: each kernel numbers its reasons anew.
enum skb_drop_reason {
  SKB_CONSUMED,
  SKB_DROP_REASON_NOT_SPECIFIED,
  SKB_DROP_REASON_PACKET_SOCK_ERROR,
  SKB_DROP_REASON_TC_INGRESS,
  SKB_DROP_REASON_TC_EGRESS,
  SKB_DROP_REASON_NETFILTER_DROP,
  SKB_DROP_REASON_XFRM_POLICY,
  SKB_DROP_REASON_IP_RPFILTER,
  SKB_DROP_REASON_IP_INADDRERRORS,
  SKB_DROP_REASON_IP_INNOROUTES,
  SKB_DROP_REASON_IP_NOPROTO,
  SKB_DROP_REASON_NEIGH_FAILED,
  SKB_DROP_REASON_NEIGH_QUEUEFULL,
  SKB_DROP_REASON_NEIGH_DEAD,
  SKB_DROP_REASON_NO_SOCKET,
  SKB_DROP_REASON_SOCKET_FILTER,
  SKB_DROP_REASON_SOCKET_RCVBUFF,
  SKB_DROP_REASON_SOCKET_BACKLOG,
  SKB_DROP_REASON_PROTO_MEM,
  SKB_DROP_REASON_UDP_CSUM,
  SKB_DROP_REASON_TCP_CSUM,
  SKB_DROP_REASON_QUEUE_PURGE,
  SKB_DROP_REASON_TCP_LISTEN_OVERFLOW,
};

#define is_reason(reason, name)                              \
  (bpf_core_enum_value_exists(enum skb_drop_reason, name) && \
   (reason) == bpf_core_enum_value(enum skb_drop_reason, name))
#define is_dropped_for(reason, name) is_reason(reason, SKB_DROP_REASON_##name)

// A packet socket frees its copies through the same tracepoint.
INLINE bool is_no_drop(__u32 reason) {
  return is_reason(reason, SKB_CONSUMED) || is_dropped_for(reason, PACKET_SOCK_ERROR);
}

// Such a packet had been routed, and was waiting for the address of its next hop.
SUBPROGRAM int is_for_want_of_neighbour(__u32 reason) {
  return reason == REASON_NEIGH_FAILED || is_dropped_for(reason, NEIGH_FAILED) ||
         is_dropped_for(reason, NEIGH_QUEUEFULL) || is_dropped_for(reason, NEIGH_DEAD);
}

// Of IPv4: its reverse path is another, or its interface does not forward.
SUBPROGRAM int may_be_for_way_in(__u32 reason) {
  return is_dropped_for(reason, IP_RPFILTER) || is_dropped_for(reason, IP_INADDRERRORS) ||
         is_dropped_for(reason, IP_INNOROUTES);
}

// For a packet addressed to this node. A socket also frees what it has no need of, such as a second copy.
SUBPROGRAM int is_refusal(__u32 reason) {
  return is_dropped_for(reason, NETFILTER_DROP) || is_dropped_for(reason, XFRM_POLICY) ||
         is_dropped_for(reason, IP_INNOROUTES) || is_dropped_for(reason, IP_NOPROTO) ||
         is_dropped_for(reason, IP_RPFILTER) || is_dropped_for(reason, NO_SOCKET) ||
         is_dropped_for(reason, SOCKET_FILTER) || is_dropped_for(reason, SOCKET_RCVBUFF) ||
         is_dropped_for(reason, SOCKET_BACKLOG) || is_dropped_for(reason, PROTO_MEM) ||
         is_dropped_for(reason, UDP_CSUM) || is_dropped_for(reason, TCP_CSUM) ||
         is_dropped_for(reason, TCP_LISTEN_OVERFLOW) || reason == REASON_BLACKHOLE_ROUTE ||
         is_for_want_of_neighbour(reason);
}

#define begins_with(name, start)                    \
  ({                                                \
    static const char wanted[] = start;             \
    !bpf_strncmp(name, sizeof(wanted) - 1, wanted); \
  })

// `location` is the address that the kernel freed the packet from, and `route_error` what its route gave.
SUBPROGRAM __u32 reason_by_place(__u32 reason, __u64 location, int route_error) {
  enum { BLACKHOLE_ERROR = 22 };
  static const char symbol[] = "%ps";
  char name[24] = {};
  if (!is_dropped_for(reason, NOT_SPECIFIED) && !is_dropped_for(reason, QUEUE_PURGE)) return reason;
  bpf_snprintf(name, sizeof(name), symbol, &location, sizeof(location));
  if (begins_with(name, "dst_discard")) return REASON_BLACKHOLE_ROUTE;
  if (begins_with(name, "ip_error") &&
      bpf_core_enum_value_exists(enum skb_drop_reason, SKB_DROP_REASON_IP_INNOROUTES))
    return route_error == BLACKHOLE_ERROR
               ? REASON_BLACKHOLE_ROUTE
               : bpf_core_enum_value(enum skb_drop_reason, SKB_DROP_REASON_IP_INNOROUTES);
  if (begins_with(name, "ndisc_error") || begins_with(name, "arp_error") || begins_with(name, "neigh_") ||
      begins_with(name, "__neigh_"))
    return REASON_NEIGH_FAILED;
  // The far end of a virtual link does what a card does to a frame that is too long for it.
  if (begins_with(name, "__dev_forward_skb") || begins_with(name, "veth_")) return REASON_LINK_REFUSED;
  return reason;
}

// A device without a carrier has a queue that takes nothing, and neighbours that never answer.
INLINE __u32 reason_on_way_out(__u32 reason, struct net_device *device) {
  enum { STARTED = 1 << 0, NO_CARRIER = 1 << 2 };
  if (!has_field(net_device, state) || !device || is_dropped_for(reason, NETFILTER_DROP) ||
      is_dropped_for(reason, TC_EGRESS))
    return reason;
  return (BPF_CORE_READ(device, state) & (STARTED | NO_CARRIER)) == STARTED ? reason : REASON_LINK_DOWN;
}
