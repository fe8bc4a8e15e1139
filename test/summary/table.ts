import type { EventFilter, FlowSummary } from '../../src';
import { selectionOf } from '../../src/node/summary/selection';
import { SummaryTable, TABLE_LIMITS } from '../../src/node/summary/table';
import { batchOf, type RecordDescription } from '../support/records';

export const START_MS = 1_767_607_200_000;

/** `ms` is the event's time, from the start. The default is a millisecond after the event before. */
export type Made = RecordDescription & { ms?: number };

export const numbered = (sequences: number[], more: Made = {}): Made[] =>
  sequences.map((sequence) => ({ sequence, ...more }));

/** A table with a clock that the test moves. */
export function startTable({ filter = {} as EventFilter, limits = TABLE_LIMITS } = {}) {
  const table = new SummaryTable(selectionOf(filter), limits);
  let [now, blindAt] = [0, -1];
  const timed = ({ ms = now + 1, ...event }: Made) => {
    now = Math.max(now, ms);
    return { seconds: START_MS / 1000 + Math.floor(ms / 1000), nanoseconds: (ms % 1000) * 1e6, ...event };
  };
  return {
    table,
    add: (...events: Made[][]) => table.add(batchOf(events.flat().map(timed))),
    /** An event went unseen just now. */
    blink() {
      blindAt = now;
    },
    /** Ends the interval after a pause, by default one in which every gap is judged. */
    end(pauseMs = 1000) {
      const flows: FlowSummary[] = [];
      now += pauseMs;
      table.judge(START_MS + now, START_MS + blindAt, START_MS + now);
      table.endInterval(START_MS + now, (row) => flows.push(row.toSummary()));
      return flows;
    },
  };
}

/** The flows of one interval with these events. */
export function summarize(...events: Made[][]) {
  const { add, end } = startTable();
  add(...events);
  return end();
}

export function totalOf(flows: readonly FlowSummary[]) {
  const sum = (key) => flows.reduce((total, flow) => total + flow[key], 0);
  return Object.fromEntries(
    ['packets', 'missing', 'uncertain', 'reordered', 'dropped'].map((key) => [key, sum(key)]),
  );
}

export const HEALTHY = { missing: 0, uncertain: 0, reordered: 0, dropped: 0 };
