import { ROW } from '../receive/rows';
import { DELAYS } from './histogram';
import { INT, layout, NUMBER } from './slab';

export const MAX_PATH_NODES = 24;
export const MAX_FLOW_PATHS = 16;
export const MAX_FLOW_HOPS = 64;
export const MAX_FLOW_DROPS = 32;

/** Event times are nanoseconds since their flow's `epoch`, which a double holds exactly for 104 days. */
export const FLOW = layout({
  next: INT,
  /** In seconds since 1970. */
  epoch: INT,
  key: ROW.keyWords,
  /** As in ROW. */
  weight: INT,
  /** How many packets in a row have taken the current path. */
  run: INT,
  /** The newest packet that has settled. */
  settledSequence: INT,
  settledTime: NUMBER,
  lastSeen: NUMBER,

  packets: NUMBER,
  paths: INT,
  currentPath: INT,
  hops: INT,
  historyStep: INT,
  /** How many of its journeys were kept in that step. */
  keptDelivered: INT,
  keptTroubled: INT,
  /** The newest packet that has arrived, for telling reordering. */
  frontSequence: INT,
  frontEnds: INT,
  frontStart: NUMBER,
  frontEnd: NUMBER,
  /** Of TIMING. */
  timing: INT,
  drops: INT,
  /** The path before the current one, until the move is known to last. */
  formerPath: INT,
  /** How many of its packets wait for longer than usual. */
  overdue: INT,

  firstSeen: NUMBER,
  lost: NUMBER,
  uncertain: NUMBER,
  probes: NUMBER,
  reordered: NUMBER,
  duplicates: NUMBER,
  missingEvents: NUMBER,
  pathChanges: NUMBER,
  lastPathChange: NUMBER,
  delays: DELAYS.words,
});

export const PATH = layout({
  next: INT,
  length: INT,
  packets: NUMBER,
  /** The sequence number of the last packet to take it. */
  newest: INT,
  /** Of SHAPE. */
  shape: INT,
  /** For each node its ID, and then the key of the port that it left by. */
  nodes: 2 * MAX_PATH_NODES,
});

export const SHAPE = {
  /** Every node from the marking one to the last has reported. */
  whole: 1,
  /** Nothing tells which of two of its nodes came first. */
  unordered: 2,
} as const;

export const HOP = layout({
  next: INT,
  from: INT,
  to: INT,
  silentNodes: INT,
  timing: INT,
  packets: NUMBER,
  lost: NUMBER,
  uncertain: NUMBER,
  /** Of the lost, those that one of the two nodes dropped. */
  dropped: NUMBER,
  delays: DELAYS.words,
});

export const DROP = layout({ next: INT, node: INT, reason: INT, packets: NUMBER });

/** An event that waits for the others of its packet. The first to arrive is the packet's head. */
export const EVENT = layout({
  flow: INT,
  sequence: INT,
  /** See `tagOf`. */
  tag: INT,
  /** The position of the packet's next event. */
  sibling: INT,
  /** Head only: the position of the next head with this hash. */
  collision: INT,
  /** Head only: how many events the packet has. Zero in the others. */
  events: INT,
  /** NaN if the event has no time. */
  time: NUMBER,
  node: INT,
  facts: INT,
  /** The keys of two ports. */
  ingress: INT,
  egress: INT,
  /** The collector's clock, in milliseconds modulo 2^32. */
  arrival: INT,
  /** The reason of a drop in the low byte, and MARK. */
  marks: INT,
  /** These three as in ROW. */
  length: INT,
  queueDepth: INT,
  transitDelay: INT,
  /** With MARK.arrived: a hash of the packet's first and last node, and when it was marked. */
  ends: INT,
  start: NUMBER,
});

export const MARK = {
  reason: 0xff,
  /** Head only: a later packet of the flow had already settled. */
  behind: 1 << 8,
  /** The packet has settled, and this event ended its journey. */
  arrived: 1 << 9,
  /** Head only: from this bit up, how many more waits the packet was given. */
  wait: 1 << 16,
} as const;
