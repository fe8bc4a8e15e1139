/** Works out from the pairs of neighbours how far each clock is from those that most nodes agree on. */
import { FACE_VALUE_NS } from '../model/reading';
import { type ClockPart, type NetworkPart, nodeKey } from './picture';

/** A pair's figures count only if it was heard this long after the last step at either of its nodes. */
const AFTER_STEP_MS = 500;
/** The figures are as old as the settle time, and are carried forward by their drift, but no further than this. */
const MAX_CARRY_MS = 5000;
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

const lowerMedian = <T>(items: readonly T[], value: (item: T) => number): T =>
  items.toSorted((a, b) => value(a) - value(b))[(items.length - 1) >> 1];

function comparisonOf(pair: ClockPart, ends: Comparison['ends'], now: number, newest: number): Comparison {
  const carried = pair.slope * Math.min(now - pair.heardAt, MAX_CARRY_MS);
  const margin =
    ROUNDING_NS + Math.abs(carried) / 10 + UNSEEN_DRIFT * Math.max(0, newest - pair.heardAt - SAME_TIME_MS);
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
        const slack = Math.max(0, limits[direction] - (to.offset - from.offset));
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
  middle.above = middle.below = ROUNDING_NS;
}

/** By `nodeKey`. */
export function clocksOf({ clocks: pairs, now }: NetworkPart): Map<string, NodeClock> {
  const steps = new Map<string, number>();
  let newest = 0;
  for (const { namespace, nodes, steppedAt, heardAt } of pairs.values()) {
    newest = Math.max(newest, heardAt);
    for (const key of nodes.map((id) => nodeKey(namespace, id)))
      steps.set(key, Math.max(steps.get(key) ?? 0, steppedAt));
  }
  const clocks = new Map<string, NodeClock>();
  const clockOf = (namespace: number, id: number, heardAt: number): NodeClock => {
    const unbounded = { above: Number.POSITIVE_INFINITY, below: Number.POSITIVE_INFINITY };
    const clock = clocks.get(nodeKey(namespace, id)) ?? {
      namespace,
      id,
      offset: 0,
      drift: 0,
      ...unbounded,
      isOff: false,
      heardAt,
      group: [],
    };
    if (clock.group.length === 0) clock.group.push(clock);
    clock.heardAt = Math.max(clock.heardAt, heardAt);
    clocks.set(nodeKey(namespace, id), clock);
    return clock;
  };
  const isCurrent = ({ namespace, nodes, heardAt }: ClockPart): boolean =>
    nodes.every((id) => heardAt >= (steps.get(nodeKey(namespace, id)) ?? 0) + AFTER_STEP_MS);
  // While a step is being taken in, the few clocks that are left to compare would give another middle.
  const unsettled = new Set(
    [...pairs.values()].flatMap((pair) =>
      !isCurrent(pair) &&
      now - pair.heardAt < MAX_CARRY_MS &&
      newest - pair.heardAt < SAME_TIME_MS + AFTER_STEP_MS
        ? pair.namespace
        : [],
    ),
  );
  const comparisons = [...pairs.values()]
    .filter((pair) => isCurrent(pair) && !unsettled.has(pair.namespace))
    .sort((a, b) => a.nodes[0] - b.nodes[0] || a.nodes[1] - b.nodes[1])
    .map((pair) => {
      const [a, b] = pair.nodes.map((id) => clockOf(pair.namespace, id, pair.heardAt));
      return comparisonOf(pair, [a, b], now, newest);
    });

  relate(comparisons);
  const groups = new Set([...clocks.values()].map(({ group }) => group));
  for (const group of groups) centre(group);
  narrow(comparisons);
  const proven = new Map(
    [...clocks.values()].map((clock) => [clock, { above: clock.above, below: clock.below }]),
  );
  // With traffic one way only, clocks that seem to agree are taken to, so that one among them can stand out.
  for (const clock of clocks.values()) {
    if (Math.abs(clock.offset) <= FACE_VALUE_NS && clock.above + clock.below === Number.POSITIVE_INFINITY)
      Object.assign(clock, {
        above: Math.min(clock.above, FACE_VALUE_NS),
        below: Math.min(clock.below, FACE_VALUE_NS),
      });
  }
  narrow(comparisons);
  for (const group of groups) {
    const notable = Math.max(
      NOTABLE_NS,
      NOTABLE_FACTOR * Math.abs(lowerMedian(group, ({ offset }) => Math.abs(offset)).offset),
    );
    for (const clock of group) {
      clock.isOff = clock.offset - clock.below > notable || clock.offset + clock.above < -notable;
      if (!clock.isOff) Object.assign(clock, proven.get(clock));
    }
    // The one that the others are measured from is known only if some other is.
    const bounded = group.filter(({ above, below }) => above + below < Number.POSITIVE_INFINITY);
    if (bounded.length === 1 && !bounded[0].isOff) bounded[0].above = Number.POSITIVE_INFINITY;
  }
  return clocks;
}
