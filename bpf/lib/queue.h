// SPDX-License-Identifier: MIT OR GPL-2.0-only
// How many packets wait to leave through a device.
#pragma once

#include "kernel.h"
#include "maps.h"

enum { QDISC_MULTIQUEUE = 0x08, QDISC_COUNTS_PER_CPU = 0x20, FIFO_BANDS = 3, MAX_TX_QUEUES = 1024 };

// A sum is reused for this many times as long as it took, which bounds its share of the CPU.
enum { SUM_REUSE_FACTOR = 32, MAX_SUM_AGE_NS = 1000000 };

INLINE __u32 ring_length(struct ptr_ring *ring) {
  int producer = kernel_read(ring, producer);
  int length = producer - kernel_read(ring, consumer_head);
  if (length) return length > 0 ? length : length + kernel_read(ring, size);
  // Empty or full. Any type that starts with a pointer will do to read the slot.
  __u64 offset = (__u32)producer * sizeof(void *);
  opaque(offset);
  struct hlist_head *slot = (void *)kernel_read(ring, queue) + offset;
  return kernel_read(slot, first) ? kernel_read(ring, size) : 0;
}

// As the kernel asks before it lets a packet past the queue. It spares reading the rings of an idle one.
INLINE bool has_backlog(struct Qdisc *qdisc) {
  return kernel_read(qdisc, state) & (1 << bpf_core_enum_value(enum qdisc_state_t, __QDISC_STATE_MISSED) |
                                      1 << bpf_core_enum_value(enum qdisc_state_t, __QDISC_STATE_DRAINING));
}

INLINE __u32 qdisc_length(struct Qdisc *qdisc) {
  if (!(kernel_read(qdisc, flags) & QDISC_COUNTS_PER_CPU)) return kernel_read(qdisc, q.qlen);
  if (!has_backlog(qdisc)) return 0;
  // Only pfifo_fast keeps no total. Its private data is one ring for each band.
  void *bands = (void *)qdisc + kernel_offset(struct Qdisc, privdata);
  __u32 length = 0;
#pragma unroll
  for (int band = 0; band < FIFO_BANDS; band++)
    length += ring_length(bands + band * bpf_core_type_size(struct ptr_ring));
  return length;
}

struct summing {
  void *queues;
  __u32 *length;
};

static long add_queue(__u32 index, struct summing *sum) {
  __u64 position = index % MAX_TX_QUEUES;
  opaque(position);
  struct netdev_queue *queue =
      sum->queues + position % MAX_TX_QUEUES * bpf_core_type_size(struct netdev_queue);
  *sum->length += qdisc_length(kernel_read(queue, qdisc));
  return LOOP_ON;
}

INLINE void sum_queues(struct net_device *device, __u32 ifindex, __u32 *depth) {
  struct cpu_memory *memory = entry(&cpu_memories, 0);
  if (!memory) return;
  struct queue_sum *kept = &memory->queue_sums[ifindex % QUEUE_SUM_SLOTS];
  __u64 start = bpf_ktime_get_ns();
  if (kept->ifindex == ifindex && start < kept->expires) {
    *depth = kept->depth;
    return;
  }
  struct summing sum = {.queues = BPF_CORE_READ(device, _tx), .length = depth};
  *depth = 0;
  bpf_loop(kernel_read(device, real_num_tx_queues), add_queue, &sum, 0);
  __u64 age = (bpf_ktime_get_ns() - start) * SUM_REUSE_FACTOR;
  *kept = (struct queue_sum){start + (age < MAX_SUM_AGE_NS ? age : MAX_SUM_AGE_NS), ifindex, *depth};
}

// The kernel picks a transmit queue only after the egress hook, so a device with several gives their sum.
INLINE void read_queue_depth(struct net_device *device, __u32 ifindex, __u32 *depth) {
  if (!has_feature(FEATURE_QUEUE_DEPTH)) return;
  struct Qdisc *root = kernel_read(device, qdisc);
  if (kernel_read(root, flags) & QDISC_MULTIQUEUE) {
    sum_queues(device, ifindex, depth);
  } else {
    *depth = qdisc_length(root);
  }
}
