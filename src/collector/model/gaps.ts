import { type Journey, MAX_FILLED, type Visit } from '../join/journey';
import { ROLE } from '../receive/rows';
import { type Link, linksFrom, type Network } from './network';
import { mayBeSamePort, nearestOf, UNKNOWN_PORT } from './ports';

/** The most nodes in a row whose events may be missing, and the most links that a search for them tries. */
const MAX_RUN = 4;
const MAX_TRIES = 4096;
const MAX_REMEMBERED = 4096;

/** The nodes of the way that a flow usually takes, with the port that it leaves each by. */
export type UsualWay = readonly (readonly [node: number, egress: number])[];

/** Finds in the model the nodes that a packet must have passed, though their events are missing. */
export class Gaps {
  private readonly remembered = new Map<string, Link[][]>();
  private version = -1;

  constructor(private readonly network: Network) {}

  fill(namespace: number, journey: Journey, usual: () => UsualWay): void {
    const most = journey.length + MAX_FILLED;
    for (let index = journey.length - 1; index > 0 && journey.length + MAX_RUN <= most; index--) {
      const from = journey.visits[index - 1];
      if (from.hopLimit - journey.visits[index].hopLimit < 2) continue;
      const chain = this.choose(this.chains(namespace, from, journey.visits[index]), usual);
      let { hopLimit } = from;
      for (const [step, link] of chain.slice(0, -1).entries()) {
        hopLimit -= 1 + link.silentNodes;
        journey.insert(index + step, link.to, hopLimit, ROLE.transit, chain[step + 1].egress).ingress =
          link.ingress;
      }
    }
    if (journey.first.role === ROLE.transit || journey.first.role === ROLE.decap)
      this.fillStart(journey, usual(), most);
  }

  /** The port that the packet came in by tells one step back, and the flow's usual way the rest. */
  private fillStart(journey: Journey, way: UsualWay, most: number): void {
    const { id, node, ingress } = journey.first;
    const inward = ingress === UNKNOWN_PORT ? [] : (node?.ports.get(ingress)?.inward ?? []);
    const place = way.findIndex(([other]) => other === id);
    const isUsual =
      place > 0 && (inward.length === 0 || inward.some(({ from }) => from === way[place - 1][0]));
    const nearest = nearestOf(inward);
    const before = isUsual
      ? way.slice(0, place)
      : nearest.length === 1
        ? [[nearest[0].from, nearest[0].egress]]
        : [];
    for (const [from, egress] of before.toReversed().slice(0, most - journey.length)) {
      const next = journey.first;
      const visit = journey.insert(0, from, next.hopLimit + 1, ROLE.transit, egress);
      visit.hopLimit +=
        visit.node?.ports.get(egress)?.outward.find(({ to }) => to === next.id)?.silentNodes ?? 0;
    }
    if (before.length > 0 && journey.first.node?.hasMarked) journey.first.role = ROLE.encap;
  }

  /** Empty unless one chain of nodes is the only one, or the usual one. */
  private choose(chains: Link[][], usual: () => UsualWay): Link[] {
    if (chains.length < 2) return chains[0] ?? [];
    const way = usual();
    const isUsual = (link: Link): boolean =>
      way.some(([node, egress]) => node === link.from && mayBeSamePort(egress, link.egress));
    const nodes = new Set(chains.map((chain) => `${chain.map(({ to }) => to)}`));
    return chains.find((chain) => chain.every(isUsual)) ?? (nodes.size === 1 ? chains[0] : []);
  }

  /** The ways of two links or more that fit the ports and the fall of the hop limit. */
  private chains(namespace: number, from: Visit, to: Visit): Link[][] {
    const { network, remembered } = this;
    if (this.version !== network.version || remembered.size >= MAX_REMEMBERED) remembered.clear();
    this.version = network.version;
    const fall = from.hopLimit - to.hopLimit;
    const key = `${namespace} ${from.id} ${from.egress} ${to.id} ${to.ingress} ${fall}`;
    const found = remembered.get(key) ?? [];
    if (remembered.has(key)) return found;

    let tries = 0;
    const search = (id: number, egress: number, left: number, chain: Link[]): void => {
      const node = network.node(namespace, id);
      for (const link of node ? linksFrom(node) : []) {
        if (++tries > MAX_TRIES || !mayBeSamePort(egress, link.egress)) continue;
        const after = left - 1 - link.silentNodes;
        if (link.to !== to.id) {
          if (after > 0 && chain.length < MAX_RUN && link.to !== from.id)
            search(link.to, UNKNOWN_PORT, after, [...chain, link]);
        } else if (after === 0 && chain.length > 0 && mayBeSamePort(link.ingress, to.ingress))
          found.push([...chain, link]);
      }
    };
    search(from.id, from.egress, fall, []);
    remembered.set(key, found);
    return found;
  }
}
