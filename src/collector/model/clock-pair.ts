/**
 * How the clocks of two neighbours differ, going by the least delays between them. Each pair stands alone, so a
 * bad clock touches only its own hops. Direction 0 is from the node with the lower ID, whose clock gives the times.
 */
import { doubtAt, extend, type Floor, floorFrom, jump, leastOf, levelAt, type Point } from './floor';
import { type Reading, readingOf } from './reading';
import { isStep, type Neighbourhood, NOISE_NS } from './steps';

export const BIN_MS = 250;
const KEPT_BINS = 64;
/** Bins are read this far ahead of the packets that settle, so that a step is known before it misleads. */
const LEAD_BINS = 2;
/** Around a jump of this much, delays are left out. */
const STEP_NS = 500_000;
const SPREAD_BINS = 4;
const MAX_BLANK_MS = 2000;
/** After this long with delays that cannot be true, a clock was set far back, and all is learnt anew. */
const ASTRAY_MS = 4000;
const ARRIVAL_SLACK_MS = 1000;

export interface Sample extends Point {
  count: number;
  sum: number;
}

export interface Bin {
  number: number;
  /** When it got its first sample, by the collector's clock. */
  heardAt: number;
  samples: [Sample?, Sample?];
  /** Set once its samples are taken in. */
  reading?: Reading;
  isBlank: boolean;
}

export interface ClockPair {
  namespace: number;
  nodes: [number, number];
  /** In order. Those with a reading come first. */
  bins: Bin[];
  /** The bin that was last asked for. */
  current?: Bin;
  floors: [Floor?, Floor?];
  /** The sum of the two floors, or NaN if they were never known together. */
  roundTrip: number;
  newest?: Reading;
  blankUntil: number;
  stepSize: number;
  /** These three by the collector's clock. */
  heardAt: number;
  steppedAt: number;
  astraySince: number;
}

export function newPair(namespace: number, nodes: [number, number]): ClockPair {
  return {
    namespace,
    nodes,
    bins: [],
    current: undefined,
    floors: [undefined, undefined],
    roundTrip: Number.NaN,
    newest: undefined,
    blankUntil: Number.NEGATIVE_INFINITY,
    stepSize: 0,
    heardAt: Number.NEGATIVE_INFINITY,
    steppedAt: Number.NEGATIVE_INFINITY,
    astraySince: Number.POSITIVE_INFINITY,
  };
}

function blankAround(pair: ClockPair, index: number, at: number, size: number): void {
  const { bins } = pair;
  pair.steppedAt = bins[index].heardAt;
  pair.stepSize = size;
  // A clock that is set back lives through the same times again.
  pair.blankUntil = at + BIN_MS + Math.min(size / 1e6, MAX_BLANK_MS);
  for (const bin of bins.slice(Math.max(0, index - LEAD_BINS), index)) {
    bin.isBlank ||= bin.number >= bins[index].number - LEAD_BINS;
  }
}

function takeSample(
  around: Neighbourhood,
  pair: ClockPair,
  index: number,
  direction: number,
  sample: Sample,
): void {
  const floor = pair.floors[direction];
  if (!floor) {
    pair.floors[direction] = floorFrom(sample);
    return;
  }
  const excess = sample.least - levelAt(floor, sample.at);
  // While the other direction shows the drift, this one need not allow for it.
  const opposite = Number.isNaN(pair.roundTrip) ? undefined : pair.floors[1 - direction];
  const doubt = Math.min(
    doubtAt(floor, sample.at),
    opposite ? doubtAt(opposite, sample.at) : Number.POSITIVE_INFINITY,
  );
  if (Math.abs(excess) <= NOISE_NS + doubt) {
    extend(floor, sample);
    // A queue may have begun within the bin, so one bin can raise it only a little.
    const spread = Math.min(sample.sum / sample.count - floor.level, 2 * floor.spread + NOISE_NS);
    floor.spread += (spread - floor.spread) / SPREAD_BINS;
  } else if (excess < 0 || isStep(around, pair, index, direction, sample, excess)) {
    if (Math.abs(excess) > STEP_NS + doubtAt(floor, sample.at)) {
      blankAround(pair, index, sample.at, Math.abs(excess));
      floor.jumpedAt = sample.at;
    }
    jump(floor, sample);
  }
}

function read(around: Neighbourhood, pair: ClockPair, index: number): void {
  const bin = pair.bins[index];
  for (const [direction, sample] of bin.samples.entries())
    if (sample) takeSample(around, pair, index, direction, sample);
  const at = (bin.number + 0.5) * BIN_MS;
  bin.reading = pair.newest = readingOf(pair, at);
  bin.isBlank ||= bin.number * BIN_MS < pair.blankUntil;
  pair.heardAt = bin.heardAt;
}

