// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Keeps a flow on one of several equal paths, whoever has hashed its packets.
//
// Under hash policy 1 the kernel picks the path by the hash that came with a packet, and computes its own
// only if none did. A card may give none for a marked packet, or that of its tunnel, and XDP's route look-up
// never sees one. So the kernel's own hash is the only one that all packets of a flow can share.
#pragma once

#include "fib.h"

enum { HASH_POLICY_PORTS = 1 };

INLINE bool trusts_given_hash(frame_t *frame) {
  if (!has_feature(FEATURE_HASH_POLICY)) return true;
  struct net *net = frame_net(frame);
  return kernel_read(net, ipv6.sysctl.multipath_hash_policy) == HASH_POLICY_PORTS;
}

// What comes in at an edge is never marked, so only XDP could route it otherwise than the kernel.
INLINE void forget_given_hash(frame_t *frame, const struct config *config, const struct interface *in) {
  if (!(in->flags & INTERFACE_FORWARDS) &&
      (in->flags & (INTERFACE_EDGE | INTERFACE_REHASHES)) != INTERFACE_REHASHES)
    return;
  if (frame->hash && frame->protocol == bpf_htons(ETHERTYPE_IPV6) && trusts_given_hash(frame) &&
      !has_moved_away(frame, config))
    bpf_set_hash_invalid(frame);
}
