// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds out whether a router rejected a packet for its mark. The error does not say: a firewall sends the
// same for a port that it keeps closed. So like packets go unmarked, until they are rejected too or plainly
// are not.
#pragma once

#include "suspension.h"

#define DOUBT_LIFETIME (10 * SECOND)
// The firewall may change, so the test is repeated.
#define ACQUITTAL_LIFETIME (10 * SECOND)
// Linux sends a host at least one error a second.
#define ERROR_WAIT (3 * SECOND / 2)

// IPv4's "host unreachable" may come from a route, but also three seconds later from a host that is down.
#define ARP_ERROR_WAIT (5 * SECOND)

enum { SPARED_TO_CONVICT = 3, HOST_UNREACHABLE = 3 | 1 << 8 };

// The lower port is the service's, whichever way the packet goes.
INLINE struct doubt_key doubt_key_of(const struct flow_key *flow) {
  return (struct doubt_key){flow->src, flow->dst,
                            flow->src_port < flow->dst_port ? flow->src_port : flow->dst_port,
                            flow->protocol};
}

// A router sends a host only so many errors. While other packets use them up, a missing one proves nothing.
INLINE struct doubt_key busy_key_of(const struct flow_key *flow) {
  return (struct doubt_key){.src = flow->src, .port = UNAVAILABLE};
}

SUBPROGRAM int note_rejection(const struct flow_key *flow) {
  if (!flow) return 0;
  struct doubt_key key = busy_key_of(flow);
  struct doubt busy = {.expires = bpf_ktime_get_coarse_ns() + ERROR_WAIT};
  return bpf_map_update_elem(&doubts, &key, &busy, BPF_ANY);
}

INLINE bool may_be_in_doubt(void) {
  return is_before_horizon(&horizons.doubts);
}

// For a marked packet that was rejected. False if unmarked ones are known to be rejected as well.
SUBPROGRAM int raise_doubt(const struct flow_key *flow, const struct address *reporter, __u32 error) {
  if (!flow || !reporter) return false;
  struct doubt_key key = doubt_key_of(flow);
  struct doubt *known = bpf_map_lookup_elem(&doubts, &key);
  __u64 now = bpf_ktime_get_coarse_ns();
  note_rejection(flow);
  if (known && now < known->expires && now < horizons.doubts) return !known->acquitted;
  struct doubt new = {.expires = now + DOUBT_LIFETIME, .reporter = *reporter, .error = error};
  bpf_map_update_elem(&doubts, &key, &new, BPF_ANY);
  raise_horizon(&horizons.doubts, new.expires);
  return true;
}

// For an unmarked packet that was rejected.
SUBPROGRAM int acquit(const struct flow_key *flow) {
  if (!flow || !is_before_horizon(&horizons.doubts)) return 0;
  note_rejection(flow);
  struct doubt_key key = doubt_key_of(flow);
  struct doubt *doubt = bpf_map_lookup_elem(&doubts, &key);
  if (!doubt || !doubt->spared || doubt->acquitted) return 0;
  doubt->acquitted = true;
  doubt->expires = bpf_ktime_get_coarse_ns() + ACQUITTAL_LIFETIME;
  raise_horizon(&horizons.doubts, doubt->expires);
  return 0;
}

// Whether the packet is to go unmarked, as a test.
SUBPROGRAM int is_spared(const struct flow_key *flow, const struct address *tunnel_end) {
  if (!flow) return false;
  struct doubt_key key = doubt_key_of(flow);
  struct doubt *doubt = bpf_map_lookup_elem(&doubts, &key);
  __u64 now = bpf_ktime_get_coarse_ns();
  if (!doubt || doubt->acquitted || now >= doubt->expires) return false;
  if (!doubt->spared++) doubt->first_spared = now;
  __u64 wait = doubt->error == HOST_UNREACHABLE ? ARP_ERROR_WAIT : ERROR_WAIT;
  if (doubt->spared < SPARED_TO_CONVICT || now - doubt->first_spared < wait) return true;
  key = busy_key_of(flow);
  const struct doubt *busy = bpf_map_lookup_elem(&doubts, &key);
  if (busy && now < busy->expires) return true;
  suspend(&flow->dst, tunnel_end, CAUSE_REJECTED, &doubt->reporter, doubt->error);
  doubt->expires = 0;
  return true;
}
