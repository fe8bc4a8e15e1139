/** The structures of bpf/lib/layout.h: each one's size, and the offsets of the fields used here. */
export const LAYOUT = {
  interface: { size: 16, ifindex: 0, id_wide: 4, id: 8, flags: 10 },
  ioam_namespace: {
    size: 32,
    id: 0,
    data: 4,
    data_wide: 8,
    schema_id: 16,
    snapshot_index: 20,
    snapshot_length: 24,
    timestamp_format: 28,
  },
  snapshot: { size: 1024 },
  export_target: { size: 24, address: 0, port: 16 },
  perfect_hash: { size: 8200, multiplier: 0, slots: 8 },
  config: {
    size: 29544,
    generation: 0,
    node_id: 4,
    node_id_wide: 8,
    token: 16,
    lease_events: 24,
    lease_ns: 28,
    range_count: 32,
    export_count: 36,
    times_all_arrivals: 40,
    net_cookie: 48,
    exports: 56,
    interface_hash: 824,
    interfaces: 9024,
    namespace_hash: 13120,
    default_namespace: 21320,
    namespaces: 21352,
  },
  range: { size: 24, start_high: 0, start_low: 8, route: 16 },
  route: {
    size: 128,
    next: 0,
    sample_k: 4,
    sample_n: 8,
    trace_type: 12,
    flow_id: 16,
    ifindex: 20,
    namespace_id: 24,
    src_port: 26,
    dst_port: 28,
    protocol: 30,
    flags: 31,
    mode: 32,
    ext_flags: 33,
    option_type: 34,
    from: 40,
    from_mask: 56,
    tunnel_src: 72,
    tunnel_dst: 88,
  },
  flow_key: {
    size: 40,
    src: 0,
    dst: 16,
    src_port: 32,
    dst_port: 34,
    protocol: 36,
    fixed_id: 37,
    namespace_id: 38,
  },
  flow: { size: 24, packets: 0, last_seen: 8, id: 16 },
  cpu_state: { size: 520, counters: 0 },
  shared_state: { size: 136, next_flow_id: 0 },
  ledger: { size: 16, exported: 0, dropped: 8 },
  document_chunk: { size: 16384 },
} as const;

/** The constants of that file, under their names there. */
export const CONSTANTS = {
  MAX_CPUS: 1024,
  MAX_RANGES: 32769,
  SLOT_BITS: 13,
  MAX_DOCUMENT_CHUNKS: 1024,
  INTERFACE_EDGE: 0x01,
  INTERFACE_RAW_IP: 0x02,
  INTERFACE_XDP: 0x04,
  INTERFACE_FORWARDS: 0x08,
  INTERFACE_VETH: 0x10,
  INTERFACE_VIRTUAL: 0x20,
  INTERFACE_QUEUE_PER_CPU: 0x40,
  INTERFACE_REHASHES: 0x80,
  ROUTE_HAS_SELECTORS: 0x01,
  ROUTE_HAS_PROTOCOL: 0x02,
  ROUTE_HAS_FLOW_ID: 0x04,
  REASON_TUNNEL_ECN: 0x7fff0001,
} as const;

/** `enum feature`. */
export const FEATURES = {
  'queue-depth': 0x001,
  'xdp-forwarding': 0x002,
  'neighbour-state': 0x004,
  'receive-batches': 0x008,
  'host-tunnels': 0x010,
  aggregates: 0x020,
  'hash-policy': 0x040,
  'route-serials': 0x080,
  'softirq-lock': 0x100,
} as const;

export type DatapathFeature = keyof typeof FEATURES;

/** `enum counter`, in its order. */
export const COUNTERS = {
  events: ['emitted', 'lost', 'rateLimited'],
  packets: [
    'marked',
    'stripped',
    'malformed',
    'unwrapped',
    'fromOutside',
    'blanked',
    'unknownNamespace',
    'strippedToFit',
    'tooBigSeen',
    'ecnMismatch',
    'droppedAtEdge',
    'droppedByEcn',
    'redirected',
  ],
  skipped: [
    'notSampled',
    'alreadyMarked',
    'control',
    'export',
    'noRoom',
    'malformed',
    'headers',
    'offload',
    'vlan',
    'noTunnelRoute',
    'flowTable',
    'resizeFailed',
  ],
} as const;

/** A map key or value of one 32-bit word. */
export function word(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32LE(value);
  return bytes;
}
