import type { Role } from './event';

/** What one node saw of one flow in one interval. docs/summaries.md says how each figure is found. */
export interface FlowSummary {
  namespace: number;
  /** Absent unless the packets carry one. */
  flowId?: number;
  src: string;
  dst: string;
  protocol: number;
  /** Absent where the protocol or the fragment has no ports. */
  srcPort?: number;
  dstPort?: number;
  /** Packets on the wire that reached the node, the dropped ones among them. */
  packets: number;
  /** Their bytes from the IP header on, without what marking added. */
  bytes: number;
  /** Sequence numbers that never reached the node. */
  missing: number;
  /** Sequence numbers that arrived after a higher one. */
  reordered: number;
  /** Packets that this node dropped. */
  dropped: number;
  /** Sequence numbers that were not seen, but may have arrived or may belong elsewhere. They are no sign of loss. */
  uncertain: number;
  role: Role;
  /** `dropped` by the kernel's reason, the most frequent first. Absent if there are none. */
  dropReasons?: Record<string, number>;
  /** Like the next, absent unless the trace type asks for it and the node could tell. */
  transitDelayNs?: { min: number; mean: number; max: number };
  queueDepth?: { mean: number; max: number };
}

/** Events that are in no flow's figures. */
export interface UnseenEvents {
  /** They found the ring full. */
  lost: number;
  /** The node's rate limit held them back. */
  rateLimited: number;
  /** They were overwritten before this reader got to them. */
  missed: number;
  /** Their flow found the table full. */
  leftOut: number;
}

/** One interval. All counts are those of the interval. */
export interface Summary {
  /** When it ended, in UTC. */
  time: string;
  /** How long it was. */
  seconds: number;
  /** Those with something to report, the one with the most packets first. */
  flows: FlowSummary[];
  unseen: UnseenEvents;
}

/** A flow's summary read in place, with what only a flow record needs. It is valid until the next is shown. @internal */
export interface SummaryRow extends Readonly<Omit<FlowSummary, 'src' | 'dst'>> {
  /** Holds the source's 16 bytes at `addressesAt`, and then the destination's. */
  readonly view: DataView;
  readonly addressesAt: number;
  /** The times of its first and last event, in milliseconds since 1970. */
  readonly first: number;
  readonly last: number;
  readonly droppedBytes: number;
  /** The kernel's indexes, or 0. */
  readonly ingressIndex: number;
  readonly egressIndex: number;
}
