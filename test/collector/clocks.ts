import { Dice } from '../support/dice';
import { type Domain, type Event, HOP_NS, trip } from './domain';

/** Gives a clock's error at a true time, both in nanoseconds. */
export const clockOf =
  (offset: number, ppm = 0, [stepAt, step] = [0, 0]) =>
  (at: number) =>
    offset + (ppm * at) / 1e6 + (at >= stepAt ? step : 0);

export interface Conditions {
  clocks?: Record<number, (at: number) => number>;
  /** What a packet waits on its way from one node to the next, beyond the usual. */
  wait?: (from: number, to: number, at: number, dice: Dice) => number;
  paths?: number[][];
  perSecond?: number;
}

const LINE = [1, 2, 3, 4];
export const ONE_WAY = [LINE];

/** One second of a flow along each path, by default there and back. */
export function backAndForth(second: number, conditions: Conditions = {}): Event[] {
  const { clocks = {}, wait = () => 0, paths = [LINE, LINE.toReversed()], perSecond = 40 } = conditions;
  const dice = new Dice(second, 'waits');
  return Array.from({ length: perSecond }, (_, n) => second * perSecond + n).flatMap((sequence) =>
    paths.flatMap((path, flow) => {
      let at = Math.round((sequence * 1e9) / perSecond);
      return trip(sequence, { path, flowId: flow, dst: `fd00:${path.at(-1)}::2` }).map((event, hop) => {
        if (hop > 0) at += HOP_NS + wait(path[hop - 1], path[hop], at, dice);
        return { ...event, at: Math.round(at + (clocks[event.nodeId]?.(at) ?? 0)) };
      });
    }),
  );
}

/** Sends those seconds, each in its time. `look` is called after each. */
export function play(
  domain: Domain,
  from: number,
  to: number,
  conditions: Conditions,
  look = () => {},
): Domain {
  for (let second = from; second < to; second++) {
    domain.send(backAndForth(second, conditions)).wait(1);
    look();
  }
  return domain;
}
