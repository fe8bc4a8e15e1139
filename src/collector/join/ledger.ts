import { addDelay, bucketOf, clearDelays } from './histogram';
import type { Visit } from './journey';
import { DROP, EVENT, FLOW, HOP, PATH } from './layouts';
import { type Incidents, type Link, MAX_NODE_REASONS, type NetworkNode, TALLY } from './network';
import { nodeAt } from './paths';
import { NONE } from './slab';
import type { JoinState } from './state';
import { EXPORT_LAG_MS } from './witness';

/** The paper's format rounds times down to microseconds. */
const ROUNDING_NS = 1000;
const DISTRUST_MS = 60_000;

function raise(incidents: Incidents, count: number, at: number): Incidents {
  incidents.count += count;
  incidents.at = at;
  return incidents;
}

/** Enters what became of packets into the figures of their flow, its hops, and the network's nodes and links. */
export class Ledger {
  /** The hop that `crossing` chose. */
  private hop = NONE;
  private link: Link | undefined = undefined;

  constructor(private readonly state: JoinState) {}

  outcome(flow: number, packets: number, lost: number, uncertain: number): void {
    const { counts, flows } = this.state;
    flows.records.add(flow, FLOW.packets, packets);
    counts.packets += packets;
    if (lost + uncertain === 0) return;
    flows.records.add(flow, FLOW.lost, lost);
    flows.records.add(flow, FLOW.uncertain, uncertain);
    counts.lost += lost;
    counts.uncertain += uncertain;
  }

  drop(flow: number, node: NetworkNode | undefined, reason: number, packets: number): void {
    const { flows, counts } = this.state;
    const record = node ? flows.drop(flow, node.id, reason) : NONE;
    if (record === NONE) counts.detailsDropped++;
    else flows.drops.add(record, DROP.packets, packets);
    if (node && (node.drops.has(reason) || node.drops.size < MAX_NODE_REASONS)) {
      node.drops.set(reason, raise(node.drops.get(reason) ?? { count: 0, at: 0 }, packets, this.state.now));
    } else counts.detailsDropped++;
  }

  missing(flow: number, node: NetworkNode | undefined, events: number, arrival: number): void {
    this.state.flows.records.add(flow, FLOW.missingEvents, events);
    this.state.counts.missingEvents += events;
    if (!node) return;
    raise(node.missingEvents, events, this.state.now);
    node.failedAt = Math.max(node.failedAt, arrival);
  }

  lastSeenAt(node: NetworkNode | undefined, uncertain: number): void {
    if (node && uncertain > 0) raise(node.uncertain, uncertain, this.state.now);
  }

  /** Counts packets that set out from one node for the next. `fate` and `delay` then apply to this hop. */
  crossing(flow: number, from: Visit, to: number, silentNodes: number, packets: number): void {
    const { flows, network, counts, now } = this.state;
    this.hop = flows.hop(flow, from.id, to);
    this.link = from.node && network.link(from.node, to);
    if (this.hop === NONE || !this.link) counts.detailsDropped++;
    if (this.hop !== NONE) {
      flows.hops.add(this.hop, HOP.packets, packets);
      flows.hops.setInt(this.hop, HOP.silentNodes, silentNodes);
    }
    if (this.link) {
      this.link.tally[TALLY.packets] += packets;
      this.link.silentNodes = silentNodes;
      this.link.lastSeen = now;
    }
  }

  fate(dropped: number, unexplained: number, uncertain: number): void {
    const lost = dropped + unexplained;
    if (this.hop !== NONE) {
      this.state.flows.hops.add(this.hop, HOP.lost, lost);
      this.state.flows.hops.add(this.hop, HOP.uncertain, uncertain);
    }
    if (this.link) {
      this.link.tally[TALLY.lost] += lost;
      this.link.tally[TALLY.unexplained] += unexplained;
      this.link.tally[TALLY.uncertain] += uncertain;
      if (unexplained > 0) this.link.unexplainedAt = this.state.now;
    }
  }

