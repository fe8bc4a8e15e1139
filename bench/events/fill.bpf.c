// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Fills a node's ring through the datapath's own event builder, far faster than packets could.
#include "../../bpf/lib/frame_skb.h"

#include "../../bpf/lib/event.h"

enum { NOT_RUN = 1 };

struct filling {
  frame_t *frame;
  __u32 flows;
  __u32 sent;
  struct packet packet;
};

static long emit(__u32 index, struct filling *filling) {
  struct packet *packet = &filling->packet;
  packet->time += 200;
  __u64 number = filling->sent + index, round = number / filling->flows;
  // Each round has every flow once, in an order of its own, so that no reader's cache can foresee the next.
  __u32 flow = number % filling->flows * (round * 79190 + 3) % filling->flows;
  packet->dex.sequence = round;
  packet->flow.src_port = packet->dex.flow_id = flow;
  packet->flow.src.low = bpf_cpu_to_be64(flow);
  report_dex(filling->frame, packet);
  return LOOP_ON;
}

// Emits as many events as the context's `mark` says, unless the ring is so full that even an onlooker
// makes room. `cb` has the number of flows, which is a power of ten, and of the events so far.
SEC("tc")
int fill(frame_t *frame) {
  void *ring = entry(&rings, bpf_get_smp_processor_id());
  if (!ring || bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA) > bpf_ringbuf_query(ring, BPF_RB_RING_SIZE) / 3 * 2)
    return NOT_RUN;
  struct filling filling = {
      .frame = frame,
      .flows = frame->cb[0],
      .sent = frame->cb[1],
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
