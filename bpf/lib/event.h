// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Builds events and puts them in this CPU's ring, under the rate limit of RFC 9326, 3.1.2.
#pragma once

#include "config.h"
#include "packet.h"
#ifdef HAS_QDISCS
#include "queue.h"
#endif

// A token bucket that holds one second's events, kept as the time at which it will be full again.
INLINE bool within_rate_limit(const struct config *config, struct cpu_state *cpu, __u64 now) {
  if (!config->lease_events) return true;
  __u32 credit = cpu->event_credit;
  if (credit && cpu->credit_generation == config->generation) {
    cpu->event_credit = credit - 1;
    return true;
  }
  __u64 due = read_once(shared_state.rate_limit_due);
  // Far ahead, the clock was set back. Racing here forgives a lease at most, and only under the limit.
  if (due < now || due > now + 3 * SECOND) shared_state.rate_limit_due = due = now;
  if (due + config->lease_ns > now + SECOND) return false;
  __sync_fetch_and_add(&shared_state.rate_limit_due, config->lease_ns);
  cpu->event_credit = config->lease_events - 1;
  cpu->credit_generation = config->generation;
  return true;
}

// Null, and counted, if the event is not to be.
INLINE void *reserve(const struct config *config, const struct packet *packet, __u32 size) {
  struct cpu_state *cpu = entry(&cpu_states, 0);
  if (!cpu) return NULL;
  if (!within_rate_limit(config, cpu, packet->time)) {
    count_on(cpu, EVENTS_RATE_LIMITED);
    return NULL;
  }
  void *ring = entry(&rings, bpf_get_smp_processor_id());
  struct event *event = ring ? bpf_ringbuf_reserve(ring, size, 0) : NULL;
  if (!event) {
    count_on(cpu, EVENTS_LOST);
    return NULL;
  }
  event->serial = count_on(cpu, EVENTS_EMITTED);
  return event;
}