  /** Distrusts both clocks if the time between two visits cannot be true. Nothing says which one is wrong. */
  checkClocks(from: Visit, to: Visit): void {
    const { pending, now } = this.state;
    const delay = to.time - from.time;
    if (delay < -ROUNDING_NS || delay > EXPORT_LAG_MS * 1e6) {
      const apart =
        (pending.events.int(to.event, EVENT.arrival) - pending.events.int(from.event, EVENT.arrival)) | 0;
      // A packet that really was slow has its events arrive as far apart.
      if (delay > 0 && delay < (apart + EXPORT_LAG_MS) * 1e6) return;
      if (from.node) from.node.skewedUntil = now + DISTRUST_MS;
      if (to.node) to.node.skewedUntil = now + DISTRUST_MS;
    }
  }

  delay(from: Visit, to: Visit): void {
    const { hops } = this.state.flows;
    const delay = this.between(from, to);
    if (this.hop !== NONE) {
      hops.setInt(this.hop, HOP.skewed, Number.isNaN(delay) ? 1 : 0);
      if (Number.isNaN(delay)) clearDelays(hops, this.hop + HOP.delays);
      else addDelay(hops, this.hop + HOP.delays, delay);
    }
    if (this.link && !Number.isNaN(delay)) {
      this.link.tally[TALLY.buckets + bucketOf(delay)]++;
      this.link.tally[TALLY.delaySum] += delay;
    }
  }

  /** Returns the delay, or NaN if the clocks are not trusted. */
  endToEnd(flow: number, first: Visit, last: Visit): number {
    const { records } = this.state.flows;
    const delay = this.between(first, last);
    records.setInt(flow, FLOW.skewed, Number.isNaN(delay) ? 1 : 0);
    if (Number.isNaN(delay)) clearDelays(records, flow + FLOW.delays);
    else addDelay(records, flow + FLOW.delays, delay);
    return delay;
  }

  /** `certain` says that every node of the path reported, so that it is known to be the one taken. */
  path(flow: number, path: number, packets: number, certain: boolean, arrival: number): void {
    const { records, paths } = this.state.flows;
    paths.add(path, PATH.packets, packets);
    paths.setNumber(path, PATH.lastSeen, arrival);
    const current = records.int(flow, FLOW.currentPath);
    if (path === current || !certain) return;
    records.setInt(flow, FLOW.currentPath, path);
    // Two nodes that mark the same flow each have their own path.
    if (current === NONE || nodeAt(paths, current, 0) !== nodeAt(paths, path, 0)) return;
    records.add(flow, FLOW.pathChanges, 1);
    records.setNumber(flow, FLOW.lastPathChange, arrival);
  }

  /**
   * Counts a packet that a later one overtook (RFC 4737), from the events that end journeys, in the order
   * that their node sent them. The times must bear it out, or a restart or a late datagram would count.
   */
  arrival(event: number): void {
    const { events } = this.state.pending;
    const { records } = this.state.flows;
    const flow = events.int(event, EVENT.flow);
    const sequence = events.int(event, EVENT.sequence);
    const ends = events.int(event, EVENT.ends);
    const start = events.number(event, EVENT.start);
    const end = events.number(event, EVENT.time);
    if (ends === records.int(flow, FLOW.frontEnds)) {
      const ahead = (sequence - records.int(flow, FLOW.frontSequence)) | 0;
      const startedLater = start - records.number(flow, FLOW.frontStart);
      const endedLater = end - records.number(flow, FLOW.frontEnd);
      if (ahead * endedLater < 0 && ahead * startedLater >= 0) records.add(flow, FLOW.reordered, 1);
      if (ahead < 0 && startedLater <= 0) return;
    }
    records.setInt(flow, FLOW.frontEnds, ends);
    records.setInt(flow, FLOW.frontSequence, sequence);
    records.setNumber(flow, FLOW.frontStart, start);
    records.setNumber(flow, FLOW.frontEnd, end);
  }

  private between(from: Visit, to: Visit): number {
    const { now } = this.state;
    const trusted = (from.node?.skewedUntil ?? now) <= now && (to.node?.skewedUntil ?? now) <= now;
    return trusted ? Math.max(0, to.time - from.time) : Number.NaN;
  }
}
