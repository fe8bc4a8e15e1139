import { maxDelay } from '../join/histogram';
import { addToHistory } from '../join/history';
import type { Journey, Visit } from '../join/journey';
import * as layouts from '../join/layouts';
import { JOURNEY, KEPT_PER_STEP, OUTCOME } from '../join/recent';
import { NONE, type Records } from '../join/slab';
import type { JoinState } from '../join/state';
import { boundOf } from '../model/clock-pair';
import type { Link } from '../model/network';
import { connect, noteExit } from '../model/observe';
import { TALLY } from '../model/traffic';
import type { TroublePlace } from '../model/troubles';
import { LONGEST_HOLD_SHARE } from '../receive/keyless';
import * as rowLayout from '../receive/rows';
import { hopLimitOf, roleOf, segmentsOf } from '../receive/rows';
import { isOnLink } from './causes';
import { takeMeasures, timeHop, timeJourney } from './delays';
import { endsProbe, isShortLived, loopOf } from './drops';
import type { Ledger } from './ledger';
import { notePath } from './moves';
import { straysAlways } from './strays';
import { goesOn, isWitnessedAcross, isWitnessedBeyond, keeperAfter, linkAfter } from './trail';
import { keepVerdict } from './verdicts';
import { type Disappearance, isExcused, isSilent, wasSilent } from './witness';

// V8 folds the fields of a local constant, but not those of an import.
const { EVENT, FLOW, MARK, PATH } = layouts;
const { FACT, ROLE } = rowLayout;

/** How many routers are taken to lie behind a port that has led nowhere yet. */
const UNSEEN_ROUTERS = 3;

/** Decides what became of a packet whose events are in, and has the ledger enter it. */
export class Accountant {
  private flow = NONE;
  private sequence = 0;
  private arrival = 0;
  private isBehind = false;
  /** The segments that vanished, by what was made of them. */
  private lost = 0;
  private uncertain = 0;
  private expired = 0;
  private loop: number[] | undefined = undefined;

  constructor(
    private readonly state: JoinState,
    private readonly ledger: Ledger,
    private readonly journey: Journey,
  ) {}

  begin(flow: number, sequence: number, arrival: number, isBehind: boolean): void {
    this.isBehind = isBehind;
    this.flow = flow;
    this.sequence = sequence;
    this.arrival = arrival;
  }

  /** A packet that went one way. `reported` is how many of its visits were not filled in. */
  follow(events: Records, reported: number): void {
    const { state, flow, journey, arrival } = this;
    journey.reckon();
    connect(state, flow, journey, arrival);
    const { visits, length, first, last, segments } = journey;
    this.lost = this.uncertain = this.expired = 0;
    this.loop = loopOf(journey);

    if (first.role === ROLE.transit || first.role === ROLE.decap)
      this.ledger.missing(flow, undefined, first.arrived, arrival);
    let origin = first;
    for (let index = 0; index < length; index++) {
      const visit = visits[index];
      if (visit.left > visit.passed && !(last.facts & FACT.relayed || first.facts & FACT.relayed))
        this.miss(visit);
      if (!origin.isTimed) origin = visit;
      if (origin === visit && visit.isTimed) visit.elapsed = 0;
      if (visit.queueDepth !== 0 || visit.transitDelay !== 0) takeMeasures(state, visit);
      if (index + 1 < length) this.cross(visit, visits[index + 1]);
    }
    const through = this.finish(last);
    if (through > 0) this.takePath(through, reported === length && this.uncertain === 0);

    let delay = Number.NaN;
    if (through > 0 && length > 1 && first.isTimed && last.isTimed && first.role !== ROLE.transit) {
      delay = timeJourney(state, flow, journey);
      events.setInt(last.event, EVENT.marks, events.int(last.event, EVENT.marks) | MARK.arrived);
      events.setNumber(last.event, EVENT.start, first.time);
      events.setInt(last.event, EVENT.ends, Math.imul(first.id + 1, 0x9e3779b1) ^ last.id);
    }
    this.close(events, segments, segments - (last.role >= ROLE.decap ? through : 0), delay);
  }

