// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A packet can pass the egress hook twice: through a VLAN and its parent, or on its way to a tunnel's end.
// The first pass leaves the node's token in the last two words that tc programs may use in `skb->cb`. The
// IPv6 layer clears the first of them whenever the packet is received or sent anew.
#pragma once

#include "base.h"

enum { TOKEN_WORD = 3, TOKEN_OFFSET_IN_CB = 8 + 4 * TOKEN_WORD, TOKEN_ROLE_MASK = 3 };

INLINE bool is_token(const struct config *config, __u32 first, __u32 second) {
  return ((__u64)first << 32 | (second & ~TOKEN_ROLE_MASK)) == config->token;
}

// The ingress hook runs twice for a moment, while it is moved in front of another program.
INLINE __u32 arrival_token(const struct config *config) {
  return ~config->token >> 32 | 1;
}
