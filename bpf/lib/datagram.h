// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Remembers whether a datagram's fragments are marked.
#pragma once

#include "config.h"

#define DATAGRAM_LIFETIME (2 * SECOND)
#define UNDECIDED 0xfffffffeu

INLINE struct datagram_key datagram_key_of(const struct packet *packet) {
  return (struct datagram_key){packet->ip.src, packet->ip.dst, packet->fragment_id, packet->ip.hop_limit};
}

// A route keeps its key only within one configuration.
INLINE __u32 configuration_stamp(void) {
  const struct config *config = active_config();
  return config->generation + config->token;
}

// The route that an earlier fragment was marked by, NO_ROUTE if it was not, or UNDECIDED.
SUBPROGRAM __u32 route_of_datagram(const struct packet *packet) {
  if (!packet) return UNDECIDED;
  struct datagram_key key = datagram_key_of(packet);
  const struct datagram *known = bpf_map_lookup_elem(&datagrams, &key);
  if (!known || known->stamp != configuration_stamp()) return UNDECIDED;
  return bpf_ktime_get_coarse_ns() < known->expires ? known->route : UNDECIDED;
}

SUBPROGRAM int decide_datagram(const struct packet *packet, __u32 route) {
  if (!packet) return 0;
  struct datagram_key key = datagram_key_of(packet);
  struct datagram decision = {bpf_ktime_get_coarse_ns() + DATAGRAM_LIFETIME, configuration_stamp(), route};
  return bpf_map_update_elem(&datagrams, &key, &decision, BPF_ANY);
}