  /** Packets whose events cannot be put in one line: only their ends count, not their paths or delays. */
  count(events: Records): void {
    const { journey } = this;
    const visits = journey.visits.slice(0, journey.length);
    const passed = (role: number): number =>
      visits.reduce((sum, visit) => sum + (visit.role === role ? visit.passed : 0), 0);
    const segments = Math.max(journey.segments, passed(ROLE.encap));
    const undelivered = Math.max(0, segments - passed(ROLE.decap));
    const dropped = visits.reduce((sum, visit) => sum + visit.dropped, 0);
    journey.surplus = journey.tangled ? 0 : journey.surplus;
    this.lost = this.expired = 0;
    this.loop = undefined;
    this.uncertain = Math.max(0, undelivered - dropped);
    this.close(events, segments, undelivered, Number.NaN);
  }

  private takePath(packets: number, certain: boolean): void {
    const { state, flow, journey } = this;
    let path = state.paths.find(flow, journey);
    if (path === NONE) {
      path = state.paths.learn(flow, journey);
      if (journey.last.role === ROLE.decap) noteExit(state, flow, journey.last);
    }
    if (path === NONE) {
      state.counts.detailsDropped++;
      return;
    }
    const { paths } = state.flows;
    paths.add(path, PATH.packets, packets);
    paths.setInt(path, PATH.newest, this.sequence);
    if (certain && paths.int(path, PATH.length) === journey.length)
      notePath(state, this.ledger, flow, path, this.arrival);
  }

  private miss({ node, left, passed }: Visit): void {
    const { state, flow, arrival } = this;
    this.ledger.missing(flow, node, left - passed, arrival);
    if (straysAlways(state, flow, node)) return;
    const silent = isSilent(state.network, node, state.now);
    if (silent || !isExcused(state.network, this.disappearance(this.journey.first)))
      this.ledger.trouble(
        flow,
        node,
        { kind: silent ? 'silent-missing' : 'missing' },
        left - passed,
        arrival,
      );
  }

  private cross(from: Visit, to: Visit): void {
    const hop = this.ledger.crossing(this.flow, from.id, to.id, from.link, from.left, this.arrival);
    if (!from.link && !this.journey.unordered) this.state.counts.detailsDropped++;
    timeHop(this.state, this.flow, hop, from, to, this.arrival);
    if (from.left === to.left) return;
    const vanished = Math.max(0, from.left - from.droppedLeaving - to.arrived);
    this.dropOnHop(hop, from, from.droppedLeaving, from.link);
    this.dropOnHop(hop, to, from.left - to.left - vanished - from.droppedLeaving, undefined);
    if (vanished > 0) this.judge(from, from.link, hop, vanished);
  }

  /** Settles what left the last node that reported. Returns how much of it went as far as anything is known to go. */
  private finish(last: Visit): number {
    const { state, flow } = this;
    const onward = last.left - last.droppedLeaving;
    const isAtEnd = last.role === ROLE.decap || (last.role === ROLE.unknown && !goesOn(state, flow, last));
    const failsLink = last.dropped > 0 && isOnLink(state.reasons[last.reason]);
    if (isAtEnd || (last.left === 0 && !failsLink)) return onward;
    const dropped = failsLink ? last.dropped : last.droppedLeaving;
    // A destination that no packet has reached may be a host or router on the link itself.
    const hasLink = !this.journey.unordered && (dropped > 0 || goesOn(state, flow, last));
    const link = hasLink ? linkAfter(state, flow, this.sequence, last) : undefined;
    const hop = link
      ? this.ledger.crossing(flow, last.id, link.to, link, onward + dropped, this.arrival)
      : NONE;
    this.dropOnHop(last.left > 0 ? hop : NONE, last, dropped, link);
    if (onward === 0) return 0;
    this.judge(last, link, hop, onward);
    return !link && this.uncertain > 0 && !goesOn(state, flow, last) ? onward : 0;
  }

