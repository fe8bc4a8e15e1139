/** Follows each run of sequence numbers, and tells which numbers are new, which late, and which skipped. */

import type { FlowSlots } from './flow-slots';
import { Filling, GAP_WAIT_MS, Gaps } from './gaps';
import { hashOf } from './hash';
import * as layouts from './layouts';
import { Slots } from './slots';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FIGURE, FLOW, KEY_FLAGS, NONE, RUN, RUN_TIME, STATE } = layouts;

const RUN_LABEL = 0xffff | KEY_FLAGS.hasFlowId | KEY_FLAGS.markedHere;
/** No packet is overtaken by more numbers than this. */
const FARTHEST_BEHIND = 65_536;
/** No flow has more packets than this in a millisecond. */
const FASTEST_FLOW = 10_000;
/** Numbers that go back to anything but 0 may be stragglers, whose neighbours came long ago. */
const RESTART_DOUBT_MS = 5000;

export class Runs {
  private readonly slots: Slots;
  readonly gaps: Gaps;
  private readonly key = new Int32Array(RUN.hash + 1);

  constructor(
    private readonly flows: FlowSlots,
    gapLimit: number,
  ) {
    this.slots = new Slots(flows.limit, RUN.words, RUN.hash);
    this.gaps = new Gaps(gapLimit, flows, this.slots);
  }

  /** Enters a number of the flow, before the flow's `last` is set. False if it has been here before. */
  enter(flow: number, number: number, time: number, isArrival: boolean): boolean {
    const { ints, floats } = this.flows;
    // Nearly every event ends here, without the cache miss that its run would cost.
    if (ints[flow + FLOW.state] & STATE.ownsRun && ((number - ints[flow + FLOW.highest]) | 0) === 1) {
      ints[flow + FLOW.highest] = number;
      floats[(flow >> 1) + FIGURE.advanced] = time;
      return true;
    }
    return this.enterUnusual(flow, number, time, isArrival);
  }

  /** For a flow that has no place in the table, given by its key. The numbers that it takes are not missing. */
  noteLeftOut(keys: Int32Array, from: number): void {
    if (!(keys[from + FLOW.label] & KEY_FLAGS.hasFlowId)) return;
    const run = this.find(keys[from + FLOW.flowId], keys[from + FLOW.label]);
    if (run !== NONE) this.share(run);
  }

  /** For a flow that leaves the table. */
  leave(flow: number): void {
    const run = this.flows.ints[flow + FLOW.run];
    if (run !== NONE && --this.slots.ints[run + RUN.flows] === 0) this.slots.remove(run);
  }

  private find(flowId: number, label: number): number {
    const { key } = this;
    key[RUN.flowId] = flowId;
    key[RUN.label] = label & RUN_LABEL;
    key[RUN.hash] = hashOf(flowId, key[RUN.label], 0, 0);
    return this.slots.find(key, 0);
  }

  private enterUnusual(flow: number, number: number, time: number, isArrival: boolean): boolean {
    const { flows, slots } = this;
    const run = flows.ints[flow + FLOW.run];
    if (run === NONE) return this.join(flow, number, time, isArrival);
    if (slots.ints[run + RUN.isShared]) return this.enterInRun(flow, run, number, time, isArrival);
    this.takeFromOwner(run);
    const isNew = this.enterInRun(flow, run, number, time, isArrival);
    this.giveToOwner(run);
    return isNew;
  }

  private enterInRun(flow: number, run: number, number: number, time: number, isArrival: boolean): boolean {
    const { ints, floats } = this.slots;
    const ahead = (number - ints[run + RUN.highest]) | 0;
    if (ahead === 0) return false;
    if (ahead < 0) return this.enterBehind(flow, run, number, time, isArrival);
    if (ahead > 1) this.skip(flow, run, number, time, isArrival);
    ints[run + RUN.highest] = number;
    floats[(run >> 1) + RUN_TIME.advanced] = time;
    this.flows.ints[flow + FLOW.highest] = number;
    return true;
  }

  private join(flow: number, number: number, time: number, isArrival: boolean): boolean {
    const { flows, slots } = this;
    const label = flows.ints[flow + FLOW.label];
    const known = this.find(label & KEY_FLAGS.hasFlowId ? flows.ints[flow + FLOW.flowId] : flow, label);
    const run = known === NONE ? slots.add(this.key, 0) : known;
    flows.ints[flow + FLOW.run] = run;
    slots.ints[run + RUN.flows]++;
    if (known === NONE) {
      slots.ints[run + RUN.owner] = flow;
      flows.ints[flow + FLOW.state] |= STATE.ownsRun;
      // The numbers before the first may have passed before anybody looked.
      this.begin(run, number, time);
      this.giveToOwner(run);
    } else {
      this.share(run);
      flows.ints[flow + FLOW.highest] = number - 1;
      this.enterInRun(flow, run, number, time, isArrival);
    }
    return true;
  }

