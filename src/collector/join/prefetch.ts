/**
 * With many flows nearly every record is a cache miss, and joining meets them one after another. These read
 * the records of a run of events in short loops first, so that the processor waits for many at once.
 * They change nothing.
 */
import * as rowLayout from '../receive/rows';
import { keyHash, tagOf } from '../receive/rows';
import { stepAt } from './history';
import * as layouts from './layouts';
import { NEXT } from './slab';
import type { JoinState } from './state';

// V8 folds the fields of a local constant, but not those of an import.
const { ROW } = rowLayout;
const { EVENT, FLOW, HOP, PATH } = layouts;

export const PREFETCH_RUN = 64;
const HOPS_AHEAD = 4;

const found = new Int32Array(PREFETCH_RUN);
/** What is read goes here, or the compiler would leave the reads out. */
const sink = new Int32Array(PREFETCH_RUN);

export function prefetchForJoining({ flows, pending }: JoinState, rows: Int32Array, first: number): void {
  const count = Math.min(PREFETCH_RUN, (rows.length - first) / ROW.words);
  const { ints } = flows.records;
  for (let index = 0; index < count; index++) found[index] = keyHash(rows, first + index * ROW.words);
  for (let index = 0; index < count; index++) found[index] = flows.candidate(found[index]);
  for (let index = 0; index < count; index++) {
    const flow = found[index];
    const row = first + index * ROW.words;
    const head = pending.candidate(tagOf(rows, row), rows[row + ROW.sequence]);
    sink[index] = ints[flow] ^ ints[flow + FLOW.lastSeen];
    found[index] = head;
  }
  for (let index = 0; index < count; index++) sink[index] = pending.events.ints[pending.at(found[index])];
}

export function prefetchForSettling({ flows, pending }: JoinState): void {
  const { records, paths, hops, histories } = flows;
  const { events } = pending;
  let count = 0;
  for (let offset = 0; offset < Math.min(PREFETCH_RUN, pending.length); offset++) {
    const event = pending.at(pending.after(offset));
    if (events.int(event, EVENT.events) === 0) continue;
    const flow = events.int(event, EVENT.flow);
    sink[count] =
      records.int(flow, FLOW.run) ^
      records.int(flow, FLOW.frontEnd) ^
      records.int(flow, FLOW.delays) ^
      pending.candidate(events.int(event, EVENT.tag), events.int(event, EVENT.sequence));
    found[count++] = flow;
  }
  for (let index = 0; index < count; index++) {
    const flow = found[index];
    const path = records.int(flow, FLOW.currentPath);
    sink[index] =
      paths.int(path, PATH.length) ^
      paths.int(path, PATH.nodes + 6) ^
      histories.ints[stepAt(flows, flow, records.int(flow, FLOW.historyStep))];
    found[index] = records.int(flow, FLOW.hops);
  }
  for (let hop = 0; hop < HOPS_AHEAD; hop++) {
    for (let index = 0; index < count; index++) {
      sink[index] = hops.int(found[index], HOP.delays);
      found[index] = hops.int(found[index], NEXT);
    }
  }
}
