/**
 * An event as the datapath writes it: `struct event` and `struct long_event` of bpf/lib/layout.h.
 * Offsets are in bytes and integers are little-endian. A field that is unavailable holds all ones.
 */
export const RECORD = {
  /** The ring reader turns the datapath's TAI nanoseconds into these two, in UTC. */
  seconds: 0,
  nanoseconds: 4,
  serial: 8,
  /** The trace type in the low three bytes. */
  traceType: 12,
  extFlags: 15,
  flowId: 16,
  sequence: 20,
  namespace: 24,
  kind: 26,
  role: 27,
  segments: 28,
  protocol: 30,
  hopLimit: 31,
  src: 32,
  dst: 48,
  srcPort: 64,
  dstPort: 66,
  length: 68,
  /** The node ID in the low three bytes, whatever the trace type asks for. */
  nodeId: 72,
  flags: 75,
  ingressId: 76,
  egressId: 78,

  // Only in a long record.
  transitDelay: 80,
  queueDepth: 84,
  namespaceData: 88,
  reason: 92,
  nodeIdWide: 96,
  namespaceDataWide: 104,
  ingressIdWide: 112,
  egressIdWide: 116,
  schemaId: 120,
  snapshotLength: 124,
  traceLength: 126,
  /** The snapshot's data, then the trace option from its Namespace-ID on. */
  tail: 128,
} as const;

export const RECORD_FLAGS = {
  /** A position in TIMESTAMP_FORMATS. */
  timestampFormat: 0x03,
  hasPorts: 0x04,
  /** Set for `drop` and `trace` events, and for trace types that ask for more than 0xf00000. */
  long: 0x08,
  /** Unset in events that the first release left waiting. */
  hasTrailer: 0x10,
} as const;

/** `struct event_trailer`, which follows the last byte that a record uses. */
export const TRAILER = {
  /** The kernel's interface indexes, or 0. */
  ingress: 0,
  egress: 4,
  /** K of N, where this node's route chose the packet, and otherwise 0. N takes three bytes. */
  sampleK: 8,
  sampleN: 12,
  /** A position in SAMPLINGS. */
  sampling: 15,
  size: 16,
} as const;
