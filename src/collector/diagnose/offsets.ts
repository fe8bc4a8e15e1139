/** Works out from the pairs of neighbours how far each clock is from those that most nodes agree on. */
import { FACE_VALUE_NS } from '../model/reading';
import { type ClockPart, type NetworkPart, nodeKey } from './picture';

/** A pair's figures count only if it was heard this long after the last step at either of its nodes. */
const AFTER_STEP_MS = 500;
const TAKING_IN_MS = 12_000;
/** The figures are as old as the settle time, and are carried forward by their drift, but no further than this. */
const MAX_CARRY_MS = 5000;
/** How much older than the present a node's newest event may be. */
const EXPORT_MS = 250;
const ROUNDING_NS = 2000;
/** What two clocks may drift apart by while no packet compares them, in ppm. */
const UNSEEN_DRIFT = 100;
const SAME_TIME_MS = 1000;
/** No link takes this long for its fastest packet. */
const LONGEST_FLOOR_NS = 5e9;
/** A clock is named if it is surely off by this much, and by this many times as much as the usual clock. */
const NOTABLE_NS = 50_000;
const NOTABLE_FACTOR = 10;

export interface NodeClock {
  namespace: number;
  id: number;
  offset: number;
  drift: number;
  /** How far the truth can be above and below `offset`; infinity where nothing bounds it. */
  above: number;
  below: number;
  /** Whether it surely differs from the others, and enough to be named. */
  isOff: boolean;
  heardAt: number;
  /** All that are related to it, itself too. */
  group: NodeClock[];
}

interface Comparison {
  ends: [NodeClock, NodeClock];
  /** For each direction, the most that the far clock can be ahead; infinity if nothing says. */
  limits: [number, number];
  offset: number;
  slope: number;
}

export const errorOf = ({ above, below }: NodeClock): number => Math.max(above, below);
export const isBounded = (clock: NodeClock): boolean => Number.isFinite(errorOf(clock));

const lowerMedian = <T>(items: readonly T[], value: (item: T) => number): T =>
  items.toSorted((a, b) => value(a) - value(b))[(items.length - 1) >> 1];

/** `age` is how long ago the pair was measured, and `unseen` how much longer than the last one that was. */
function comparisonOf(pair: ClockPart, ends: Comparison['ends'], age: number, unseen: number): Comparison {
  const carry = Math.max(0, Math.min(age, MAX_CARRY_MS));
  const carried = pair.slope * carry;
  const margin =
    ROUNDING_NS +
    pair.slopeDoubt * carry +
    Math.abs(pair.slope) * EXPORT_MS +
    UNSEEN_DRIFT * Math.max(0, unseen - SAME_TIME_MS);
  const [forth, back] = pair.bounds;
  const limit = (own: number, opposite: number): number => {
    if (!Number.isNaN(own)) return own + margin;
    return opposite > LONGEST_FLOOR_NS ? LONGEST_FLOOR_NS - opposite : Number.POSITIVE_INFINITY;
  };
  const guess = (floor: number): number => (floor >= 0 && floor <= FACE_VALUE_NS ? 0 : floor);
  const oneWay = Number.isNaN(forth) ? -guess(back) : guess(forth);
  return {
    ends,
    limits: [limit(forth, back) + carried, limit(back, forth) - carried],
    offset: Number.isNaN(pair.offset) ? oneWay : pair.offset + carried,
    slope: pair.slope,
  };
}

/** Relates all clocks by the surest comparisons that join them. */
function relate(comparisons: readonly Comparison[]): void {
  const width = ({ limits }: Comparison): number => limits[0] + limits[1];
  const surest = comparisons.toSorted(
    (a, b) => width(a) - width(b) || Math.abs(a.offset) - Math.abs(b.offset),
  );
  for (const { ends, offset, slope } of surest) {
    if (ends[0].group === ends[1].group) continue;
    const sign = ends[0].group.length >= ends[1].group.length ? 1 : -1;
    const [stays, moves] = sign > 0 ? ends : [ends[1], ends[0]];
    const shift = stays.offset + sign * offset - moves.offset;
    const tilt = stays.drift + sign * slope - moves.drift;
    for (const clock of moves.group) {
      Object.assign(clock, { offset: clock.offset + shift, drift: clock.drift + tilt, group: stays.group });
      stays.group.push(clock);
    }
  }
}

/** No packet arrives before it left, so each comparison bounds one clock by the other. */
function narrow(comparisons: readonly Comparison[]): void {
  for (let changed = true; changed; ) {
    changed = false;
    for (const { ends, limits } of comparisons) {
      for (const direction of [0, 1]) {
        const [from, to] = [ends[direction], ends[1 - direction]];
        // Comparisons that contradict each other leave that much doubt.
        const slack = Math.abs(limits[direction] - (to.offset - from.offset));
        changed ||= from.above + slack < to.above || to.below + slack < from.below;
        to.above = Math.min(to.above, from.above + slack);
        from.below = Math.min(from.below, to.below + slack);
      }
    }
  }
}

