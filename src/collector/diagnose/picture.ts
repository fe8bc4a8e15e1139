/** The model in a form that travels, and that adds up over partitions. Nodes go by their `nodeKey`. */
import type { JoinState } from '../join/state';
import type { AgentIdentity } from '../model/agents';
import { boundOf, type ClockPair } from '../model/clock-pair';
import { doubtAt, levelAt } from '../model/floor';
import { linksFrom, type NetworkNode, type QueueDepths } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import { TOGETHER_MS } from '../model/reading';
import type { NodeSuspensions } from '../model/suspensions';
import type { Spell } from '../model/traffic';

type NodeFacts =
  'namespace' | 'id' | 'exporter' | 'events' | 'missingEvents' | 'uncertain' | 'lastSeen' | 'newestEvent';

export interface NodePart extends Pick<NetworkNode, NodeFacts | 'troubles' | 'transitDelays'> {
  /** By port. */
  queues: Map<number, QueueDepths>;
}

export interface TrafficPart {
  /** Both laid out as TALLY. */
  tally: Float64Array;
  recent: Float64Array;
  timing: number;
  lastSeen: number;
  slowAt: number;
  tailAt: number;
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
  /** It passes a node that has since begun to report, and is kept only for what it lost. */
  isShortcut?: boolean;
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
          tailAt: traffic.tailAt,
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
