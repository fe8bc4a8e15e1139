import type { EventBatch } from '../../protocol/batch';
import { EVENT_KINDS, ROLES } from '../../protocol/event';
import * as record from '../../protocol/record';
import * as traceTypes from '../../protocol/trace-type';
import { countDrop, followsItsDrop, isLoneDrop } from './drops';
import { FlowSlots } from './flow-slots';
import * as layouts from './layouts';
import * as records from './records';
import { FlowRow } from './row';
import { Runs } from './runs';
import { type Selection, selectionOf } from './selection';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FIGURE, FLOW, NONE, STATE } = layouts;
const { RECORD, RECORD_FLAGS, TRAILER } = record;
const { SEQUENCE_FLAG, TRACE_BITS } = traceTypes;
const { hasDexToo, wireBytes, writeKey } = records;

/** Both are powers of two. */
export const TABLE_LIMITS = { flows: 262_144, gaps: 262_144 };
export const IDLE_MS = 60_000;
/** While the table is over three quarters full. */
const CROWDED_IDLE_MS = 2000;

const DROP = EVENT_KINDS.indexOf('drop');
const TRACE = EVENT_KINDS.indexOf('trace');
const ROLE_COUNT = ROLES.length;
const UNAVAILABLE = -1;
const MOST_UNPAIRED = 1 << 24;
/** Events whose flows are fetched from memory together. */
const CHUNK = 64;
const KEY_WORDS = FLOW.hash + 1;

/** Sums events up by flow. It has no clock, so the same events and calls always give the same figures. */
export class SummaryTable {
  /** Events of flows that found the table full. */
  leftOut = 0;
  private readonly flows: FlowSlots;
  private readonly runs: Runs;
  private hiddenFlows = 0;
  private readonly keys = new Int32Array(CHUNK * KEY_WORDS);
  private readonly candidates = new Int32Array(CHUNK);
  /** What is fetched ahead goes here, or the compiler would leave the reads out. */
  private readonly fetched = new Int32Array(CHUNK);
  private dropReason: (code: number) => string = String;

  constructor(
    private readonly selection: Selection = selectionOf(),
    limits = TABLE_LIMITS,
  ) {
    this.flows = new FlowSlots(limits.flows);
    this.runs = new Runs(this.flows, limits.gaps);
  }

  get size(): number {
    return this.flows.size;
  }

  add(batch: EventBatch): void {
    this.dropReason = batch.context.dropReason;
    for (let first = 0; first < batch.length; first += CHUNK) {
      const count = Math.min(CHUNK, batch.length - first);
      this.fetchAhead(batch, first, count);
      this.addChunk(batch, first, count);
    }
  }

  /** Decides on skipped numbers. Every event before `readUntil` was added, and none went unseen after `blindAt`. */
  judge(readUntil: number, blindAt: number, now: number): void {
    this.runs.gaps.judge(readUntil, blindAt, now);
  }

  /** For the last interval: numbers that are still waited for become `uncertain`. */
  giveUp(): void {
    this.runs.gaps.giveUp();
  }

  /** Shows `visit` each flow that has something to report, starts the counts again, and lets idle flows go. */
  endInterval(now: number, visit: (row: FlowRow) => void): void {
    const { flows } = this;
    const { ints, floats } = flows;
    const row = new FlowRow(flows, this.dropReason);
    const idleMs = 4 * flows.size > 3 * flows.limit ? CROWDED_IDLE_MS : IDLE_MS;
    for (let flow = 0; flow < flows.end; flow += FLOW.words) {
      const state = ints[flow + FLOW.state];
      if (state === 0) continue;
      if ((state & (STATE.due | STATE.hidden)) === STATE.due) visit(row.moveTo(flow));
      const figures = flow >> 1;
      ints[flow + FLOW.state] = state & ~(STATE.due | STATE.seen);
      floats[figures + FIGURE.packets] = 0;
      floats[figures + FIGURE.bytes] = 0;
      floats[figures + FIGURE.first] = floats[figures + FIGURE.last];
      flows.clearDetail(flow);
      // Either way, since the clock may have been set back.
      const isIdle = Math.abs(now - floats[figures + FIGURE.last]) > idleMs;
      if (isIdle && ints[flow + FLOW.openGaps] === 0) this.remove(flow);
    }
  }

  /** With many flows each record is a cache miss. In short loops, the processor waits for many at once. */
  private fetchAhead({ view, offsets }: EventBatch, first: number, count: number): void {
    const { keys, candidates, fetched, flows } = this;
    const { ints } = flows;
    for (let index = 0; index < count; index++)
      writeKey(view, offsets[first + index], keys, index * KEY_WORDS);
    for (let index = 0; index < count; index++)
      fetched[index] = flows.touch(keys[index * KEY_WORDS + FLOW.hash]);
    for (let index = 0; index < count; index++)
      candidates[index] = flows.candidate(keys[index * KEY_WORDS + FLOW.hash]);
    for (let index = 0; index < count; index++) {
      const flow = Math.max(0, candidates[index]);
      fetched[index] = ints[flow] ^ ints[flow + FLOW.lonePackets];
    }
  }

  private addChunk(batch: EventBatch, first: number, count: number): void {
    const { keys, candidates, flows } = this;
    for (let index = 0; index < count; index++) {
      const key = index * KEY_WORDS;
      let flow = candidates[index];
      if (flow === NONE || !flows.hasKey(flow, keys, key)) flow = this.findOrAdmit(batch, first + index, key);
      if (flow !== NONE) this.addEvent(batch, first + index, flow);
    }
  }

