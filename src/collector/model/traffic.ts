import { BUCKETS } from '../join/histogram';

/** A link's counts, in one array so that they can be copied, subtracted and summed whole. They never fall. */
export const TALLY = {
  packets: 0,
  lost: 1,
  /** Of the lost, those that turned up after all. */
  withdrawn: 2,
  uncertain: 3,
  /** Of the uncertain, those whose end a late event has shown. */
  resolved: 4,
  /** What `packets` and the lost stand for, where routes sample. */
  estimatedPackets: 5,
  estimatedLost: 6,
  delaySum: 7,
  buckets: 8,
} as const;
export const TALLY_LENGTH = TALLY.buckets + BUCKETS;

/** No link is called slow for less. */
export const SLOW_NS = 1e6;
/** Nor slow at times for less than this. */
export const TAIL_NS = 1e7;

/** A run of losses on a link, with no long pause in it. */
export interface Spell {
  since: number;
  at: number;
  count: number;
  estimate: number;
  /** How many were larger than all that crossed at that moment, and how many were not. */
  larger: number;
  notLarger: number;
  /** In bytes: the smallest that was lost, and the largest that crossed while a larger one did not. */
  smallest: number;
  passed: number;
}

/** A longer pause ends a spell. */
export const SPELL_PAUSE_MS = 8000;
/** What a link lost before its last so many is told without a finer cause. */
export const MAX_SPELLS = 32;

/** What has gone over a link. */
export interface LinkTraffic {
  tally: Float64Array;
  /** The tally as it was at the start of the previous step, and of this one. */
  earlier: [Float64Array, Float64Array];
  /** Of TIMING, for the delays in the tally. */
  timing: number;
  lastSeen: number;
  /** The longest delay of late, and when that was. */
  longest: number;
  longestAt: number;
  /** When a delay last reached SLOW_NS, and TAIL_NS. */
  slowAt: number;
  tailAt: number;
  /** Oldest first. */
  spells: Spell[];
}

export function newTraffic(): LinkTraffic {
  const empty = (): Float64Array => new Float64Array(TALLY_LENGTH);
  return {
    tally: empty(),
    earlier: [empty(), empty()],
    timing: 0,
    lastSeen: 0,
    longest: 0,
    longestAt: 0,
    slowAt: 0,
    tailAt: 0,
    spells: [],
  };
}
