// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The two ends of a rig.
#include "../../bpf/lib/base.h"

const volatile __u32 towards_router SEC(".rodata.given");

struct {
  __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
  __uint(max_entries, 1);
  __type(key, __u32);
  __type(value, __u64);
} received SEC(".maps");

// Turns what the packet socket sends into XDP frames, as a network card would deliver them.
SEC("xdp")
int feed(struct xdp_md *frame) {
  return bpf_redirect(towards_router, 0);
}

SEC("xdp")
int sink(struct xdp_md *frame) {
  __u32 key = 0;
  __u64 *count = bpf_map_lookup_elem(&received, &key);
  // The router's own few messages are multicast.
  __u8 *mac = (void *)(long)frame->data;
  if (count && mac + 1 <= (__u8 *)(long)frame->data_end && !(*mac & 1)) ++*count;
  return XDP_DROP;
}