  private findOrAdmit(batch: EventBatch, index: number, key: number): number {
    const { keys, flows } = this;
    const known = flows.find(keys, key);
    if (known !== NONE) return known;
    const isShown = this.selection.showsFlow(batch, index);
    // Half of the table is kept for the flows that were asked for.
    if (flows.size === flows.limit || (!isShown && 2 * this.hiddenFlows >= flows.limit)) {
      if (isShown) this.leftOut++;
      this.runs.noteLeftOut(keys, key);
      return NONE;
    }
    const flow = flows.add(keys, key);
    flows.ints[flow + FLOW.run] = NONE;
    flows.ints[flow + FLOW.state] = isShown ? STATE.used : STATE.used | STATE.hidden;
    if (!isShown) this.hiddenFlows++;
    return flow;
  }

  private remove(flow: number): void {
    if (this.flows.ints[flow + FLOW.state] & STATE.hidden) this.hiddenFlows--;
    this.runs.leave(flow);
    this.flows.remove(flow);
  }

  private addEvent(batch: EventBatch, index: number, flow: number): void {
    const { flows } = this;
    const { ints, floats } = flows;
    const { view } = batch;
    const from = batch.offsets[index];
    const kind = view.getUint8(from + RECORD.kind);
    if (kind === TRACE && hasDexToo(batch, index)) return;
    const time =
      view.getUint32(from + RECORD.seconds, true) * 1000 +
      view.getInt32(from + RECORD.nanoseconds, true) * 1e-6;
    const hasNumber = (view.getUint8(from + RECORD.extFlags) & SEQUENCE_FLAG) !== 0;
    const number = view.getInt32(from + RECORD.sequence, true);
    const isNew = hasNumber && this.runs.enter(flow, number, time, kind !== DROP);
    const packets = view.getUint16(from + RECORD.segments, true);
    const bytes = wireBytes(view, from, packets);
    this.noteEvent(batch, index, flow, kind, time);

    if (kind === DROP) {
      const reason = view.getUint32(from + RECORD.reason, true);
      countDrop(flows, flow, reason, packets, bytes);
      if (!isLoneDrop(flows, flow, batch, index, reason, isNew)) return;
    } else {
      if (view.getUint8(from + RECORD.flags) & RECORD_FLAGS.long)
        this.measure(view, from, flows.detailOf(flow));
      if (hasNumber && !isNew && followsItsDrop(flows, flow, number, packets)) return;
      ints[flow + FLOW.unpaired] = Math.min(MOST_UNPAIRED, ints[flow + FLOW.unpaired] + packets);
    }
    floats[(flow >> 1) + FIGURE.packets] += packets;
    floats[(flow >> 1) + FIGURE.bytes] += bytes;
  }

  /** Keeps when and where the flow was seen. */
  private noteEvent(batch: EventBatch, index: number, flow: number, kind: number, time: number): void {
    const { ints, floats } = this.flows;
    const { view } = batch;
    const figures = flow >> 1;
    const state = ints[flow + FLOW.state];
    const role = view.getUint8(batch.offsets[index] + RECORD.role);
    const isChosen = (this.selection.events >> (kind * ROLE_COUNT + role)) & 1;
    const isFirst = (state & STATE.seen) === 0;
    ints[flow + FLOW.state] = state | STATE.seen | (isChosen ? STATE.chosen | STATE.due : 0);
    if (isFirst || time < floats[figures + FIGURE.first]) floats[figures + FIGURE.first] = time;
    if (isFirst || time > floats[figures + FIGURE.last]) floats[figures + FIGURE.last] = time;
    // A drop knows less of the flow's way than a packet that passed.
    if (kind === DROP && !isFirst) return;
    const trailer = batch.trailerAt(index);
    ints[flow + FLOW.role] = role;
    ints[flow + FLOW.ingress] = trailer < 0 ? 0 : view.getInt32(trailer + TRAILER.ingress, true);
    ints[flow + FLOW.egress] = trailer < 0 ? 0 : view.getInt32(trailer + TRAILER.egress, true);
  }

  private measure(view: DataView, from: number, figures: number): void {
    const { details } = this.flows;
    const traceType = view.getInt32(from + RECORD.traceType, true);
    const delay = view.getInt32(from + RECORD.transitDelay, true);
    const depth = view.getInt32(from + RECORD.queueDepth, true);
    if (traceType & TRACE_BITS['transit-delay'] && delay !== UNAVAILABLE) {
      const isFirst = details[figures + DETAIL.delays]++ === 0;
      details[figures + DETAIL.delaySum] += delay >>> 0;
      if (isFirst || delay >>> 0 < details[figures + DETAIL.delayMin])
        details[figures + DETAIL.delayMin] = delay >>> 0;
      if (delay >>> 0 > details[figures + DETAIL.delayMax]) details[figures + DETAIL.delayMax] = delay >>> 0;
    }
    if (traceType & TRACE_BITS['queue-depth'] && depth !== UNAVAILABLE) {
      details[figures + DETAIL.depths]++;
      details[figures + DETAIL.depthSum] += depth >>> 0;
      if (depth >>> 0 > details[figures + DETAIL.depthMax]) details[figures + DETAIL.depthMax] = depth >>> 0;
    }
  }
}