// Readers poll: waking one costs several times what forwarding the packet does.
INLINE void submit(void *event) {
  bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

INLINE __u16 short_id(const struct config *config, __u32 ifindex) {
  const struct interface *interface = find_interface(config, ifindex);
  return interface ? interface->id : (__u16)UNAVAILABLE;
}

INLINE __u32 wide_id(const struct config *config, __u32 ifindex) {
  const struct interface *interface = find_interface(config, ifindex);
  return interface ? interface->id_wide : UNAVAILABLE;
}

INLINE void fill_event(struct event *event, const struct config *config, const struct packet *packet,
                       const struct dex *dex, __u8 kind, __u32 flags) {
  event->time = packet->time;
  event->trace_type = dex->trace_type;
  event->flow_id = dex->flow_id;
  event->sequence = dex->sequence;
  event->namespace_id = dex->namespace_id;
  event->kind = kind;
  event->role = packet->role;
  event->segments = packet->segments;
  event->protocol = packet->flow.protocol;
  event->hop_limit = packet->hop_limit;
  event->src = packet->flow.src;
  event->dst = packet->flow.dst;
  event->src_port = packet->flow.src_port;
  event->dst_port = packet->flow.dst_port;
  event->length = packet->length;
  flags |= EVENT_HAS_TRAILER | (packet->flags & HAS_PORTS ? EVENT_HAS_PORTS : 0);
  event->node_id = config->node_id | flags << 24;
  event->ingress_id = short_id(config, packet->ingress);
  event->egress_id = short_id(config, packet->egress);
}

INLINE struct event_trailer trailer_of(const struct packet *packet) {
  return (struct event_trailer){packet->ingress, packet->egress, packet->share};
}

enum { MAX_TRACE_LENGTH = 256, SMALL_SNAPSHOT = 128 };
enum { BARE_LONG_EVENT = sizeof(struct long_event) + sizeof(struct event_trailer) };

INLINE void fill_queue_depth(frame_t *frame, const struct packet *packet, struct long_event *event) {
  event->queue_depth = UNAVAILABLE;
#ifdef HAS_QDISCS
  if (!frame || !(event->event.trace_type & TRACE_QUEUE_DEPTH) || !packet->egress) return;
  struct net_device *device = frame_device(frame);
  if (packet->egress != frame->ifindex) device = find_device(device, packet->egress);
  if (device) read_queue_depth(device, packet->egress, &event->queue_depth);
#endif
}

INLINE void fill_tail(frame_t *frame, const struct packet *packet, struct long_event *event,
                      __u32 snapshot_index, __u32 snapshot_room) {
  __u64 snapshot_length = event->snapshot_length, trace_length = event->trace_length;
  const struct snapshot *snapshot = entry(&snapshots, snapshot_index);
  opaque(snapshot_length);
  if (!snapshot || snapshot_length > snapshot_room) return;
  bpf_probe_read_kernel(event->tail, snapshot_length, snapshot->data);
  trace_length = bounded(trace_length, MAX_TRACE_LENGTH);
  if (frame && trace_length)
    frame_load(frame, packet->trace_offset + 4, event->tail + snapshot_length, trace_length);
  struct event_trailer trailer = trailer_of(packet);
  bpf_probe_read_kernel(event->tail + snapshot_length + trace_length, sizeof(trailer), &trailer);
}

// Any event but a `dex` with short fields alone. `trace_length` is that of the option which a `trace` copies.
INLINE int emit_long(frame_t *frame, const struct packet *packet, const struct dex *dex, __u32 kind,
                     __u32 trace_length) {
  const struct config *config = active_config();
  const struct ioam_namespace *namespace = find_namespace(config, dex->namespace_id);
  if (!namespace) return 0;

  // The size of a reservation must be a constant.
  __u32 snapshot_length = dex->trace_type & TRACE_SNAPSHOT ? namespace->snapshot_length : 0;
  __u32 snapshot_room = snapshot_length <= SMALL_SNAPSHOT ? SMALL_SNAPSHOT : MAX_SCHEMA_BYTES;
  bool has_tail = snapshot_length || trace_length;
  __u32 size = BARE_LONG_EVENT + (has_tail ? snapshot_room + MAX_TRACE_LENGTH : 0);
  struct long_event *event = reserve(config, packet, size);
  if (!event) return 0;

  fill_event(&event->event, config, packet, dex, kind, namespace->timestamp_format | EVENT_LONG);
  event->transit_delay = packet->transit_delay;
  event->namespace_data = namespace->data;
  event->reason = packet->reason;
  event->node_id_wide = config->node_id_wide;
  event->namespace_data_wide = namespace->data_wide;
  event->ingress_id_wide = wide_id(config, packet->ingress);
  event->egress_id_wide = wide_id(config, packet->egress);
  event->schema_id = namespace->schema_id;
  event->snapshot_length = snapshot_length;
  event->trace_length = trace_length;
  fill_queue_depth(frame, packet, event);
  opaque(size);
  if (size == BARE_LONG_EVENT) {
    *(struct event_trailer *)event->tail = trailer_of(packet);
  } else if (size == BARE_LONG_EVENT + SMALL_SNAPSHOT + MAX_TRACE_LENGTH) {
    fill_tail(frame, packet, event, namespace->snapshot_index, SMALL_SNAPSHOT);
  } else if (size == BARE_LONG_EVENT + MAX_SCHEMA_BYTES + MAX_TRACE_LENGTH) {
    fill_tail(frame, packet, event, namespace->snapshot_index, MAX_SCHEMA_BYTES);
  }
  submit(event);
  return 0;
}

SUBPROGRAM int report_long(frame_t *frame, const struct packet *packet, const struct dex *dex, __u32 kind,
                           __u32 trace_length) {
  return frame && packet && dex ? emit_long(frame, packet, dex, kind, trace_length) : 0;
}

// `frame` is null for a packet that is gone.
INLINE int emit_dex(frame_t *frame, const struct packet *packet) {
  const struct config *config = active_config();
  if (unlikely(is_probe(&packet->dex))) return 0;
  const struct ioam_namespace *namespace = find_namespace(config, packet->dex.namespace_id);
  if (!namespace) {
    count(PACKETS_UNKNOWN_NAMESPACE);
    return 0;
  }
  if (packet->dex.trace_type & 0xffffff & ~TRACE_SHORT_FIELDS)
    return frame ? report_long(frame, packet, &packet->dex, KIND_DEX, 0)
                 : emit_long(NULL, packet, &packet->dex, KIND_DEX, 0);
  struct event *event = reserve(config, packet, sizeof(*event) + sizeof(struct event_trailer));
  if (!event) return 0;
  fill_event(event, config, packet, &packet->dex, KIND_DEX, namespace->timestamp_format);
  *(struct event_trailer *)(event + 1) = trailer_of(packet);
  submit(event);
  return 0;
}

SUBPROGRAM int report_dex(frame_t *frame, const struct packet *packet) {
  return frame && packet ? emit_dex(frame, packet) : 0;
}

SUBPROGRAM int report_trace(frame_t *frame, const struct packet *packet) {
  struct ioam_option option;
  if (!frame || !packet || frame_load(frame, packet->trace_offset, &option, IOAM_FIXED_LENGTH)) return 0;
  struct dex trace = {.trace_type = bpf_ntohl(option.trace_type) >> 8,
                      .namespace_id = bpf_ntohs(option.namespace_id)};
  return report_long(frame, packet, &trace, KIND_TRACE, option.length - 2);
}
