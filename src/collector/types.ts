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
  /** Its packets carry a pre-allocated trace, and not DEX. */
  trace?: true;
}

export interface FlowHop {
  from: number;
  to: number;
  /** Packets that `from` sent this way. */
  packets: number;
  /** Those that never passed `to`. */
  lost: number;
  /** Of those, the ones that were dropped inside either node, and not lost on the link. */
  dropped: number;
  uncertain: number;
  /** Routers between the two that lowered the hop limit and reported nothing. */
  silentNodes: number;
  /** Corrected for the two clocks. Null if no packet was timed. */
  delayNs: Delays | null;
  /** Traffic goes one way only and the clocks cannot be trusted, so `delayNs` is what packets took above the fastest. */
  delayAboveFloor: boolean;
  clocksUnsynchronised: boolean;
}

export interface Drops {
  /** The kernel's name, such as `NETFILTER_DROP`. */
  reason: string;
  /** The same in plain words. */
  description: string;
  packets: number;
  /** Every `estimated` count is what the marked packets stand for, where a route samples. */
  estimatedPackets: number;
}

export interface CollectedFlow extends FlowKey {
  /** How many were marked. */
  packets: number;
  lost: number;
  /** Packets whose trail ends where a lost packet cannot be told from missing events. */
  uncertain: number;
  estimatedPackets: number;
  estimatedLost: number;
  /** Packets that ended as traceroute's do. They are not lost. */
  probes: number;
  reordered: number;
  duplicates: number;
  /** Events that never came, for packets that were seen further on. */
  missingEvents: number;
  /** From the first node to the last. */
  delayNs: Delays | null;
  delayAboveFloor: boolean;
  clocksUnsynchronised: boolean;
  /** With `orderUnknown`, nothing tells which of two neighbours in `nodes` came first. */
  paths: { nodes: number[]; packets: number; orderUnknown?: true }[];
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
  name: string | null;
  /** Null in the paper's format. */
  role: 'encap' | 'transit' | 'decap' | null;
  hopLimit: number;
  ingressId: number | null;
  egressId: number | null;
  /** The interfaces' names. */
  ingress: string | null;
  egress: string | null;
  /** The segments that the node reported as passing, and as dropped. Neither, if its event is missing. */
  passed: number;
  dropped: number;
  reason?: string;
  description?: string;
  /** Since the first stop with a time, corrected for the clocks. Null if that is not known. */
  elapsedNs: number | null;
  /** Whether the step from the stop before is only its delay above the floor. */
  elapsedAboveFloor: boolean;
  /** Null unless the trace type asks for them. */
  queueDepth: number | null;
  transitDelayNs: number | null;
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
  /** On the link itself. What a node drops inside is counted at the node. */
  lost: number;
  uncertain: number;
  estimatedPackets: number;
  estimatedLost: number;
  delayNs: Percentiles | null;
}

/** An interface's IOAM ID if it has one, and its name if its agent has told it. */
export interface PortName {
  id: number | null;
  name: string | null;
}

/** Packets that were waiting in the egress queues. */
export interface QueueDepth {
  mean: number;
  max: number;
}

/** One physical link, in one direction. */
export interface LinkPorts extends Traffic {
  egress: PortName;
  ingress: PortName;
  queueDepth: QueueDepth | null;
  recent: Traffic;
}

/** All that goes from one node to another. */
export interface TopologyLink extends Traffic {
  namespace: number;
  from: number;
  to: number;
  delayAboveFloor: boolean;
  /** The most that the correction for the clocks can be wrong by. Null without traffic both ways. */
  delayErrorNs: number | null;
  silentNodes: number;
  clocksUnsynchronised: boolean;
  /** The last 15 to 30 seconds. */
  recent: Traffic;
  ports: LinkPorts[];
  lastSeen: string;
}

export interface ClockEstimate {
  /** How far the node's clock is ahead of those that most nodes agree on. */
  offsetNs: number;
  /** The most that this can be wrong by. */
  errorNs: number;
  driftPpm: number;
}

export interface TopologyNode {
  namespace: number;
  id: number;
  name: string | null;
  events: number;
  missingEvents: number;
  /** Packets that were last seen here, and may or may not have arrived. */
  uncertain: number;
  drops: Drops[];
  /** Null, and empty, unless the trace type asks for them. */
  transitDelayNs: Percentiles | null;
  queues: (PortName & QueueDepth)[];
  /** Null where nothing is known. */
  clock: ClockEstimate | null;
  clockUnsynchronised: boolean;
  lastSeen: string;
}

/** Later releases may add words. */
export type Cause =
  | 'link-loss'
  | 'link-down'
  | 'large-packets'
  | 'node-silent'
  | 'loop'
  | 'no-route'
  | 'neighbour'
  | 'firewall'
  | 'queue'
  | 'socket'
  | 'hop-limit'
  | 'rerouted'
  | 'slow'
  | 'clock'
  | 'marking-suspended'
  | 'place-unknown'
  | 'trail-ends'
  | 'events-lost'
  | 'other';

/** Something that an operator would want to know. `nodes` is one node, the two ends of a link, or all of a loop. */
export interface Finding {
  kind: 'drops' | 'loss' | 'delay' | 'uncertain' | 'missing-events' | 'clock';
  /** A finer word than `kind`. */
  cause: Cause;
  namespace: number;
  nodes: number[];
  /** The interfaces that it is about. */
  ports: (PortName & { node: number })[];
  /** How many it has touched; 0 where that has no meaning. */
  packets: number;
  estimatedPackets: number;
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