  /** A flow's hop counts what either node dropped. The link `after` the node counts only what is its own fault. */
  private dropOnHop(hop: number, visit: Visit, packets: number, after: Link | undefined): void {
    if (packets <= 0) return;
    const { state, flow, journey, ledger } = this;
    const reason = state.reasons[visit.reason];
    if (!this.loop && endsProbe(state, flow, journey, visit, reason)) return;
    ledger.hop(hop, 'lost', packets);
    if (!after?.traffic || !isOnLink(reason)) {
      ledger.hop(hop, 'dropped', packets);
      return;
    }
    ledger.lostOn(flow, after.traffic, packets);
    if (reason === 'LINK_REFUSED')
      ledger.weigh(flow, after, packets, journey.size, state.flows.clockTime(flow, visit.time), this.arrival);
  }

  /** For segments that left a node and were never seen again. */
  private judge(visit: Visit, link: Link | undefined, hop: number, packets: number): void {
    const { state, flow, ledger, journey, arrival } = this;
    const { network } = state;
    if (this.loop) {
      this.lost += packets;
      ledger.trouble(
        flow,
        network.node(state.flows.namespace(flow), this.loop[0]),
        { kind: 'loop', others: this.loop },
        packets,
        arrival,
      );
      return;
    }
    // The router where a probe expires need not be one that reports drops.
    if (isShortLived(journey) && visit.hopLimit <= (link?.silentNodes ?? UNSEEN_ROUTERS) + 1) {
      this.expired += packets;
      return;
    }
    const disappearance = this.disappearance(visit, link);
    const next = link && network.node(state.flows.namespace(flow), link.to);
    const neverPassed = link !== undefined && isWitnessedAcross(state, flow, link, disappearance);
    const isLost = neverPassed || isWitnessedBeyond(state, flow, visit, disappearance);
    const seemsOnLink = neverPassed || (isLost && !link);
    const keeper = seemsOnLink ? keeperAfter(state, flow, visit, link, arrival) : undefined;
    const isAcross = neverPassed && !keeper;

    let node = visit.node;
    let place: TroublePlace | undefined;
    if (keeper)
      [node, place] = [keeper.node, { kind: 'unplaced', hideout: keeper.hideout, others: [visit.id] }];
    else if (seemsOnLink) place = { kind: 'vanished', egress: visit.egress, others: link ? [link.to] : [] };
    else if (isSilent(network, next, state.now) || (isLost && wasSilent(network, next, arrival)))
      [node, place] = [next, { kind: isLost ? 'silent-lost' : 'silent-uncertain' }];
    else if (isLost) [node, place] = [next, { kind: 'unplaced', others: [visit.id] }];
    else if (!isExcused(network, disappearance))
      place = { kind: 'uncertain', egress: link || goesOn(state, flow, visit) ? undefined : visit.egress };
    if (place) ledger.trouble(flow, node, place, packets, arrival);

    this[isLost ? 'lost' : 'uncertain'] += packets;
    ledger.hop(hop, isLost ? 'lost' : 'uncertain', packets);
    if (!isLost && visit.node) visit.node.uncertain += packets;
    if (link?.traffic && isAcross) {
      ledger.lostOn(flow, link.traffic, packets);
      ledger.weigh(flow, link, packets, journey.size, state.flows.clockTime(flow, visit.time), arrival);
    } else if (link?.traffic) link.traffic.tally[TALLY.uncertain] += packets;
    const blame = place && node && { node: node.id, place };
    keepVerdict(state, flow, this.sequence, {
      arrival,
      node: visit.id,
      hopLimit: visit.hopLimit,
      isLost,
      packets,
      blame,
      hop,
      link: link && { egress: link.egress, to: link.to, isLost: isAcross },
    });
  }