/** The bin of that time, made if need be. For a time whose turn has passed, the nearest one that was read. */
function binAt(pair: ClockPair, at: number, heardAt: number): Bin {
  const { bins } = pair;
  const number = Math.floor(at / BIN_MS);
  let index = bins.length;
  while (index > 0 && bins[index - 1].number > number) index--;
  if (index > 0 && bins[index - 1].number === number) return bins[index - 1];
  if (bins[index]?.reading) return bins[Math.max(0, index - 1)];
  const bin: Bin = { number, heardAt, samples: [undefined, undefined], reading: undefined, isBlank: false };
  bins.splice(index, 0, bin);
  return bin;
}

/** Takes in what the clocks read for one packet. Returns the sample that it went into, if it was in time. */
export function addDelay(
  around: Neighbourhood,
  pair: ClockPair,
  direction: number,
  at: number,
  raw: number,
  heardAt: number,
): Sample | undefined {
  const bin = binAt(pair, at, heardAt);
  if (bin.reading) return undefined;
  bin.samples[direction] ??= { at, least: raw, count: 0, sum: 0 };
  const sample = bin.samples[direction];
  if (raw < sample.least) Object.assign(sample, { at, least: raw });
  sample.count++;
  sample.sum += raw;
  trim(around, pair, heardAt);
  return sample;
}

/** Takes in another partition's sample. It changes nothing if it comes twice. */
export function mergeSample(
  around: Neighbourhood,
  pair: ClockPair,
  direction: number,
  other: Sample,
  heardAt: number,
): void {
  const bin = binAt(pair, other.at, heardAt);
  if (bin.reading) return;
  bin.samples[direction] = lowerOf(bin.samples[direction] ?? other, other);
  trim(around, pair, heardAt);
}

export function lowerOf(a: Sample, b: Sample): Sample {
  const { at, least } = b.least < a.least ? b : a;
  const { count, sum } = b.count > a.count ? b : a;
  return { at, least, count, sum };
}

/** Bins wait for their packets, but a partition may have none of this pair's. */
function trim(around: Neighbourhood, pair: ClockPair, now: number): void {
  const { bins } = pair;
  while (
    bins.length > KEPT_BINS &&
    (bins[0].heardAt < now - KEPT_BINS * BIN_MS || bins.length > 64 * KEPT_BINS)
  ) {
    if (!bins[0].reading) read(around, pair, 0);
    bins.shift();
  }
}

/** The bin to correct a settling packet by, with its reading. */
export function binFor(
  around: Neighbourhood,
  pair: ClockPair,
  direction: number,
  at: number,
  raw: number,
  heardAt: number,
): Bin {
  if (pair.current?.number === Math.floor(at / BIN_MS) && pair.floors[direction]) return pair.current;
  const { bins } = pair;
  const bin = binAt(pair, at, heardAt);
  // Under load only some packets are previewed, and perhaps none of this hop's.
  if (bin.reading) pair.floors[direction] ??= floorFrom({ at, least: raw });
  else if (!bin.samples[direction]) addDelay(around, pair, direction, at, raw, heardAt);
  for (const [index, other] of bins.entries()) {
    // The newest may not have all its samples yet.
    const isDue =
      other.number <= bin.number || (other.number <= bin.number + LEAD_BINS && index + 1 < bins.length);
    if (isDue && !other.reading) read(around, pair, index);
  }
  pair.current = bin;
  return bin;
}

/** Whether a corrected delay can be true. A packet that really was slow has its events arrive as far apart. */
export function isCredible(pair: ClockPair, delay: number, apartMs: number, now: number): boolean {
  if (delay >= -STEP_NS && delay <= (Math.max(0, apartMs) + ARRIVAL_SLACK_MS) * 1e6) {
    pair.astraySince = Number.POSITIVE_INFINITY;
    return true;
  }
  pair.astraySince = Math.min(pair.astraySince, now);
  if (now - pair.astraySince > ASTRAY_MS)
    Object.assign(pair, newPair(pair.namespace, pair.nodes), { steppedAt: now });
  return false;
}

/** The most that the far clock can be ahead in this direction, as last measured. NaN if nothing went this way. */
export function boundOf({ floors }: ClockPair, direction: number): number {
  const floor = floors[direction];
  return floor ? leastOf(floor) : Number.NaN;
}
