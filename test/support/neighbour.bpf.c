// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Someone else's programs. They count the frames that they see, and let each pass.
#include <linux/pkt_cls.h>

#include "../../bpf/lib/base.h"

struct {
  __uint(type, BPF_MAP_TYPE_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u32);
} seen SEC(".maps");

INLINE int counted(int verdict) {
  __u32 key = 0, *count = bpf_map_lookup_elem(&seen, &key);
  if (count) __sync_fetch_and_add(count, 1);
  return verdict;
}

// This verdict ends the chain, so ours must come before it.
SEC("tc")
int their_tc(struct __sk_buff *frame) {
  return counted(TC_ACT_OK);
}

SEC("tc")
int their_onlooker(struct __sk_buff *frame) {
  return counted(TC_ACT_UNSPEC);
}

SEC("xdp")
int their_xdp(struct xdp_md *frame) {
  return counted(XDP_PASS);
}