  private disappearance(visit: Visit, link?: Link): Disappearance {
    const { flows, settleMs } = this.state;
    const { flow, journey } = this;
    // As the next node's clock would have read it.
    const seenAt = flows.clockTime(
      flow,
      visit.time + ((link && boundOf(link.clocks, link.from < link.to ? 0 : 1)) || 0),
    );
    return {
      // A tunnel's events were held, in case they were those of an IPv4 flow.
      arrival: this.arrival - (flows.isTunnel(flow) ? LONGEST_HOLD_SHARE * settleMs : 0),
      isBehind: this.isBehind,
      seenAt,
      dueBy: seenAt + maxDelay(flows.records, flow + FLOW.delays) / 1e6,
      isStale: journey.visits.slice(0, journey.length).some(({ facts }) => facts & FACT.stale),
    };
  }

  /** Enters the drops of segments that are not otherwise accounted for. Returns how many were faults, and no probes. */
  private enterDrops(events: Records, unaccounted: number): number {
    const { state, flow, journey, loop } = this;
    let faults = 0;
    for (let index = 0, left = unaccounted; index < journey.eventCount && left > 0; index++) {
      const event = journey.events[index];
      const facts = events.int(event, EVENT.facts);
      if (!(facts & FACT.drop)) continue;
      const packets = Math.min(segmentsOf(facts), left);
      const code = events.int(event, EVENT.marks) & MARK.reason;
      const reason = state.reasons[code];
      const isProbe =
        !loop &&
        endsProbe(state, flow, journey, { hopLimit: hopLimitOf(facts), role: roleOf(facts) }, reason);
      const node = state.network.node(state.flows.namespace(flow), events.int(event, EVENT.node));
      const place: TroublePlace = loop
        ? { kind: 'loop', others: loop }
        : { kind: isProbe ? 'probe' : 'drop', egress: events.int(event, EVENT.egress) };
      this.ledger.drop(flow, node, code, place, packets, this.arrival);
      left -= packets;
      if (isProbe) this.expired += packets;
      else faults += packets;
    }
    return faults;
  }

  /** Enters the packet's drops and totals, and keeps its journey. */
  private close(events: Records, segments: number, undelivered: number, delay: number): void {
    const { flows } = this.state;
    const { flow, lost, uncertain, arrival, journey } = this;
    // A dropped copy of a packet that did arrive is no loss.
    const unaccounted = undelivered - lost - uncertain - this.expired;
    const dropped = unaccounted > 0 ? this.enterDrops(events, unaccounted) : 0;
    this.ledger.outcome(flow, segments, lost + dropped, uncertain);
    if (this.expired > 0) flows.records.add(flow, FLOW.probes, this.expired);
    if (journey.surplus > 0) flows.records.add(flow, FLOW.duplicates, journey.surplus);
    addToHistory(flows, flow, arrival, segments, lost + dropped, delay);

    let outcome: number = uncertain > 0 ? OUTCOME.uncertain : OUTCOME.delivered;
    if (lost > 0) outcome = OUTCOME.lost;
    if (dropped + this.expired > 0) outcome = OUTCOME.dropped;
    const recent = outcome === OUTCOME.delivered ? this.state.delivered : this.state.troubled;
    const kept = outcome === OUTCOME.delivered ? FLOW.keptDelivered : FLOW.keptTroubled;
    if (flows.records.int(flow, kept) === KEPT_PER_STEP) return;
    flows.records.ints[flow + kept]++;
    const record = recent.add(journey, outcome);
    recent.journeys.setInt(record, JOURNEY.flow, flow);
    recent.journeys.setInt(record, JOURNEY.sequence, this.sequence);
    recent.journeys.setNumber(record, JOURNEY.arrival, arrival);
    recent.journeys.setNumber(record, JOURNEY.number, this.state.counts.packets);
  }
}
