import { type Incidents, MAX_LINKS, MAX_NODE_REASONS, MAX_NODES } from '../join/network';
import type { JoinState } from '../join/state';
import type { NodeSuspensions } from '../join/suspensions';

export interface NodePart {
  namespace: number;
  id: number;
  events: number;
  missingEvents: Incidents;
  uncertain: Incidents;
  drops: Map<string, Incidents>;
  skewed: boolean;
  lastSeen: number;
}

export interface LinkPart {
  namespace: number;
  from: number;
  to: number;
  silentNodes: number;
  /** Both laid out as TALLY. */
  tally: Float64Array;
  recent: Float64Array;
  unexplainedAt: number;
  lastSeen: number;
}

/** The network in a form that adds up over partitions, with nodes by their `nodeKey`. */
export interface NetworkPart {
  nodes: Map<string, NodePart>;
  links: Map<string, LinkPart>;
  /** Absent in the answer of a worker of the first release. */
  suspensions?: NodeSuspensions[];
}

export const nodeKey = (namespace: number, id: number): string => `${namespace} ${id}`;

export function networkPart({ network, reasons, suspensions, now }: JoinState): NetworkPart {
  const part: NetworkPart = { nodes: new Map(), links: new Map(), suspensions: suspensions.inForce(now) };
  for (const node of network.nodes()) {
    const { namespace, events, lastSeen } = node;
    const id = node.id >>> 0;
    part.nodes.set(nodeKey(namespace, id), {
      namespace,
      id,
      events,
      missingEvents: { ...node.missingEvents },
      uncertain: { ...node.uncertain },
      drops: new Map([...node.drops].map(([code, drops]) => [reasons[code], { ...drops }])),
      skewed: node.skewedUntil > now,
      lastSeen,
    });
    for (const [to, { earlier, tally, ...link }] of node.links) {
      part.links.set(`${nodeKey(namespace, id)} ${to}`, {
        ...link,
        namespace,
        from: id,
        to: to >>> 0,
        tally: tally.slice(),
        recent: tally.map((count, index) => count - earlier[0][index]),
      });
    }
  }
  return part;
}

function mergeMaps<T>(
  into: Map<string, T>,
  from: Map<string, T>,
  limit: number,
  add: (a: T, b: T) => void,
): void {
  for (const [key, value] of from) {
    const known = into.get(key);
    if (known) add(known, value);
    else if (into.size < limit) into.set(key, value);
  }
}

function addIncidents(into: Incidents, { count, at }: Incidents): void {
  into.count += count;
  into.at = Math.max(into.at, at);
}

function addNode(into: NodePart, node: NodePart): void {
  into.events += node.events;
  addIncidents(into.missingEvents, node.missingEvents);
  addIncidents(into.uncertain, node.uncertain);
  mergeMaps(into.drops, node.drops, MAX_NODE_REASONS, addIncidents);
  into.skewed ||= node.skewed;
  into.lastSeen = Math.max(into.lastSeen, node.lastSeen);
}

function addLink(into: LinkPart, link: LinkPart): void {
  for (let index = 0; index < link.tally.length; index++) {
    into.tally[index] += link.tally[index];
    into.recent[index] += link.recent[index];
  }
  if (link.lastSeen > into.lastSeen) into.silentNodes = link.silentNodes;
  into.unexplainedAt = Math.max(into.unexplainedAt, link.unexplainedAt);
  into.lastSeen = Math.max(into.lastSeen, link.lastSeen);
}

/** Adds the others into the first. */
export function mergeNetworks([whole, ...others]: NetworkPart[]): NetworkPart {
  for (const { nodes, links, suspensions = [] } of others) {
    whole.suspensions = [...(whole.suspensions ?? []), ...suspensions];
    mergeMaps(whole.nodes, nodes, MAX_NODES, addNode);
    mergeMaps(whole.links, links, MAX_LINKS, addLink);
  }
  return whole;
}