function centre(group: readonly NodeClock[]): void {
  const middle = lowerMedian(group, ({ offset }) => offset);
  const { offset } = middle;
  const { drift } = lowerMedian(group, ({ drift }) => drift);
  for (const clock of group)
    Object.assign(clock, { offset: clock.offset - offset, drift: clock.drift - drift });
  middle.above = middle.below = 0;
}

/** Finds the clocks that surely differ from the others. */
function findOff(groups: readonly NodeClock[][], comparisons: readonly Comparison[]): void {
  const clocks = groups.flat();
  const proven = new Map(clocks.map((clock) => [clock, { above: clock.above, below: clock.below }]));
  // With traffic one way only, clocks that seem to agree are taken to, so that one among them can stand out.
  for (const clock of clocks.filter(
    (clock) => Math.abs(clock.offset) <= FACE_VALUE_NS && !isBounded(clock),
  )) {
    clock.above = Math.min(clock.above, FACE_VALUE_NS);
    clock.below = Math.min(clock.below, FACE_VALUE_NS);
  }
  narrow(comparisons);
  for (const group of groups) {
    // What most of the clocks are within. Of two, there is no such most.
    const sizes = group.map(({ offset }) => Math.abs(offset)).sort((a, b) => a - b);
    const notable = Math.max(NOTABLE_NS, group.length > 2 ? NOTABLE_FACTOR * sizes[group.length >> 1] : 0);
    for (const clock of group) {
      clock.isOff = clock.offset - clock.below > notable || clock.offset + clock.above < -notable;
      if (!clock.isOff) Object.assign(clock, proven.get(clock));
    }
    // The one that the others are measured from is no better known than the best of them.
    const [middle, next] = group.toSorted((a, b) => errorOf(a) - errorOf(b));
    middle.above = middle.below = errorOf(next);
  }
}

/** The pairs whose figures are from after the last step at either of their nodes, and the others. */
function byCurrency(pairs: readonly ClockPart[]): [current: ClockPart[], outdated: ClockPart[]] {
  const steps = new Map<string, number>();
  const keysOf = ({ namespace, nodes }: ClockPart): string[] => nodes.map((id) => nodeKey(namespace, id));
  for (const pair of pairs)
    for (const key of keysOf(pair)) steps.set(key, Math.max(steps.get(key) ?? 0, pair.steppedAt));
  const isCurrent = (pair: ClockPart): boolean =>
    keysOf(pair).every((key) => pair.heardAt >= (steps.get(key) ?? 0) + AFTER_STEP_MS);
  return [pairs.filter(isCurrent), pairs.filter((pair) => !isCurrent(pair))];
}

/** By `nodeKey`. */
export function clocksOf({ clocks: pairs, nodes: heard, now }: NetworkPart): Map<string, NodeClock> {
  const [current, outdated] = byCurrency(
    [...pairs.values()].sort((a, b) => a.nodes[0] - b.nodes[0] || a.nodes[1] - b.nodes[1]),
  );
  const newest = current.reduce((latest, { heardAt }) => Math.max(latest, heardAt), 0);
  const clocks = new Map<string, NodeClock>();
  const clockOf = (namespace: number, id: number, heardAt: number): NodeClock => {
    const unknown = { offset: 0, drift: 0, above: Number.POSITIVE_INFINITY, below: Number.POSITIVE_INFINITY };
    const clock = clocks.get(nodeKey(namespace, id)) ?? {
      namespace,
      id,
      ...unknown,
      isOff: false,
      heardAt,
      group: [],
    };
    if (clock.group.length === 0) clock.group.push(clock);
    clock.heardAt = Math.max(clock.heardAt, heardAt);
    clocks.set(nodeKey(namespace, id), clock);
    return clock;
  };
  const comparisons = current.map((pair) => {
    const [a, b] = pair.nodes.map((id) => clockOf(pair.namespace, id, pair.heardAt));
    const present = heard.get(nodeKey(pair.namespace, a.id))?.newestEvent ?? pair.at;
    return comparisonOf(pair, [a, b], present - pair.at, newest - pair.heardAt);
  });
  relate(comparisons);

  const groups = new Set([...clocks.values()].map(({ group }) => group));
  // While a step is being taken in, the network falls into parts, and each would have a middle of its own.
  for (const { namespace, nodes } of outdated.filter(({ heardAt }) => now - heardAt < TAKING_IN_MS)) {
    const parts = nodes.map((id) => clocks.get(nodeKey(namespace, id))?.group);
    if (parts[0] !== parts[1]) for (const part of parts) groups.delete(part ?? []);
  }
  for (const group of groups) centre(group);
  narrow(comparisons);
  findOff([...groups], comparisons);
  return new Map([...clocks].filter(([, { group }]) => groups.has(group)));
}
