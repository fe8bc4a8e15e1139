import type { ClockPair } from './clock-pair';
import { type Floor, leastOf, levelAt } from './floor';

/** How a delay was come by. */
export const TIMING = {
  /** The two clocks are known to disagree. */
  skewed: 1,
  /** Traffic went one way only, so the link's own delay cannot be told from the clocks' difference. */
  aboveFloor: 2,
} as const;

/** The paper's format and the kernel's traces round times down to microseconds. */
const ROUNDING_NS = 1000;
/** A floor up to this is taken for the delay of a short link between good clocks. */
export const FACE_VALUE_NS = 200_000;
/** Clocks that differ by less are left as they are, since the two directions may differ by as much. */
const NEGLIGIBLE_NS = 25_000;
const LOPSIDED_NS = 1e6;
/** Two floors tell of the same moment if they were measured within this. */
export const TOGETHER_MS = 3000;
const AFTER_JUMP_MS = 250;

/** What to take off the delays that two clocks read, around a time. */
export interface Reading {
  at: number;
  /** For each direction, at that time; NaN if it is not known. With traffic both ways, they add up to 0. */
  offsets: [number, number];
  slopes: [number, number];
  /** For each direction, of TIMING. */
  timings: [number, number];
  /** With traffic both ways: the floors at that time, how far the second clock is ahead, and how fast that grows. */
  twoWay?: { levels: [number, number]; offset: number; slope: number };
}

export function correctionAt({ at, offsets, slopes }: Reading, direction: number, time: number): number {
  return offsets[direction] + slopes[direction] * (time - at);
}

function oneWay(
  floor: Floor | undefined,
  at: number,
  before = 0,
): [offset: number, slope: number, timing: number] {
  if (!floor) return [Number.NaN, 0, 0];
  const least = leastOf(floor);
  // It does not change back and forth at the limit.
  const limit = before & TIMING.aboveFloor ? FACE_VALUE_NS / 2 : FACE_VALUE_NS;
  if (least >= -ROUNDING_NS && least <= limit) return [0, 0, 0];
  return [levelAt(floor, at), floor.slope, TIMING.aboveFloor | (least < 0 ? TIMING.skewed : 0)];
}

/** Whether one floor was measured after the other's last step, and so knows of it. */
const isAfter = (a: Floor, b: Floor): boolean => a.at >= b.jumpedAt + AFTER_JUMP_MS;

const areTogether = (a: Floor, b: Floor): boolean =>
  Math.abs(a.at - b.at) <= TOGETHER_MS && isAfter(a, b) && isAfter(b, a);

/** Takes the link to be as fast one way as the other. Any error of that is within half the round trip. */
function bothWays(pair: ClockPair, forth: Floor, back: Floor, at: number): Reading {
  const levels: [number, number] = [levelAt(forth, at), levelAt(back, at)];
  let slope = (forth.slope - back.slope) / 2;
  if (!areTogether(forth, back)) {
    const isForthNewer =
      isAfter(forth, back) && isAfter(back, forth) ? forth.at > back.at : forth.jumpedAt > back.jumpedAt;
    levels[isForthNewer ? 1 : 0] = pair.roundTrip - levels[isForthNewer ? 0 : 1];
    slope = isForthNewer ? forth.slope : -back.slope;
  }
  const offset = (levels[0] - levels[1]) / 2;
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  const asRead: Reading = { at, offsets: [0, 0], slopes: [0, 0], timings: [0, 0] };
  // That an offset should just cancel a long link's delay is less likely than that one direction is slow.
  const wasCorrected = pair.newest?.twoWay && pair.newest.offsets[0] !== 0;
  if (Math.abs(low) <= FACE_VALUE_NS && high > LOPSIDED_NS && !wasCorrected)
    return {
      ...asRead,
      twoWay: { levels, offset: Math.min(0, levels[0]) - Math.min(0, levels[1]), slope: 0 },
    };
  const twoWay = { levels, offset, slope };
  if (low >= 0 && Math.abs(offset) <= NEGLIGIBLE_NS) return { ...asRead, twoWay };
  const timing = low < -NEGLIGIBLE_NS ? TIMING.skewed : 0;
  return { at, offsets: [offset, -offset], slopes: [slope, -slope], timings: [timing, timing], twoWay };
}

/** Also brings the pair's round trip up to date. */
export function readingOf(pair: ClockPair, at: number): Reading {
  const [forth, back] = pair.floors;
  if (forth && back && areTogether(forth, back))
    pair.roundTrip = Math.max(0, levelAt(forth, at) + levelAt(back, at));
  if (forth && back && !Number.isNaN(pair.roundTrip)) return bothWays(pair, forth, back, at);
  const [a, b] = [0, 1].map((direction) =>
    oneWay(pair.floors[direction], at, pair.newest?.timings[direction]),
  );
  return {
    at,
    offsets: [a[0], b[0]],
    slopes: [a[1], b[1]],
    timings: [a[2], b[2]],
  };
}
