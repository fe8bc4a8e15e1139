import { DROP, FLOW, HOP } from '../join/layouts';
import { NONE } from '../join/slab';
import type { JoinState } from '../join/state';
import { noteDeafPort } from '../model/deaf-ports';
import type { Link, NetworkNode } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import { largestAt } from '../model/sizes';
import { type LinkTraffic, MAX_SPELLS, newTraffic, SPELL_PAUSE_MS, TALLY } from '../model/traffic';
import { addTrouble, type TroublePlace } from '../model/troubles';
import { endsWaitForNeighbour } from './causes';

/** Enters what became of packets into the figures of their flow, its hops, and the model's nodes and links. */
export class Ledger {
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

  trouble(
    flow: number,
    node: NetworkNode | undefined,
    place: TroublePlace,
    packets: number,
    at: number,
  ): void {
    const { flows, counts } = this.state;
    if (!node || !addTrouble(node, place, packets, flows.weight(flow), at)) counts.detailsDropped++;
  }

  drop(
    flow: number,
    node: NetworkNode | undefined,
    code: number,
    place: Omit<TroublePlace, 'reason'>,
    packets: number,
    at: number,
  ): void {
    const { flows, counts, reasons, notebook } = this.state;
    const record = node ? flows.drop(flow, node.id, code) : NONE;
    if (record === NONE) counts.detailsDropped++;
    else flows.drops.add(record, DROP.packets, packets);
    this.trouble(flow, node, { ...place, reason: reasons[code] }, packets, at);
    if (!node || !endsWaitForNeighbour(reasons[code])) return;
    const { egress = UNKNOWN_PORT } = place;
    noteDeafPort(node, egress, at);
    notebook?.noteDeafPort(node, egress, at);
  }

  missing(flow: number, node: NetworkNode | undefined, events: number, arrival: number): void {
    this.state.flows.records.add(flow, FLOW.missingEvents, events);
    this.state.counts.missingEvents += events;
    if (!node) return;
    node.missingEvents += events;
    node.failedAt = Math.max(node.failedAt, arrival);
  }

  /** Counts packets that set out from one node for the next. Returns the flow's record of that hop, or NONE. */
  crossing(
    flow: number,
    from: number,
    to: number,
    link: Link | undefined,
    packets: number,
    arrival: number,
  ): number {
    const { flows, counts } = this.state;
    const hop = flows.hop(flow, from, to);
    if (hop === NONE) counts.detailsDropped++;
    if (hop !== NONE) {
      flows.hops.add(hop, HOP.packets, packets);
      flows.hops.setInt(hop, HOP.silentNodes, link ? link.silentNodes : 0);
    }
    if (!link) return hop;
    link.traffic ??= newTraffic();
    link.traffic.tally[TALLY.packets] += packets;
    link.traffic.tally[TALLY.estimatedPackets] += packets * flows.weight(flow);
    link.traffic.lastSeen = Math.max(link.traffic.lastSeen, arrival);
    return hop;
  }

  /** Adds to a count of a hop, if the flow had room for it. */
  hop(hop: number, field: 'lost' | 'dropped' | 'uncertain', packets: number): void {
    if (hop !== NONE) this.state.flows.hops.add(hop, HOP[field], packets);
  }

  lostOn(flow: number, { tally }: LinkTraffic, packets: number): void {
    tally[TALLY.lost] += packets;
    tally[TALLY.estimatedLost] += packets * this.state.flows.weight(flow);
  }

  /** Compares a packet that a link lost with what it carried meanwhile. `seenAt` is by the sending node's clock. */
  weigh(flow: number, link: Link, packets: number, size: number, seenAt: number, arrival: number): void {
    const { traffic } = link;
    if (!traffic) return;
    const { spells } = traffic;
    if (spells.length === 0 || arrival - spells[spells.length - 1].at > SPELL_PAUSE_MS) {
      const none = {
        count: 0,
        estimate: 0,
        larger: 0,
        notLarger: 0,
        passed: 0,
        smallest: Number.POSITIVE_INFINITY,
      };
      if (spells.push({ since: arrival, at: arrival, ...none }) > MAX_SPELLS) spells.shift();
    }
    const spell = spells[spells.length - 1];
    spell.at = Math.max(spell.at, arrival);
    spell.count += packets;
    spell.estimate += packets * this.state.flows.weight(flow);
    spell.smallest = Math.min(spell.smallest, size);
    const largest = size > 0 ? largestAt(link, seenAt) : 0;
    if (largest === 0) return;
    spell[size > largest ? 'larger' : 'notLarger'] += packets;
    if (size > largest) spell.passed = Math.max(spell.passed, largest);
  }
}
