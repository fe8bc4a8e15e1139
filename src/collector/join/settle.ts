import { Accountant } from '../diagnose/account';
import { LONGEST_MEMORY_MS } from '../diagnose/delays';
import type { Ledger } from '../diagnose/ledger';
import { enterStrays } from '../diagnose/strays';
import { goesOn } from '../diagnose/trail';
import { Gaps, type UsualWay } from '../model/gaps';
import { preview } from '../model/observe';
import { UNKNOWN_PORT } from '../model/ports';
import { ROLE } from '../receive/rows';
import { Journey } from './journey';
import { EVENT, FLOW, MARK } from './layouts';
import type { Pending } from './pending';
import { NONE, type Records } from './slab';
import type { JoinState } from './state';
import { splitPackets, withoutRepeats } from './untangle';

/** The longest that a packet is waited for, however slow its link has become. */
const MAX_WAIT_MS = 30_000;
/** Nodes export what they saw together within this. Recordings keep time to the second. */
const EXPORTS_APART_MS = 1000;

/** Makes journeys of the events that have waited long enough, and has each accounted for. */
export class Settler {
  private readonly events: number[] = [];
  private readonly journey: Journey;
  private readonly accountant: Accountant;
  private readonly gaps: Gaps;
  private flow = NONE;
  private readonly usualWay = (): UsualWay => this.state.paths.usualWay(this.flow);

  constructor(
    private readonly state: JoinState,
    private readonly ledger: Ledger,
  ) {
    this.journey = new Journey(state.leaving);
    this.accountant = new Accountant(state, ledger, this.journey);
    this.gaps = new Gaps(state.network);
  }

  /** Shows the model a packet before it settles, so that it is judged by what later packets have shown too. */
  preview(ring: Pending, position: number, arrival: number): void {
    const { journey, state } = this;
    this.gather(ring, position);
    if (journey.tangled || journey.branched) return;
    this.fillGaps();
    journey.reckon();
    preview(state, this.flow, journey, arrival);
    // In the paper's format only a longer path shows that a packet stopped short.
    if (journey.last.role === ROLE.unknown && state.paths.find(this.flow, journey) === NONE)
      state.paths.learn(this.flow, journey);
  }

  /** If `mayWait`, a packet whose fate is open goes to the overdue ones instead. */
  settle(ring: Pending, arrival: number, mayWait: boolean): void {
    const { journey } = this;
    const { flows, counts, overdue } = this.state;
    const { events } = ring;
    const head = ring.at(ring.first);
    const sequence = events.int(head, EVENT.sequence);
    const marks = events.int(head, EVENT.marks);
    this.gather(ring, ring.first);
    const { flow } = this;

    // An old sequence number is a restart if its marking or a second node bears that out. If not, it is late.
    if (marks & MARK.behind && journey.length === 1 && journey.first.role !== ROLE.encap) {
      counts.lateEvents += journey.eventCount;
      return;
    }
    if (
      flows.isUnconfirmedTunnel(flow) &&
      journey.first.role !== ROLE.encap &&
      journey.last.role !== ROLE.decap
    ) {
      enterStrays(this.state, this.ledger, flow, journey, events, arrival);
      return;
    }
    if (mayWait && this.deservesTime(marks >= MARK.wait, arrival)) {
      overdue.events.setInt(
        overdue.adopt(events, this.events, journey.eventCount),
        EVENT.marks,
        marks + MARK.wait,
      );
      flows.records.ints[flow + FLOW.overdue]++;
      return;
    }
    // A packet without a time counts as the newest.
    if (!(journey.first.time < flows.records.number(flow, FLOW.settledTime))) {
      flows.records.setInt(flow, FLOW.settledSequence, sequence);
      flows.records.setNumber(flow, FLOW.settledTime, journey.first.time);
    }

    this.accountant.begin(flow, sequence, arrival, (marks & MARK.behind) !== 0);
    if (journey.tangled || journey.surplus > 0) this.untangle(events);
    else this.account(events);
  }

  /** A node says nothing of a packet that waits for a neighbour, which Linux gives up on after three seconds. */
  private deservesTime(hasWaited: boolean, arrival: number): boolean {
    const { state, journey } = this;
    const { role, egress, node, dropped } = journey.last;
    if (role === ROLE.decap && egress === UNKNOWN_PORT && dropped === 0 && !hasWaited && node) {
      if (state.network.agents.byExporter.get(node.exporter)?.hasEdge) return true;
    }
    // It was held up for long, and the nodes that it then passed do not all export at once.
    if (
      !journey.isWhole &&
      role === ROLE.decap &&
      ((state.now - journey.last.arrival) | 0) <= EXPORTS_APART_MS &&
      state.now - arrival < MAX_WAIT_MS
    )
      return true;
    if (journey.isExplained || (role === ROLE.unknown && !goesOn(state, this.flow, journey.last)))
      return false;
    if (!hasWaited) return true;
    // In a queue that has grown to seconds, it may yet be on its way.
    const waited = state.now - arrival;
    return (
      waited < MAX_WAIT_MS &&
      journey.visits
        .slice(0, journey.length)
        .some((visit) =>
          visit.node?.ports
            .get(visit.egress)
            ?.outward.some(
              ({ traffic }) =>
                traffic &&
                state.now - traffic.longestAt < LONGEST_MEMORY_MS &&
                waited < (2 * traffic.longest) / 1e6,
            ),
        )
    );
  }

  private gather(ring: Pending, position: number): void {
    this.flow = ring.events.int(ring.at(position), EVENT.flow);
    this.journey.isIpv4 = this.state.flows.isIpv4(this.flow);
    this.read(ring.events, this.events, ring.gather(position, this.events));
  }

  private read(records: Records, events: readonly number[], count = events.length): void {
    const { network, flows } = this.state;
    this.journey.read(network.namespaces.get(flows.namespace(this.flow)), records, events, count);
  }

  private fillGaps(): void {
    if (!this.journey.isWhole)
      this.gaps.fill(this.state.flows.namespace(this.flow), this.journey, this.usualWay);
  }

  private untangle(records: Records): void {
    const { journey } = this;
    const events = withoutRepeats(records, this.events.slice(0, journey.eventCount));
    this.state.counts.repeatedEvents += journey.eventCount - events.length;
    this.read(records, events);
    if (!journey.tangled) {
      this.account(records);
      return;
    }
    const packets = splitPackets(records, events);
    // Packets that were under way together, or skewed clocks, put events with the wrong packet.
    const sound = packets.every((packet) => {
      this.read(records, packet);
      const begins = journey.first.role === ROLE.encap || journey.first.role === ROLE.unknown;
      return begins && !journey.tangled && !journey.branched && journey.surplus === 0;
    });
    for (const packet of sound ? packets : [events]) {
      this.read(records, packet);
      this.account(records);
    }
  }

  private account(records: Records): void {
    const { journey, accountant } = this;
    const reported = journey.length;
    if (journey.tangled || journey.branched) accountant.count(records);
    else {
      this.fillGaps();
      accountant.follow(records, reported);
    }
  }
}
