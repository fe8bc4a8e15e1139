// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Fills a node's ring through the datapath's own event builder, far faster than packets could.
#include "../../bpf/lib/frame_skb.h"

#include "../../bpf/lib/event.h"

enum { FLOWS = 1000, NOT_RUN = 1 };

struct filling {
  frame_t *frame;
  struct packet packet;
};

static long emit(__u32 index, struct filling *filling) {
  struct packet *packet = &filling->packet;
  packet->time += 200;
  packet->dex.sequence = index / FLOWS;
  packet->dex.flow_id = packet->flow.src_port = index % FLOWS;
  packet->flow.src.low = bpf_cpu_to_be64(index % FLOWS);
  report_dex(filling->frame, packet);
  return LOOP_ON;
}

// Emits as many events as the context's `mark` says, unless the ring is more than half full.
SEC("tc")
int fill(frame_t *frame) {
  void *ring = entry(&rings, bpf_get_smp_processor_id());
  if (!ring || bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA) > bpf_ringbuf_query(ring, BPF_RB_RING_SIZE) / 2)
    return NOT_RUN;
  struct filling filling = {
      .frame = frame,
      .packet = {.flow = {.src.high = 0xfd, .dst = {0x900fd, 1ull << 57}, .dst_port = 7000, .protocol = UDP},
                 .dex.trace_type = TRACE_SHORT_FIELDS | (EXT_FLOW_ID | EXT_SEQUENCE) << 24,
                 .flags = HAS_PORTS,
                 .length = 1500,
                 .time = bpf_ktime_get_tai_ns(),
                 .segments = 1,
                 .hop_limit = 63,
                 .role = ROLE_TRANSIT},
  };
  bpf_loop(frame->mark, emit, &filling, 0);
  return 0;
}