  private share(run: number): void {
    const { ints } = this.slots;
    if (ints[run + RUN.isShared]) return;
    this.takeFromOwner(run);
    this.flows.ints[ints[run + RUN.owner] + FLOW.state] &= ~STATE.ownsRun;
    ints[run + RUN.isShared] = 1;
  }

  private takeFromOwner(run: number): void {
    const { flows, slots } = this;
    const flow = slots.ints[run + RUN.owner];
    slots.ints[run + RUN.highest] = flows.ints[flow + FLOW.highest];
    slots.floats[(run >> 1) + RUN_TIME.advanced] = flows.floats[(flow >> 1) + FIGURE.advanced];
  }

  private giveToOwner(run: number): void {
    const { flows, slots } = this;
    const flow = slots.ints[run + RUN.owner];
    flows.ints[flow + FLOW.highest] = slots.ints[run + RUN.highest];
    flows.floats[(flow >> 1) + FIGURE.advanced] = slots.floats[(run >> 1) + RUN_TIME.advanced];
  }

  private begin(run: number, number: number, time: number): void {
    this.slots.ints[run + RUN.highest] = number;
    this.slots.ints[run + RUN.newestGap] = this.gaps.noTicket;
    this.slots.floats[(run >> 1) + RUN_TIME.advanced] = time;
  }

  private silence(run: number, time: number): number {
    return time - this.slots.floats[(run >> 1) + RUN_TIME.advanced];
  }

  private skip(flow: number, run: number, number: number, time: number, isArrival: boolean): void {
    const { ints } = this.slots;
    let before = ints[run + RUN.highest];
    // Numbers past 2^31 that start again seem to leap ahead.
    if (((number - before) | 0) > FARTHEST_BEHIND + FASTEST_FLOW * Math.max(0, this.silence(run, time))) {
      this.restart(run, number, time);
      return;
    }
    const former = ints[run + RUN.former];
    if (ints[run + RUN.hasFormer] && ((number - former) | 0) >= 0) {
      ints[run + RUN.hasFormer] = 0;
      // The old numbers go on, so what looked like a new start was not one.
      if (((former - before) | 0) > 0) {
        before = former;
        this.gaps.doubt(run, time);
      }
    }
    const count = ((number - before) | 0) - 1;
    if (count > 0) this.gaps.open(flow, run, before + 1, count, time, isArrival);
  }

  private enterBehind(flow: number, run: number, number: number, time: number, isArrival: boolean): boolean {
    const { flows, slots } = this;
    const filling = this.gaps.fill(run, number, time);
    const isOwnHighest = ((number - flows.ints[flow + FLOW.highest]) | 0) > 0;
    if (isOwnHighest) flows.ints[flow + FLOW.highest] = number;
    if (filling === Filling.NoGap) {
      const behind = (slots.ints[run + RUN.highest] - number) >>> 0;
      if (!isArrival || (behind <= FARTHEST_BEHIND && this.silence(run, time) <= GAP_WAIT_MS)) return false;
      this.restart(run, number, time);
    } else if (filling === Filling.Overtaken && isArrival && !isOwnHighest) {
      // Only the order within a 5-tuple matters, and the marking node's numbers are the order.
      const byOwnPacket = !slots.ints[run + RUN.isShared] || time > flows.floats[(flow >> 1) + FIGURE.last];
      if (byOwnPacket && !(flows.ints[flow + FLOW.label] & KEY_FLAGS.markedHere))
        flows.details[flows.detailOf(flow) + DETAIL.reordered]++;
    }
    return true;
  }

  private restart(run: number, number: number, time: number): void {
    const { ints } = this.slots;
    const highest = ints[run + RUN.highest];
    if (!ints[run + RUN.hasFormer] || ((highest - ints[run + RUN.former]) | 0) > 0)
      ints[run + RUN.former] = highest;
    ints[run + RUN.hasFormer] = 1;
    // Gaps of the old numbers can no longer be filled. After a silence they have had their time.
    if (number !== 0) this.gaps.doubt(run, time + RESTART_DOUBT_MS);
    else if (this.silence(run, time) <= GAP_WAIT_MS) this.gaps.doubt(run, time);
    this.begin(run, number, time);
  }
}
