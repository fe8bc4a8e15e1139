/** What the collector reports, over HTTP and from the API. Times are RFC 3339 text, by the collector's clock. */

/** In nanoseconds. Percentiles are within 7%, or 64 ns. */
export interface Percentiles {
  p50: number;
  p99: number;
}

export interface Delays extends Percentiles {
  min: number;
  max: number;
}

/** The paper's format has no packet, and a packet need not have ports or a flow ID: those keys are then absent. */
export interface FlowKey {
  /** Names the flow in routes and filters. */
  id: string;
  namespace: number;
  flowId?: number;
  src?: string;
  dst?: string;
  protocol?: number;
  srcPort?: number;
  dstPort?: number;
}

export interface FlowHop {
  from: number;
  to: number;
  /** Packets that `from` sent this way. */
  packets: number;
  /** Those that never passed `to`. */
  lost: number;
  uncertain: number;
  /** Routers between the two that lowered the hop limit and reported nothing. */
  silentNodes: number;
  /** Null if no packet was timed, or if the clocks are unsynchronised. */
  delayNs: Delays | null;
  clocksUnsynchronised: boolean;
}

export interface Drops {
  /** The kernel's name, such as `NETFILTER_DROP`. */
  reason: string;
  /** The same in plain words. */
  description: string;
  packets: number;
}

export interface CollectedFlow extends FlowKey {
  /** How many were marked. */
  packets: number;
  lost: number;
  /** Packets whose trail ends where a lost packet cannot be told from missing events. */
  uncertain: number;
  reordered: number;
  duplicates: number;
  /** Events that never came, for packets that were seen further on. */
  missingEvents: number;
  /** From the first node to the last. */
  delayNs: Delays | null;
  clocksUnsynchronised: boolean;
  paths: { nodes: number[]; packets: number }[];
  pathChanges: number;
  lastPathChange: string | null;
  hops: FlowHop[];
  drops: (Drops & { node: number })[];
  firstSeen: string;
  lastSeen: string;
}

export interface FlowStep {
  time: string;
  packets: number;
  lost: number;
  meanDelayNs: number | null;
  maxDelayNs: number | null;
}

export interface FlowDetail extends CollectedFlow {
  /** Its last two minutes of traffic in steps of two seconds, oldest first. */
  history: FlowStep[];
}

/** `dropped` has a drop event to explain it, and `lost` has none. */
export type Outcome = 'delivered' | 'dropped' | 'lost' | 'uncertain';

export interface JourneyStop {
  node: number;
  /** Null in the paper's format. */
  role: 'encap' | 'transit' | 'decap' | null;
  hopLimit: number;
  ingressId: number | null;
  egressId: number | null;
  /** The segments that the node reported as passing, and as dropped. Neither, if its event is missing. */
  passed: number;
  dropped: number;
  reason?: string;
  description?: string;
  /** Since the first stop with a trusted time. Null without one of its own. */
  elapsedNs: number | null;
  clockUnsynchronised: boolean;
}

export interface PacketJourney {
  flow: FlowKey;
  sequence: number;
  segments: number;
  /** When its first event arrived. */
  time: string;
  outcome: Outcome;
  stops: JourneyStop[];
}

export interface Traffic {
  packets: number;
  lost: number;
  uncertain: number;
  delayNs: Percentiles | null;
}

export interface TopologyLink extends Traffic {
  namespace: number;
  from: number;
  to: number;
  silentNodes: number;
  clocksUnsynchronised: boolean;
  /** The last 15 to 30 seconds. */
  recent: Traffic;
  lastSeen: string;
}

export interface TopologyNode {
  namespace: number;
  id: number;
  events: number;
  missingEvents: number;
  /** Packets that were last seen here, and may or may not have arrived. */
  uncertain: number;
  drops: Drops[];
  clockUnsynchronised: boolean;
  lastSeen: string;
}

/** Something that an operator would want to know. `nodes` is one node, or the two ends of a link. */
export interface Finding {
  kind: 'drops' | 'loss' | 'delay' | 'uncertain' | 'missing-events' | 'clock';
  /** A finer word than `kind`, where there is one. Later releases may add words. */
  cause?: 'marking-suspended';
  namespace: number;
  nodes: number[];
  text: string;
  lastSeen: string;
}

export interface Topology {
  nodes: TopologyNode[];
  links: TopologyLink[];
  findings: Finding[];
}

export interface Paged {
  /** How many match, on all pages. */
  total: number;
  /** The `cursor` of the next page, or null on the last. */
  next: string | null;
}

export interface FlowPage extends Paged {
  flows: CollectedFlow[];
}

export interface JourneyPage extends Paged {
  journeys: PacketJourney[];
}

export interface CollectorStatus {
  time: string;
  /** Live flows, and events that wait for the rest of their packet. */
  flows: number;
  pendingEvents: number;
  /** Running totals by name: of what this process received, and of the joining. */
  received: Record<string, number>;
  joined: Record<string, number>;
  /** With NATS: how many collectors share the work, and the partitions of this one. */
  nats?: { workers: number; partitions: number[] };
}
