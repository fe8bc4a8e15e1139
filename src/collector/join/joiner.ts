import { Ledger } from '../diagnose/ledger';
import { noteArrival } from '../diagnose/order';
import { expireVerdicts } from '../diagnose/verdicts';
import { learn } from '../model/lessons';
import type { Reports } from '../receive/rows';
import { Intake } from './intake';
import { EVENT, FLOW, MARK } from './layouts';
import type { Pending } from './pending';
import { PREFETCH_RUN, prefetchForSettling } from './prefetch';
import { Settler } from './settle';
import { type JoinLimits, JoinState, type SavedState } from './state';

/** As shares of the settle time: when the model sees a packet, and how much longer one is waited for at a time. */
const PREVIEW_SHARE = 1 / 3;
const EXTRA_WAIT_SHARE = 1 / 3;
/** What a restart has over the packets that have settled is nearly the whole settle time. */
const RESTART_GAP_SHARE = 1 / 3;
/** With more than this many events waiting, only a like number is previewed. */
const PREVIEW_BITS = 15;

/**
 * Joins events into journeys and keeps their statistics. It has no clock of its own, so the same reports at
 * the same times always give the same state.
 */
export class Joiner {
  readonly state: JoinState;
  private readonly settler: Settler;
  private readonly intake: Intake;

  constructor(
    private readonly limits: JoinLimits,
    saved?: SavedState,
  ) {
    this.state = new JoinState(limits, saved);
    const ledger = new Ledger(this.state);
    this.settler = new Settler(this.state, ledger);
    this.intake = new Intake(
      this.state,
      ledger,
      () => this.makeRoom(),
      limits.settleMs * RESTART_GAP_SHARE * 1e6,
    );
  }

  /** Moves the clock to `now`, in milliseconds since 1970, and settles the packets whose time is up. */
  advance(now: number): void {
    const { state } = this;
    const { pending, overdue } = state;
    const { settleMs } = this.limits;
    if (Math.floor(now) <= state.now) return;
    state.now = Math.floor(now);
    state.network.advance(state.now);
    expireVerdicts(state);
    this.preview(settleMs * PREVIEW_SHARE);
    while (pending.length > 0 && state.ageOf(pending, pending.first) >= settleMs) this.shift(pending, true);
    while (overdue.length > 0) {
      const head = overdue.at(overdue.first);
      const waits = overdue.events.int(head, EVENT.marks) / MARK.wait;
      const isHead = overdue.events.int(head, EVENT.events) > 0;
      if (
        isHead &&
        state.ageOf(overdue, overdue.first) < settleMs + Math.floor(waits) * settleMs * EXTRA_WAIT_SHARE
      )
        break;
      this.shift(overdue, true);
    }
  }

  /** Settles every packet, for when no more events will come. */
  drain(): void {
    const { pending, overdue } = this.state;
    this.preview(-1);
    while (pending.length > 0) this.shift(pending, true);
    while (overdue.length > 0) this.shift(overdue, false);
  }

  /** Takes in reports that arrived at the time of the last `advance`. */
  add(reports: Reports): void {
    const { network, suspensions, now } = this.state;
    for (const [exporter, news] of reports.news) network.agents.hear(exporter, news, now);
    for (const record of reports.names ?? []) network.agents.name(record, now);
    for (const record of reports.suspensions ?? []) suspensions.hear(record, now);
    if (reports.lessons) learn(network, reports.lessons, now);
    this.intake.add(reports);
  }

  private preview(age: number): void {
    const { state } = this;
    const { pending } = state;
    const stride = 1 + (pending.length >> PREVIEW_BITS);
    while (pending.previewed < pending.length) {
      const position = pending.after(pending.previewed);
      const waited = state.ageOf(pending, position);
      if (waited <= age) return;
      if (pending.events.int(pending.at(position), EVENT.events) > 1)
        this.settler.preview(pending, position, state.now - waited);
      pending.previewed = Math.min(pending.length, pending.previewed + stride);
    }
  }

  private makeRoom(): void {
    const { pending, overdue, counts } = this.state;
    while (pending.length + overdue.length >= this.limits.maxPendingEvents) {
      const ring = overdue.length > 0 ? overdue : pending;
      if (ring.events.int(ring.at(ring.first), EVENT.events) > 0) counts.settledEarly++;
      this.shift(ring, false);
    }
  }

  private shift(ring: Pending, mayWait: boolean): void {
    const { state } = this;
    const { records } = state.flows;
    const event = ring.at(ring.first);
    if (ring.first % PREFETCH_RUN === 0 && ring === state.pending) prefetchForSettling(state);
    const count = ring.events.int(event, EVENT.events);
    if (count > 0) {
      if (ring === state.overdue) records.ints[ring.events.int(event, EVENT.flow) + FLOW.overdue]--;
      const hasRoom = state.overdue.length + count <= this.limits.maxPendingEvents / 2;
      this.settler.settle(ring, state.now - state.ageOf(ring, ring.first), mayWait && hasRoom);
    }
    if (ring.events.int(ring.at(ring.first), EVENT.marks) & MARK.arrived)
      noteArrival(records, ring.events, ring.at(ring.first));
    ring.shift();
  }
}
