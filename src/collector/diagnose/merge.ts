/** Adds the partitions' pictures of the network up. */
import { MAX_LINKS, MAX_NODES } from '../model/network';
import { nearestOf, UNKNOWN_PORT } from '../model/ports';
import { SPELL_PAUSE_MS, type Spell, TALLY, TALLY_LENGTH } from '../model/traffic';
import { MAX_NODE_TROUBLES, type Trouble, troubleKey } from '../model/troubles';
import {
  type ClockPart,
  type LinkPart,
  type NetworkPart,
  type NodePart,
  nodeKey,
  type TrafficPart,
} from './picture';

function mergeMaps<K, T>(into: Map<K, T>, from: Map<K, T>, limit: number, add: (a: T, b: T) => T): void {
  for (const [key, value] of from) {
    const known = into.get(key);
    if (known || into.size < limit) into.set(key, known ? add(known, value) : value);
  }
}

const sumOf = (a: Float64Array, b: Float64Array): Float64Array => a.map((count, index) => count + b[index]);

function addTroubles(a: Trouble, b: Trouble): Trouble {
  return { ...a, count: a.count + b.count, estimate: a.estimate + b.estimate, at: Math.max(a.at, b.at) };
}

function addNodes(into: NodePart, node: NodePart): NodePart {
  for (const key of ['events', 'missingEvents', 'uncertain'] as const) into[key] += node[key];
  mergeMaps(into.troubles, node.troubles, MAX_NODE_TROUBLES, addTroubles);
  mergeMaps(into.queues, node.queues, MAX_LINKS, (a, b) => ({
    count: a.count + b.count,
    sum: a.sum + b.sum,
    max: Math.max(a.max, b.max),
  }));
  if (node.transitDelays)
    into.transitDelays = into.transitDelays
      ? sumOf(into.transitDelays, node.transitDelays)
      : node.transitDelays;
  if (node.lastSeen > into.lastSeen)
    Object.assign(into, { exporter: node.exporter, lastSeen: node.lastSeen, newestEvent: node.newestEvent });
  return into;
}

function addSpells(a: readonly Spell[], b: readonly Spell[]): Spell[] {
  const joined: Spell[] = [];
  for (const spell of [...a, ...b].sort((x, y) => x.since - y.since)) {
    const last = joined.at(-1);
    if (!last || spell.since - last.at > SPELL_PAUSE_MS) {
      joined.push({ ...spell });
      continue;
    }
    last.at = Math.max(last.at, spell.at);
    last.smallest = Math.min(last.smallest, spell.smallest);
    last.passed = Math.max(last.passed, spell.passed);
    for (const key of ['count', 'estimate', 'larger', 'notLarger'] as const) last[key] += spell[key];
  }
  return joined;
}

export function addTraffic(a: TrafficPart, b: TrafficPart): TrafficPart {
  return {
    tally: sumOf(a.tally, b.tally),
    recent: sumOf(a.recent, b.recent),
    timing: a.lastSeen < b.lastSeen ? b.timing : a.timing,
    lastSeen: Math.max(a.lastSeen, b.lastSeen),
    slowAt: Math.max(a.slowAt, b.slowAt),
    tailAt: Math.max(a.tailAt, b.tailAt),
    spells: addSpells(a.spells, b.spells),
  };
}

function addLinks(a: LinkPart, b: LinkPart): LinkPart {
  if (!a.traffic || !b.traffic) return a.traffic ? a : b;
  return { ...(a.traffic.lastSeen < b.traffic.lastSeen ? b : a), traffic: addTraffic(a.traffic, b.traffic) };
}

function addClocks(a: ClockPart, b: ClockPart): ClockPart {
  return { ...(a.heardAt < b.heardAt ? b : a), steppedAt: Math.max(a.steppedAt, b.steppedAt) };
}

/** For a node and a port, the one link that is known to leave there. */
export function linksByPort({
  links,
}: NetworkPart): (node: NodePart, egress?: number) => LinkPart | undefined {
  const byPort = new Map<string, LinkPart[]>();
  for (const link of links.values()) {
    const key = `${nodeKey(link.namespace, link.from)} ${link.egress}`;
    if (link.egress !== UNKNOWN_PORT) byPort.set(key, [...(byPort.get(key) ?? []), link]);
  }
  return ({ namespace, id }, egress) => {
    const known = byPort.get(`${nodeKey(namespace, id)} ${egress}`) ?? [];
    const nearest = nearestOf(known);
    return nearest.length === 1 ? nearest[0] : undefined;
  };
}

/** Packets that vanished after a port before it was known where that leads go to its link, once it is. */
function placeLosses(network: NetworkPart): void {
  const linkAt = linksByPort(network);
  for (const node of network.nodes.values()) {
    for (const [key, trouble] of node.troubles) {
      const link =
        trouble.kind === 'vanished' && trouble.others?.length === 0
          ? linkAt(node, trouble.egress)
          : undefined;
      if (!link) continue;
      const tally = new Float64Array(TALLY_LENGTH);
      tally[TALLY.packets] = tally[TALLY.lost] = trouble.count;
      tally[TALLY.estimatedPackets] = tally[TALLY.estimatedLost] = trouble.estimate;
      const traffic = {
        tally,
        recent: new Float64Array(TALLY_LENGTH),
        timing: link.traffic?.timing ?? 0,
        lastSeen: trouble.at,
        slowAt: 0,
        tailAt: 0,
        spells: [],
      };
      link.traffic = link.traffic ? addTraffic(link.traffic, traffic) : traffic;
      const placed = { ...trouble, others: [link.to] };
      node.troubles.delete(key);
      mergeMaps(
        node.troubles,
        new Map([[troubleKey({ ...placed, others: [link.to | 0] }), placed]]),
        MAX_NODE_TROUBLES,
        addTroubles,
      );
    }
  }
}

/** A link through routers that did not report gives way to the links at its two ends, once they are known. */
function dropShortcuts({ links }: NetworkPart): void {
  const endsOf = ({ namespace, from, egress, to, ingress }: LinkPart): string[] => [
    `${nodeKey(namespace, from)} out ${egress}`,
    `${nodeKey(namespace, to)} in ${ingress}`,
  ];
  const known = [...links].filter(
    ([, { egress, ingress }]) => egress !== UNKNOWN_PORT && ingress !== UNKNOWN_PORT,
  );
  const fewest = new Map<string, number>();
  for (const [, link] of known)
    for (const end of endsOf(link))
      fewest.set(end, Math.min(fewest.get(end) ?? link.silentNodes, link.silentNodes));
  for (const [key, link] of known) {
    if (!endsOf(link).every((end) => link.silentNodes > (fewest.get(end) ?? 0))) continue;
    // What was lost on it cannot be placed any better now.
    if (link.traffic?.tally[TALLY.lost]) link.isShortcut = true;
    else links.delete(key);
  }
}

/** Adds the others into the first. */
export function mergeNetworks([whole, ...others]: NetworkPart[]): NetworkPart {
  for (const { now, nodes, links, clocks, identities, suspensions } of others) {
    whole.now = Math.max(whole.now, now);
    whole.suspensions.push(...suspensions);
    mergeMaps(whole.nodes, nodes, MAX_NODES, addNodes);
    mergeMaps(whole.links, links, MAX_LINKS, addLinks);
    mergeMaps(whole.clocks, clocks, MAX_LINKS, addClocks);
    for (const [exporter, identity] of identities) whole.identities.set(exporter, identity);
  }
  dropShortcuts(whole);
  placeLosses(whole);
  return whole;
}
