/** The records of the table, in flat arrays. Times are UTC milliseconds, with a fraction. */

/** No record. */
export const NONE = -1;

/** The 32-bit words of a flow. Those before `hash` are its key. */
export const FLOW = {
  src: 0,
  dst: 4,
  /** The source port in the low half. */
  ports: 8,
  flowId: 9,
  /** The namespace, then the protocol, then KEY_FLAGS. */
  label: 10,
  hash: 11,
  /** Its RUN, or NONE until it has shown a sequence number. */
  run: 12,
  state: 13,
  /** Its own highest number, which is not the run's if that is shared. */
  highest: 14,
  /** Packets that had a `dex` event, and may yet have a `drop`. */
  unpaired: 15,
  ingress: 24,
  egress: 25,
  role: 26,
  openGaps: 27,
  /** The number of the last drop that counted as a packet, and how many packets of that number did. */
  loneNumber: 28,
  lonePackets: 29,
  words: 32,
} as const;

/** The 64-bit figures of a flow, which lie over the words that FLOW leaves free. */
export const FIGURE = {
  packets: 8,
  bytes: 9,
  first: 10,
  last: 11,
  /** While it has its run to itself, this and `highest` stand for the run's, which are brought up to date on use. */
  advanced: 15,
} as const;

/** The figures that most events leave alone. They lie apart, so that the others take less of the cache. */
export const DETAIL = {
  missing: 0,
  uncertain: 1,
  reordered: 2,
  dropped: 3,
  droppedBytes: 4,
  delays: 5,
  delaySum: 6,
  delayMin: 7,
  delayMax: 8,
  depths: 9,
  depthSum: 10,
  depthMax: 11,
  /** Like the next, REASON_SLOTS values of 32 bits. */
  reasonCounts: 12,
  reasonCodes: 14,
  end: 16,
} as const;

export const REASON_SLOTS = 4;

export const KEY_FLAGS = {
  hasPorts: 1 << 24,
  hasFlowId: 1 << 25,
  /** A packet that this node marks may pass it again, or end one journey here and start another. */
  markedHere: 1 << 26,
} as const;

export const STATE = {
  used: 1,
  /** The filter rejects it. It is kept for its numbers, which other flows may share. */
  hidden: 2,
  /** It had an event in this interval. */
  seen: 4,
  /** It has something to report in this interval. */
  due: 8,
  /** It has had an event of a kind and role that the filter asks for. */
  chosen: 16,
  /** Some of its DETAIL is not zero. */
  detailed: 32,
  /** No other flow has shown its flow ID. */
  ownsRun: 64,
} as const;

/** A run of sequence numbers: those of one flow ID, or of one flow that has none. */
export const RUN = {
  /** Or the flow's place, if it has no ID. */
  flowId: 0,
  label: 1,
  hash: 2,
  highest: 3,
  newestGap: 4,
  flows: 5,
  /** Whether it has been seen with several 5-tuples. */
  isShared: 6,
  /** The highest number before the numbers started again, until they pass it. */
  former: 7,
  hasFormer: 8,
  /** Its flow, until it is shared. */
  owner: 9,
  words: 16,
} as const;

export const RUN_TIME = {
  /** When the highest number arrived. */
  advanced: 5,
  /** A gap that began before this is not held against the network. */
  doubtUntil: 6,
} as const;

/** Numbers that were skipped, and are waited for. */
export const GAP = {
  first: 0,
  count: 1,
  flow: 2,
  run: 3,
  /** The ticket of the run's next gap downwards. */
  older: 4,
  /** Whether `overtaken` is a packet's arrival. A drop is timed when it happens. */
  isTimed: 5,
  words: 12,
} as const;

export const GAP_TIME = {
  /** When the number before the gap arrived. */
  since: 3,
  /** When a higher number did. */
  overtaken: 4,
} as const;
