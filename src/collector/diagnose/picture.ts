/** The model in a form that travels, and that adds up over partitions. Nodes go by their `nodeKey`. */
import type { JoinState } from '../join/state';
import type { AgentIdentity } from '../model/agents';
import { boundOf, type ClockPair } from '../model/clock-pair';
import { doubtAt, levelAt } from '../model/floor';
import { linksFrom, MAX_LINKS, MAX_NODES, type QueueDepths } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import { TOGETHER_MS } from '../model/reading';
import type { NodeSuspensions } from '../model/suspensions';
import { SPELL_PAUSE_MS, type Spell, TALLY, TALLY_LENGTH } from '../model/traffic';
import { MAX_NODE_TROUBLES, type Trouble, troubleKey } from '../model/troubles';

export interface NodePart {
  namespace: number;
  id: number;
  exporter: number;
  events: number;
  missingEvents: number;
  uncertain: number;
  troubles: Map<string, Trouble>;
  /** By port. */
  queues: Map<number, QueueDepths>;
  transitDelays?: Float64Array;
  lastSeen: number;
  /** By its own clock. */
  newestEvent: number;
}

export interface TrafficPart {
  /** Both laid out as TALLY. */
  tally: Float64Array;
  recent: Float64Array;
  timing: number;
  lastSeen: number;
  slowAt: number;
  spells: Spell[];
}

export interface LinkPart {
  namespace: number;
  from: number;
  egress: number;
  to: number;
  ingress: number;
  silentNodes: number;
  /** Absent if only the other direction has shown the link. */
  traffic?: TrafficPart;
}

export interface ClockPart {
  namespace: number;
  nodes: [number, number];
  /** For each direction, the most that the far clock can be ahead. NaN if nothing went that way. */
  bounds: [number, number];
  /** How far the second clock is taken to be ahead, and how fast that grows. NaN with traffic one way only. */
  offset: number;
  slope: number;
  /** Half of what the two directions' slopes disagree by. */
  slopeDoubt: number;
  /** When that was, by the first node's clock. */
  at: number;
  heardAt: number;
  steppedAt: number;
}

export interface NetworkPart {
  now: number;
  nodes: Map<string, NodePart>;
  links: Map<string, LinkPart>;
  clocks: Map<string, ClockPart>;
  /** By exporter. */
  identities: Map<number, AgentIdentity & { heardAt: number }>;
  suspensions: NodeSuspensions[];
}

export const nodeKey = (namespace: number, id: number): string => `${namespace} ${id}`;

export const pairKey = (namespace: number, a: number, b: number): string =>
  `${namespace} ${Math.min(a, b)} ${Math.max(a, b)}`;

function clockPart(pair: ClockPair): ClockPart | undefined {
  const { namespace, newest, heardAt, steppedAt } = pair;
  if (!newest || pair.nodes[0] === pair.nodes[1]) return undefined;
  const { levels, offset = Number.NaN, slope = 0 } = newest.twoWay ?? {};
  const bounds = pair.floors.map((floor, direction) => {
    if (!floor || !levels) return boundOf(pair, direction);
    // A direction that has gone quiet only follows the other, and bounds less and less.
    const level = levels[direction];
    if (newest.at - floor.at <= TOGETHER_MS) return level;
    return level + Math.abs(level - levelAt(floor, newest.at)) + doubtAt(floor, newest.at);
  }) as ClockPart['bounds'];
  return {
    namespace,
    nodes: [pair.nodes[0] >>> 0, pair.nodes[1] >>> 0],
    bounds,
    offset,
    slope,
    slopeDoubt: levels ? Math.abs((pair.floors[0]?.slope ?? 0) + (pair.floors[1]?.slope ?? 0)) / 2 : 0,
    at: newest.at,
    heardAt,
    steppedAt,
  };
}

/** Every partition knows every name, so each gives only those that it `speaksFor`. */
export function networkPart(
  { network, suspensions, now }: JoinState,
  speaksFor = (_exporter: number): boolean => true,
): NetworkPart {
  const part: NetworkPart = {
    now,
    nodes: new Map(),
    links: new Map(),
    clocks: new Map(),
    identities: new Map(),
    suspensions: suspensions.inForce(now),
  };
  for (const node of network.nodes()) {
    const { namespace, exporter, events, missingEvents, uncertain, lastSeen, newestEvent } = node;
    const id = node.id >>> 0;
    part.nodes.set(nodeKey(namespace, id), {
      ...{ namespace, id, exporter, events, missingEvents, uncertain, lastSeen, newestEvent },
      troubles: new Map(
        [...node.troubles].map(([key, trouble]) => [
          key,
          { ...trouble, others: trouble.others?.map((other) => other >>> 0) },
        ]),
      ),
      queues: new Map([...node.ports].flatMap(([key, { queue }]) => (queue ? [[key, { ...queue }]] : []))),
      transitDelays: node.transitDelays?.slice(),
    });
    for (const { egress, to, ingress, silentNodes, traffic } of linksFrom(node)) {
      part.links.set(`${nodeKey(namespace, id)} ${egress} ${to} ${egress === UNKNOWN_PORT ? ingress : ''}`, {
        ...{ namespace, from: id, egress, to: to >>> 0, ingress, silentNodes },
        traffic: traffic && {
          tally: traffic.tally.slice(),
          recent: traffic.tally.map((count, index) => count - traffic.earlier[0][index]),
          timing: traffic.timing,
          lastSeen: traffic.lastSeen,
          slowAt: traffic.slowAt,
          spells: traffic.spells.map((spell) => ({ ...spell })),
        },
      });
    }
  }
  for (const clock of [...network.clocks.values()].flatMap((pair) => clockPart(pair) ?? []))
    part.clocks.set(pairKey(clock.namespace, ...clock.nodes), clock);
  for (const [exporter, { identity, heardAt }] of network.agents.byExporter)
    if (identity && speaksFor(exporter)) part.identities.set(exporter, { ...identity, heardAt });
  return part;
}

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
    const nearest = known.filter(({ silentNodes }) =>
      known.every((other) => silentNodes <= other.silentNodes),
    );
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
  placeLosses(whole);
  return whole;
}
