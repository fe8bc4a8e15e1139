import { ONES_16 } from '../../protocol/event';
import type { Ledger } from '../diagnose/ledger';
import { revise } from '../diagnose/verdicts';
import type { Agent } from '../model/agents';
import type { NetworkNode } from '../model/network';
import { portKey } from '../model/ports';
import * as rowLayout from '../receive/rows';
import { type Reports, roleOf, segmentsOf, tagOf } from '../receive/rows';
import { addToHistory } from './history';
import * as layouts from './layouts';
import { ABSENT } from './pending';
import { PREFETCH_RUN, prefetchForJoining } from './prefetch';
import { NONE } from './slab';
import type { JoinState } from './state';

// V8 folds the fields of a local constant, but not those of an import.
const { FACT, KEY_HAS, ROLE, ROW } = rowLayout;
const { EVENT, FLOW, MARK } = layouts;

export const MAX_PACKET_EVENTS = 4096;
/** So that one lost datagram does not change how a node's hop limits are read. */
const MAX_VOTES = 8;

/** Files each event under its node, its flow and its packet. */
export class Intake {
  /** That of the event in hand. */
  private agent: Agent | undefined = undefined;

  /**
   * `makeRoom` settles packets early if too many events wait. An old sequence number is late, and no restart,
   * until `restartGapNs` after the last packet that settled, whose time is by another node's clock.
   */
  constructor(
    private readonly state: JoinState,
    private readonly ledger: Ledger,
    private readonly makeRoom: () => void,
    private readonly restartGapNs: number,
  ) {}

