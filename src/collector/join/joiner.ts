import { ONES_16 } from '../../protocol/event';
import { FACT, KEY_HAS, type Reports, ROLE, ROW, roleOf, segmentsOf } from '../rows';
import { addToHistory } from './history';
import { EVENT, FLOW, MARK } from './layouts';
import { Ledger } from './ledger';
import type { NetworkNode } from './network';
import { ABSENT } from './pending';
import { PREFETCH_RUN, prefetchForJoining, prefetchForSettling } from './prefetch';
import { Settler } from './settle';
import { NONE } from './slab';
import { type JoinLimits, JoinState, type SavedState } from './state';

export const MAX_PACKET_EVENTS = 4096;

/**
 * Joins events into journeys and keeps their statistics. It has no clock of its own, so the same reports at
 * the same times always give the same state.
 */
export class Joiner {
  readonly state: JoinState;
  private readonly ledger: Ledger;
  private readonly settler: Settler;

  constructor(
    private readonly limits: JoinLimits,
    saved?: SavedState,
  ) {
    this.state = new JoinState(limits, saved);
    this.ledger = new Ledger(this.state);
    this.settler = new Settler(this.state, this.ledger);
  }

  /** Moves the clock to `now`, in milliseconds since 1970, and settles the packets whose time is up. */
  advance(now: number): void {
    const { state } = this;
    state.now = Math.max(state.now, Math.floor(now));
    state.network.advance(state.now);
    while (state.pending.length > 0 && this.oldestAge() >= this.limits.settleMs) this.shift();
  }

  /** Settles every packet, for when no more events will come. */
  drain(): void {
    while (this.state.pending.length > 0) this.shift();
  }

  /** Takes in reports that arrived at the time of the last `advance`. */
  add({ rows, reasons, news, suspensions = [] }: Reports): void {
    const { state } = this;
    const { network, flows, counts, now } = state;
    for (const [exporter, what] of news) network.hear(exporter, what, now);
    for (const record of suspensions) state.suspensions.hear(record, now);
    const codes = reasons.map((reason) => state.reasonCode(reason));
    let node: NetworkNode | undefined;
    for (let row = 0; row < rows.length; row += ROW.words) {
      if (row % (PREFETCH_RUN * ROW.words) === 0) prefetchForJoining(state, rows, row);
      const namespace = rows[row + ROW.head] & ONES_16;
      const id = rows[row + ROW.node];
      if (!node || node.id !== id || node.namespace !== namespace) {
        node = network.node(namespace, id) ?? network.addNode(namespace, id);
      }
      if (!node) {
        counts.refusedEvents++;
        continue;
      }
      node.events++;
      node.lastSeen = now;
      node.exporter = rows[row + ROW.exporter];
      if (rows[row + ROW.facts] & FACT.time) {
        node.newestEvent = (rows[row + ROW.seconds] >>> 0) * 1000 + rows[row + ROW.nanoseconds] / 1e6;
      }
      if (!(rows[row + ROW.head] & (KEY_HAS.flowId | KEY_HAS.packet))) {
        counts.unjoinedEvents++;
        continue;
      }
      const flow = flows.find(rows, row) || this.addFlow(rows, row);
      if (flow === NONE) {
        this.refuse(node);
        continue;
      }
      flows.records.setNumber(flow, FLOW.lastSeen, now);
      const reason = rows[row + ROW.facts] & FACT.drop ? codes[rows[row + ROW.reason]] : 0;
      if (rows[row + ROW.facts] & FACT.sequence) this.join(rows, row, flow, node, reason);
      else this.countAlone(rows[row + ROW.facts], flow, node, reason);
    }
  }

  private addFlow(rows: Int32Array, row: number): number {
    const { flows, pending, counts, now } = this.state;
    const flow = flows.add(rows, row, now);
    // Waiting events point at their flow, so it must stay.
    if (flow !== NONE || !flows.evict(pending.length > 0 ? now - this.oldestAge() : now)) return flow;
    counts.flowsEvicted++;
    return flows.add(rows, row, now);
  }

  private refuse(node: NetworkNode): void {
    this.state.counts.refusedEvents++;
    node.failedAt = this.state.now;
  }

  private join(rows: Int32Array, row: number, flow: number, node: NetworkNode, reason: number): void {
    const { pending, counts, now } = this.state;
    const { records } = this.state.flows;
    while (pending.length >= this.limits.maxPendingEvents) {
      if (pending.events.int(pending.at(pending.first), EVENT.events) > 0) counts.settledEarly++;
      this.shift();
    }
    const sequence = rows[row + ROW.sequence];
    const facts = rows[row + ROW.facts];
    const seconds = (rows[row + ROW.seconds] - records.int(flow, FLOW.epoch)) | 0;
    const time = facts & FACT.time ? seconds * 1e9 + rows[row + ROW.nanoseconds] : Number.NaN;
    const head = pending.find(flow, sequence);
    let marks = reason;
    let events = 1;
    if (head !== ABSENT) events += pending.events.int(pending.at(head), EVENT.events);
    else if (((sequence - records.int(flow, FLOW.settledSequence)) | 0) <= 0) {
      const settledTime = records.number(flow, FLOW.settledTime);
      if (time <= settledTime) {
        counts.lateEvents++;
        node.failedAt = now;
        return;
      }
      if (settledTime !== Number.NEGATIVE_INFINITY) marks |= MARK.behind;
    }
    if (events > MAX_PACKET_EVENTS) {
      this.refuse(node);
      return;
    }

    const position = pending.push(flow, sequence, head);
    const event = pending.at(position);
    pending.events.setInt(event, EVENT.node, node.id);
    pending.events.setNumber(event, EVENT.time, time);
    pending.events.setInt(event, EVENT.facts, facts);
    pending.events.setInt(event, EVENT.interfaces, rows[row + ROW.interfaces]);
    pending.events.setInt(event, EVENT.arrival, now);
    pending.events.setInt(event, EVENT.marks, marks);
    // Of two packets with as many events, one that is known to have ended shows more.
    const worth = 2 * events + (roleOf(facts) === ROLE.decap ? 1 : 0);
    if (worth >= records.int(flow, FLOW.scoutWorth) && !(facts & FACT.drop)) {
      records.setInt(flow, FLOW.scout, head === ABSENT ? position : head);
      records.setInt(flow, FLOW.scoutWorth, worth);
    }
  }

  /** Without a sequence number there is no journey, but markings and drops still speak for themselves. */
  private countAlone(facts: number, flow: number, node: NetworkNode, reason: number): void {
    const { flows, counts, now } = this.state;
    counts.unjoinedEvents++;
    const dropped = facts & FACT.drop ? segmentsOf(facts) : 0;
    const marked = dropped === 0 && roleOf(facts) === ROLE.encap ? segmentsOf(facts) : 0;
    if (dropped > 0) this.ledger.drop(flow, node, reason, dropped);
    this.ledger.outcome(flow, marked, dropped, 0);
    addToHistory(flows, flow, now, marked, dropped, Number.NaN);
  }

  private oldestAge(): number {
    const { pending, now } = this.state;
    return (now - pending.events.int(pending.at(pending.first), EVENT.arrival)) >>> 0;
  }

  private shift(): void {
    const { pending, now } = this.state;
    const event = pending.at(pending.first);
    if (pending.first % PREFETCH_RUN === 0) prefetchForSettling(this.state);
    if (pending.events.int(event, EVENT.events) > 0)
      this.settler.settle(pending.first, now - this.oldestAge());
    if (pending.events.int(event, EVENT.marks) & MARK.arrived) this.ledger.arrival(event);
    pending.shift();
  }
}
