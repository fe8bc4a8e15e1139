/** The datapath knows kinds and roles by their position in these lists. */
export const EVENT_KINDS = ['dex', 'drop', 'trace'] as const;
export const ROLES = ['encap', 'transit', 'decap'] as const;

/** `dex`: a marked packet passed. `drop`: the node dropped one. `trace`: a pre-allocated trace ended here. */
export type EventKind = (typeof EVENT_KINDS)[number];

/** `encap` marked the packet, `transit` forwarded it, and `decap` stripped, unwrapped or received it. */
export type Role = (typeof ROLES)[number];

/** The user's packet: the inner one in a tunnel. */
export interface PacketSummary {
  src: string;
  dst: string;
  /** The protocol after all extension headers. */
  protocol: number;
  /** Absent where the protocol or the fragment has no ports. */
  srcPort?: number;
  dstPort?: number;
  /** Bytes from the IP header on, without what marking added. */
  length: number;
}

/** The RFC 9197 fields of one node. A field not asked for is absent; one that is unavailable is `null`. */
export interface NodeData {
  /** The hop limit as the packet leaves the node; the outer one in a tunnel. */
  hopLimit?: number | null;
  nodeId?: number | null;
  ingressId?: number | null;
  egressId?: number | null;
  /** In the namespace's timestamp format. */
  timestampSeconds?: number | null;
  timestampFraction?: number | null;
  /** Nanoseconds from the ingress hook to the egress hook; 0x80000000 if more than 31 bits hold. */
  transitDelay?: number | null;
  namespaceData?: number | null;
  /** Packets waiting in the egress interface's queues. */
  queueDepth?: number | null;
  nodeIdWide?: bigint | null;
  ingressIdWide?: number | null;
  egressIdWide?: number | null;
  namespaceDataWide?: bigint | null;
  bufferOccupancy?: number | null;
  /** The namespace's schema; `data` is hex, padded with zeros to whole 4-byte words. */
  snapshot?: { schemaId: number; data: string } | null;
}

/** What one node saw of one packet. */
export interface IoamEvent {
  kind: EventKind;
  role: Role;
  /** When the node received the packet: UTC, with nine decimals. */
  time: string;
  namespace: number;
  /** Six hex digits, such as `0xf00000`. */
  traceType: string;
  /** Absent unless the packet's extension flags carry it. */
  flowId?: number;
  sequence?: number;
  /** How many packets on the wire the event stands for: more than 1 for a GSO or GRO aggregate. */
  segments: number;
  packet: PacketSummary;
  data: NodeData;
  /** `drop` only: the kernel's name for the cause, such as `NETFILTER_DROP`. */
  reason?: string;
  /** `trace` only: what each node wrote, in the order of the path. */
  hops?: NodeData[];
}

/** RFC 9197 spells "unavailable" as all ones, which each caller passes for its field's width. */
export function available<T extends number | bigint>(value: T, allOnes: T): T | null {
  return value === allOnes ? null : value;
}

export const ONES_16 = 0xffff;
export const ONES_24 = 0xffffff;
export const ONES_32 = 0xffffffff;
export const ONES_56 = 0xff_ffff_ffff_ffffn;
export const ONES_64 = 0xffff_ffff_ffff_ffffn;
