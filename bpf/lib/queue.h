// SPDX-License-Identifier: MIT OR GPL-2.0-only
// How many packets wait to leave through a device.
#pragma once

#include "kernel.h"

enum { QDISC_MULTIQUEUE = 0x08, QDISC_COUNTS_PER_CPU = 0x20, FIFO_BANDS = 3, MAX_TX_QUEUES = 1024 };

INLINE __u32 ring_length(struct ptr_ring *ring) {
  int producer = BPF_CORE_READ(ring, producer), size = BPF_CORE_READ(ring, size);
  int length = producer - BPF_CORE_READ(ring, consumer_head);
  if (length) return length > 0 ? length : length + size;
  void *slot = NULL;
  bpf_probe_read_kernel(&slot, sizeof(slot), BPF_CORE_READ(ring, queue) + producer);
  return slot ? size : 0;
}

INLINE __u32 qdisc_length(struct Qdisc *qdisc) {
  if (!(kernel_read(qdisc, flags) & QDISC_COUNTS_PER_CPU)) return kernel_read(qdisc, q.qlen);
  // Only pfifo_fast keeps no total. Its private data is one ring for each band.
  void *bands = (void *)qdisc + kernel_offset(struct Qdisc, privdata);
  __u32 length = 0;
#pragma unroll
  for (int band = 0; band < FIFO_BANDS; band++)
    length += ring_length(bands + band * bpf_core_type_size(struct ptr_ring));
  return length;
}

struct queue_sum {
  void *queues;
  __u32 *length;
};

static long add_queue(__u32 index, struct queue_sum *sum) {
  __u64 position = index % MAX_TX_QUEUES;
  opaque(position);
  struct netdev_queue *queue =
      sum->queues + position % MAX_TX_QUEUES * bpf_core_type_size(struct netdev_queue);
  *sum->length += qdisc_length(BPF_CORE_READ(queue, qdisc));
  return LOOP_ON;
}

// The kernel picks a transmit queue only after the egress hook, so a device with several gives their sum.
INLINE void read_queue_depth(struct net_device *device, __u32 *depth) {
  struct Qdisc *root = kernel_read(device, qdisc);
  if (!(kernel_read(root, flags) & QDISC_MULTIQUEUE)) {
    *depth = qdisc_length(root);
    return;
  }
  struct queue_sum sum = {.queues = BPF_CORE_READ(device, _tx), .length = depth};
  *depth = 0;
  bpf_loop(kernel_read(device, real_num_tx_queues), add_queue, &sum, 0);
}
