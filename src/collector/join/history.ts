import type { FlowTable } from './flows';
import { FLOW } from './layouts';

/** Each flow keeps its last two minutes of traffic. Longer history is for Prometheus. */
export const HISTORY_STEP_MS = 2000;
export const HISTORY_STEPS = 60;

export const STEP = { packets: 0, lost: 1, timed: 2, meanDelay: 3, maxDelay: 4, words: 5 } as const;
export const HISTORY_WORDS = HISTORY_STEPS * STEP.words;

/** Where a step, counted from 1970, is kept in the histories' floats. */
export function stepAt(flows: FlowTable, flow: number, step: number): number {
  return flows.history(flow) + (step % HISTORY_STEPS) * STEP.words;
}

/** `delay` is NaN if it is not known. */
export function addToHistory(
  flows: FlowTable,
  flow: number,
  time: number,
  packets: number,
  lost: number,
  delay: number,
): void {
  const { floats } = flows.histories;
  const newest = flows.records.int(flow, FLOW.historyStep);
  const step = Math.max(newest, Math.floor(time / HISTORY_STEP_MS)) | 0;
  if (step > newest) {
    flows.records.setInt(flow, FLOW.historyStep, step);
    flows.records.setInt(flow, FLOW.keptDelivered, 0);
    flows.records.setInt(flow, FLOW.keptTroubled, 0);
    const stale = newest === 0 ? 0 : Math.min(step - newest, HISTORY_STEPS);
    for (let back = 0; back < stale; back++) {
      const at = stepAt(flows, flow, step - back);
      for (let word = 0; word < STEP.words; word++) floats[at + word] = 0;
    }
  }
  const at = stepAt(flows, flow, step);
  floats[at + STEP.packets] += packets;
  floats[at + STEP.lost] += lost;
  if (Number.isNaN(delay)) return;
  floats[at + STEP.meanDelay] += (delay - floats[at + STEP.meanDelay]) / ++floats[at + STEP.timed];
  if (delay > floats[at + STEP.maxDelay]) floats[at + STEP.maxDelay] = delay;
}
