// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Decides which packets get marked: the route, what is never marked, and K of N.
#pragma once

#include "parse.h"

#define NO_ROUTE 0xffffffffu

enum { SEARCH_STEPS = 16, IPFIX_PORT = 4739, IPFIX_SECURE_PORT = 4740, IPFIX_VERSION = 10 };
enum { LEAST_TUNNELLED_TTL = 16 };

// The first route to try for a destination. A binary search, which beats the kernel's LPM trie at any size.
SUBPROGRAM __u32 first_route(__u64 high, __u64 low, __u32 first, __u32 count) {
#pragma nounroll
  for (int step = 0; step < SEARCH_STEPS && count > 1; step++) {
    __u32 half = count / 2;
    const struct range *middle = entry(&ranges, first + half);
    if (!middle) return NO_ROUTE;
    if (middle->start_high < high || (middle->start_high == high && middle->start_low <= low)) first += half;
    count -= half;
  }
  const struct range *found = entry(&ranges, first);
  return found ? found->route : NO_ROUTE;
}

INLINE bool selects(const struct route *route, const struct packet *packet) {
  const struct flow_key *flow = &packet->flow;
  if (route->ifindex && route->ifindex != packet->egress) return false;
  if (route->flags & ROUTE_HAS_PROTOCOL && route->protocol != flow->protocol) return false;
  if (route->src_port && route->src_port != flow->src_port) return false;
  if (route->dst_port && route->dst_port != flow->dst_port) return false;
  return (packet->ip.src.high & route->from_mask.high) == route->from.high &&
         (packet->ip.src.low & route->from_mask.low) == route->from.low;
}

SUBPROGRAM __u32 first_selecting(const struct packet *packet, __u32 key) {
  if (!packet) return NO_ROUTE;
#pragma nounroll
  for (int tries = 0; tries < MAX_ROUTE_CHAIN; tries++) {
    const struct route *route = entry(&routes, key);
    if (!route) break;
    if (selects(route, packet)) return key;
    key = route->next;
  }
  return NO_ROUTE;
}

INLINE __u32 first_route_to(const struct config *config, const struct ipv6_header *ip) {
  __u32 first = (config->generation & 1) * MAX_RANGES, count = config->range_count;
  if (is_ipv4(ip)) {
    first += count;
    count = config->ipv4_range_count;
  }
  return count ? first_route(bpf_be64_to_cpu(ip->dst.high), bpf_be64_to_cpu(ip->dst.low), first, count)
               : NO_ROUTE;
}

INLINE bool has_route(const struct config *config, const struct ipv6_header *ip) {
  return first_route_to(config, ip) != NO_ROUTE;
}

// The route that applies, from the first to try on.
INLINE __u32 selecting_route(const struct packet *packet, __u32 key) {
  const struct route *route = entry(&routes, key);
  return route && route->flags & ROUTE_HAS_SELECTORS ? first_selecting(packet, key) : key;
}

// Errors too: a marked "port unreachable" from a collector would cause the next export, and so on.
INLINE bool is_control_message(__u8 type) {
  return type < 128 || (type >= 130 && type <= 137) || (type >= 141 && type <= 143) ||
         (type >= 148 && type <= 153);
}

// Its errors, redirects and router discovery.
INLINE bool is_ipv4_control_message(__u8 type) {
  return (type >= 3 && type <= 5) || (type >= 9 && type <= 12);
}

INLINE bool is_control(const struct packet *packet) {
  bool has_type = is_icmp(packet) && !(packet->flags & LATER_FRAGMENT);
  if (is_ipv4(&packet->ip))
    return stays_on_link(&packet->ip.dst) || stays_on_link(&packet->ip.src) ||
           (has_type && is_ipv4_control_message(icmp_type(packet)));
  if (is_multicast_or_link_local(&packet->ip.dst) || is_multicast_or_link_local(&packet->ip.src)) return true;
  return has_type && is_control_message(icmp_type(packet));
}

// No router could tell its sender that it expired inside a tunnel, and traceroute goes by that.
INLINE bool has_low_ttl(const struct packet *packet) {
  return is_ipv4(&packet->ip) && packet->ip.hop_limit < LEAST_TUNNELLED_TTL;
}

// In both directions, or the collector's acknowledgements would cause exports.
SUBPROGRAM int is_known_export(const struct flow_key *flow) {
  const struct config *config = active_config();
  if (!flow) return false;
#pragma nounroll
  for (__u32 index = 0; index < MAX_EXPORTS && index < config->export_count; index++) {
    const struct export_target *target = &config->exports[index];
    if (target->port != flow->dst_port && target->port != flow->src_port) continue;
    if (!(target->address.high | target->address.low)) return true;
    if (same_address(&target->address, target->port == flow->dst_port ? &flow->dst : &flow->src)) return true;
  }
  return false;
}

// An IPFIX message starts with its version and its length, which over UDP is the datagram's.
INLINE bool looks_like_ipfix(frame_t *frame, const struct packet *packet) {
  __u32 offset = packet->transport_offset + 8;
  __u16 length = bpf_ntohs(packet->second_word & 0xffff) - 8;
  // One at a time, since the second often lies in a cache line that nothing else reads.
  __be16 version, stated;
  return frame_copy(frame, offset, &version) && version == bpf_htons(IPFIX_VERSION) &&
         frame_copy(frame, offset + 2, &stated) && stated == bpf_htons(length) &&
         offset + 4 <= packet->link_length + total_length(&packet->ip);
}

INLINE bool is_export(frame_t *frame, const struct config *config, const struct packet *packet) {
  const struct flow_key *flow = &packet->flow;
  if (!(packet->flags & HAS_PORTS)) return false;
  if (flow->dst_port == IPFIX_PORT || flow->dst_port == IPFIX_SECURE_PORT) return true;
  if (flow->src_port == IPFIX_PORT || flow->src_port == IPFIX_SECURE_PORT) return true;
  return (config->export_count && is_known_export(flow)) ||
         (flow->protocol == UDP && looks_like_ipfix(frame, packet));
}

INLINE bool takes_whole_flows(const struct route *route) {
  return route->sample_k == route->sample_n || route->sampling == SAMPLE_FLOWS;
}

// `number` counts the route's packets. Only SAMPLE_FIRST needs it.
INLINE bool is_in_share(const struct route *route, const struct packet *packet, __u64 number) {
  if (route->sample_k == route->sample_n) return true;
  if (route->sampling == SAMPLE_FIRST) return number % route->sample_n < route->sample_k;
  __u64 draw = route->sampling == SAMPLE_FLOWS ? flow_hash(&packet->flow, 0) >> 32 : bpf_get_prandom_u32();
  return draw * route->sample_n >> 32 < route->sample_k;
}

// Whether a packet is of a kind that is never marked. If so, it is counted.
INLINE bool is_exempt(frame_t *frame, const struct config *config, const struct packet *packet) {
  if (packet->flags & CARRIES_DEX) {
    count(SKIPPED_ALREADY_MARKED);
  } else if (is_control(packet)) {
    count(SKIPPED_CONTROL);
  } else if (is_export(frame, config, packet)) {
    count(SKIPPED_EXPORT);
  } else if (has_low_ttl(packet)) {
    count(SKIPPED_LOW_TTL);
  } else {
    return false;
  }
  return true;
}