  add({ rows, reasons }: Reports): void {
    const { state } = this;
    const { network, flows, counts, now } = state;
    const codes = reasons.map((reason) => state.reasonCode(reason));
    let node: NetworkNode | undefined;
    for (let row = 0; row < rows.length; row += ROW.words) {
      if (row % (PREFETCH_RUN * ROW.words) === 0) prefetchForJoining(state, rows, row);
      const namespace = rows[row + ROW.head] & ONES_16;
      const id = rows[row + ROW.node];
      const facts = rows[row + ROW.facts];
      if (
        !node ||
        node.id !== id ||
        node.namespace !== namespace ||
        node.exporter !== rows[row + ROW.exporter]
      ) {
        node = network.ensureNode(namespace, id);
        if (node) this.turnTo(node, facts & FACT.relayed ? node.exporter : rows[row + ROW.exporter]);
      }
      if (!node) {
        counts.refusedEvents++;
        continue;
      }
      node.events++;
      node.lastSeen = now;
      if (roleOf(facts) === ROLE.unknown) {
        const vote = facts & FACT.asReceived ? 1 : -1;
        node.asReceived = Math.max(-MAX_VOTES, Math.min(node.asReceived + vote, MAX_VOTES));
      }
      if (facts & FACT.time) {
        node.newestEvent = (rows[row + ROW.seconds] >>> 0) * 1000 + rows[row + ROW.nanoseconds] / 1e6;
        if (node.newestEvent < node.firstEvent) node.firstEvent = node.newestEvent;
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
      if (roleOf(facts) === ROLE.encap) this.takeWeight(flow, rows[row + ROW.weight], facts);
      const reason = facts & FACT.drop ? codes[rows[row + ROW.reason]] : 0;
      if (facts & FACT.sequence) this.join(rows, row, flow, node, reason);
      else this.countAlone(rows, row, flow, node, reason);
    }
  }

  private turnTo(node: NetworkNode, exporter: number): void {
    node.exporter = exporter;
    this.agent = this.state.network.agents.byExporter.get(exporter);
    const troubleAt = this.agent ? Math.max(this.agent.failedAt, this.agent.resumedAt) : node.unbrokenFrom;
    if (troubleAt <= node.unbrokenFrom) return;
    node.unbrokenFrom = troubleAt;
    node.firstEvent = Number.POSITIVE_INFINITY;
  }

  /** The drop of a packet that is marked already does not say what share its route takes. */
  private takeWeight(flow: number, weight: number, facts: number): void {
    const { records } = this.state.flows;
    if (weight !== 0) records.setInt(flow, FLOW.weight, weight);
    else if (!(facts & FACT.drop)) records.floats[flow + FLOW.weight] = 1;
  }

  private addFlow(rows: Int32Array, row: number): number {
    const { flows, pending, counts, now } = this.state;
    const flow = flows.add(rows, row, now);
    // Waiting events point at their flow, so it must stay.
    if (
      flow !== NONE ||
      !flows.evict(pending.length > 0 ? now - this.state.ageOf(pending, pending.first) : now)
    )
      return flow;
    counts.flowsEvicted++;
    return flows.add(rows, row, now);
  }

  private refuse(node: NetworkNode): void {
    this.state.counts.refusedEvents++;
    node.failedAt = this.state.now;
  }

  private egressOf(rows: Int32Array, row: number): number {
    return portKey(rows[row + ROW.interfaces] & ONES_16, rows[row + ROW.egressIndex], this.agent);
  }

  private join(rows: Int32Array, row: number, flow: number, node: NetworkNode, reason: number): void {
    const { state } = this;
    const { overdue, counts, now } = state;
    const { records } = state.flows;
    this.makeRoom();
    const tag = tagOf(rows, row);
    const sequence = rows[row + ROW.sequence];
    const facts = rows[row + ROW.facts];
    const seconds = (rows[row + ROW.seconds] - records.int(flow, FLOW.epoch)) | 0;
    const time = facts & FACT.time ? seconds * 1e9 + rows[row + ROW.nanoseconds] : Number.NaN;
    const egress = this.egressOf(rows, row);
    let ring = state.pending;
    let head = ring.find(tag, sequence, flow);
    if (head === ABSENT && overdue.length > 0) {
      head = overdue.find(tag, sequence, flow);
      if (head !== ABSENT) ring = overdue;
    }

    let marks = reason;
    const settledTime = records.number(flow, FLOW.settledTime);
    if (head !== ABSENT) {
      if (ring.events.int(ring.at(head), EVENT.events) >= MAX_PACKET_EVENTS) {
        this.refuse(node);
        return;
      }
    } else if (
      ((sequence - records.int(flow, FLOW.settledSequence)) | 0) <= 0 &&
      settledTime !== Number.NEGATIVE_INFINITY
    ) {
      const revises = revise(state, this.ledger, flow, { node, sequence, facts, reason, egress });
      if (revises || time <= settledTime + this.restartGapNs) {
        counts.lateEvents++;
        if (!revises) node.failedAt = now;
        return;
      }
      marks |= MARK.behind;
    }

    const event = ring.at(ring.push(tag, sequence, flow, head));
    const { events } = ring;
    events.setInt(event, EVENT.node, node.id);
    events.setNumber(event, EVENT.time, time);
    events.setInt(event, EVENT.facts, facts);
    events.setInt(
      event,
      EVENT.ingress,
      portKey(rows[row + ROW.interfaces] >>> 16, rows[row + ROW.ingressIndex], this.agent),
    );
    events.setInt(event, EVENT.egress, egress);
    events.setInt(event, EVENT.arrival, now);
    events.setInt(event, EVENT.marks, marks);
    events.setInt(event, EVENT.length, rows[row + ROW.length]);
    events.setInt(event, EVENT.queueDepth, rows[row + ROW.queueDepth]);
    events.setInt(event, EVENT.transitDelay, rows[row + ROW.transitDelay]);
  }

  /**
   * Without a sequence number there is no journey, but markings and drops still speak for themselves.
   * What the first node drops before it can mark it has none either.
   */
  private countAlone(rows: Int32Array, row: number, flow: number, node: NetworkNode, reason: number): void {
    const { flows, counts, leaving, now } = this.state;
    const facts = rows[row + ROW.facts];
    const dropped = facts & FACT.drop ? segmentsOf(facts) : 0;
    const isNew = roleOf(facts) === ROLE.encap && !(dropped > 0 && leaving[reason]);
    const packets = isNew ? segmentsOf(facts) : 0;
    if (!isNew || dropped === 0) counts.unjoinedEvents++;
    if (dropped > 0)
      this.ledger.drop(flow, node, reason, { kind: 'drop', egress: this.egressOf(rows, row) }, dropped, now);
    this.ledger.outcome(flow, packets, dropped, 0);
    addToHistory(flows, flow, now, packets, dropped, Number.NaN);
  }
}
