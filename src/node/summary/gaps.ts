/** Skipped numbers wait here until they turn up, or have had the time to. */
import type { FlowSlots } from './flow-slots';
import * as layouts from './layouts';
import type { Slots } from './slots';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FLOW, GAP, GAP_TIME, KEY_FLAGS, NONE, RUN, RUN_TIME, STATE } = layouts;

/** Twice the 200 ms by which a followed packet's event can be late. */
export const GAP_WAIT_MS = 400;
/** Bounds what one late number costs. */
const LONGEST_SEARCH = 1024;

export enum Filling {
  NoGap,
  /** It was only read late. */
  InOrder,
  Overtaken,
}

/**
 * A queue in the order of opening. A gap is known by its ticket, which counts up, so a link to one that has left
 * the queue needs no mending. Each run's gaps are linked from the highest down.
 */
export class Gaps {
  private readonly ints: Int32Array;
  private readonly floats: Float64Array;
  private oldest = 0;
  private length = 0;

  /** `limit` is a power of two. */
  constructor(
    private readonly limit: number,
    private readonly flows: FlowSlots,
    private readonly runs: Slots,
  ) {
    this.ints = new Int32Array(limit * GAP.words);
    this.floats = new Float64Array(this.ints.buffer);
  }

  /** A link that leads to no gap. */
  get noTicket(): number {
    return (this.oldest - 1) | 0;
  }

  /** For the `count` numbers from `first`, which a packet of `flow` has just skipped. */
  open(flow: number, run: number, first: number, count: number, time: number, isTimed: boolean): void {
    const { ints, floats, runs } = this;
    const ticket = this.append(flow);
    const gap = this.placeOf(ticket);
    ints[gap + GAP.first] = first;
    ints[gap + GAP.count] = count;
    ints[gap + GAP.flow] = flow;
    ints[gap + GAP.run] = run;
    ints[gap + GAP.older] = runs.ints[run + RUN.newestGap];
    ints[gap + GAP.isTimed] = isTimed ? 1 : 0;
    floats[(gap >> 1) + GAP_TIME.since] = runs.floats[(run >> 1) + RUN_TIME.advanced];
    floats[(gap >> 1) + GAP_TIME.overtaken] = time;
    runs.ints[run + RUN.newestGap] = ticket;
  }

  /** Takes a number out of the run's gap that has it, if any does. */
  fill(run: number, number: number, time: number): Filling {
    const { ints } = this;
    let above: number = NONE;
    let ticket = this.runs.ints[run + RUN.newestGap];
    for (let steps = 0; (ticket - this.oldest) >>> 0 < this.length; steps++) {
      const gap = this.placeOf(ticket);
      const offset = (number - ints[gap + GAP.first]) | 0;
      if (ints[gap + GAP.run] !== run || offset >= ints[gap + GAP.count]) break;
      if (offset >= 0) return this.take(ticket, above, offset, time);
      if (steps === LONGEST_SEARCH) {
        this.doubt(run, this.floats[(gap >> 1) + GAP_TIME.overtaken]);
        break;
      }
      above = gap;
      ticket = ints[gap + GAP.older];
    }
    return Filling.NoGap;
  }

  /** The run's gaps that begin before `time` will be `uncertain`. */
  doubt(run: number, time: number): void {
    const at = (run >> 1) + RUN_TIME.doubtUntil;
    this.runs.floats[at] = Math.max(this.runs.floats[at], time);
  }

  /** Closes the gaps whose time is up. Every event before `readUntil` was read, and none went unseen after `blindAt`. */
  judge(readUntil: number, blindAt: number, now: number): void {
    while (this.length > 0) {
      const times = this.placeOf(this.oldest) >> 1;
      const since = this.floats[times + GAP_TIME.since];
      const overtaken = this.floats[times + GAP_TIME.overtaken];
      const clockWentBack = Math.max(since, overtaken) > now + GAP_WAIT_MS;
      if (overtaken + GAP_WAIT_MS > readUntil && !clockWentBack) return;
      this.closeOldest(!clockWentBack && since > blindAt);
    }
  }

  /** Closes the gaps that are still waited for, as `uncertain`. */
  giveUp(): void {
    while (this.length > 0) this.closeOldest(false);
  }

  private placeOf(ticket: number): number {
    return (ticket & (this.limit - 1)) * GAP.words;
  }

  private append(flow: number): number {
    if (this.length === this.limit) this.closeOldest(false);
    this.flows.ints[flow + FLOW.openGaps]++;
    return (this.oldest + this.length++) | 0;
  }

  private take(ticket: number, above: number, offset: number, time: number): Filling {
    const { ints, floats } = this;
    const gap = this.placeOf(ticket);
    const overtaken = (gap >> 1) + GAP_TIME.overtaken;
    const isLate = ints[gap + GAP.isTimed] !== 0 && time > floats[overtaken];
    const higher = ints[gap + GAP.count] - offset - 1;
    if (offset === 0) {
      ints[gap + GAP.first]++;
      ints[gap + GAP.count] = higher;
      if (higher === 0) this.link(above, ints[gap + GAP.run], ints[gap + GAP.older]);
    } else {
      if (higher > 0) this.splitOff(ticket, above, higher);
      ints[gap + GAP.count] = offset;
    }
    return isLate ? Filling.Overtaken : Filling.InOrder;
  }

  /** Makes a gap of another's last `count` numbers. */
  private splitOff(ticket: number, above: number, count: number): void {
    const { ints } = this;
    const gap = this.placeOf(ticket);
    const flow = ints[gap + GAP.flow];
    // Making room could close the very gap that is being split.
    if (this.length === this.limit) {
      this.report(flow, DETAIL.uncertain, count);
      return;
    }
    const upperTicket = this.append(flow);
    const upper = this.placeOf(upperTicket);
    ints.copyWithin(upper, gap, gap + GAP.words);
    ints[upper + GAP.first] += ints[gap + GAP.count] - count;
    ints[upper + GAP.count] = count;
    ints[upper + GAP.older] = ticket;
    this.link(above, ints[gap + GAP.run], upperTicket);
  }

  private link(above: number, run: number, ticket: number): void {
    if (above === NONE) this.runs.ints[run + RUN.newestGap] = ticket;
    else this.ints[above + GAP.older] = ticket;
  }

  private closeOldest(wasWatched: boolean): void {
    const { ints, flows, runs } = this;
    const gap = this.placeOf(this.oldest);
    const flow = ints[gap + GAP.flow];
    const run = ints[gap + GAP.run];
    this.oldest = (this.oldest + 1) | 0;
    this.length--;
    flows.ints[flow + FLOW.openGaps]--;
    if (ints[gap + GAP.count] === 0) return;
    // Other 5-tuples of a shared run may take other paths, and nothing lies before the node that gives the numbers.
    const isCertain =
      wasWatched &&
      runs.ints[run + RUN.isShared] === 0 &&
      (flows.ints[flow + FLOW.label] & KEY_FLAGS.markedHere) === 0 &&
      this.floats[(gap >> 1) + GAP_TIME.since] >= runs.floats[(run >> 1) + RUN_TIME.doubtUntil];
    this.report(flow, isCertain ? DETAIL.missing : DETAIL.uncertain, ints[gap + GAP.count]);
  }

  private report(flow: number, figure: number, count: number): void {
    const { ints, details } = this.flows;
    details[this.flows.detailOf(flow) + figure] += count;
    if (ints[flow + FLOW.state] & STATE.chosen) ints[flow + FLOW.state] |= STATE.due;
  }
}
