import { Agents, NEVER, type SavedAgents } from './agents';
import { type ClockPair, newPair } from './clock-pair';
import { UNKNOWN_PORT } from './ports';
import type { LinkTraffic } from './traffic';
import type { Trouble } from './troubles';

export const MAX_NODES = 4096;
export const MAX_LINKS = 16_384;
const MAX_PORTS = 4 * MAX_LINKS;
const EXIT_SLOTS = 1 << 16;
/** A full table makes room by forgetting what has been quiet for this long. */
const FORGET_AFTER_MS = 600_000;
/** A link's recent figures reach back between one and two of these. */
const RECENT_STEP_MS = 15_000;
export const SIZE_BINS = 64;

/** One direction of a physical link, or of a way through routers that do not report. */
export interface Link {
  from: number;
  egress: number;
  to: number;
  ingress: number;
  silentNodes: number;
  /** When a packet last showed it, in either direction. */
  shownAt: number;
  clocks: ClockPair;
  /** For each of the last SIZE_BINS bins of time, its number and the largest packet that crossed in it. */
  sizes?: Float64Array;
  traffic?: LinkTraffic;
}

export interface QueueDepths {
  count: number;
  sum: number;
  max: number;
}

export interface Port {
  /** Several, if it leads to a switch. */
  outward: Link[];
  inward: Link[];
  queue?: QueueDepths;
}

/** Times are in milliseconds on the collector's clock, unless said otherwise. */
export interface NetworkNode {
  namespace: number;
  id: number;
  exporter: number;
  events: number;
  missingEvents: number;
  /** Packets that were last seen here, and may or may not have arrived. */
  uncertain: number;
  troubles: Map<string, Trouble>;
  ports: Map<number, Port>;
  /** By port, when a packet last waited there in vain. */
  deafAt?: Map<number, number>;
  /** Laid out as a histogram. */
  transitDelays?: Float64Array;
  hasMarked: boolean;
  /** In the paper's format: positive while most of its events have the hop limit as received. */
  asReceived: number;
  lastSeen: number;
  /** By its own clock: its newest event, and its first since `unbrokenFrom`, when its agent last had trouble. */
  newestEvent: number;
  firstEvent: number;
  unbrokenFrom: number;
  /** When an event of its own was last found missing or late. */
  failedAt: number;
}

export type SavedNetwork = Pick<Network, 'namespaces' | 'exits'> & { agents: SavedAgents; step: number };

function newNode(namespace: number, id: number): NetworkNode {
  return {
    namespace,
    id,
    exporter: 0,
    events: 0,
    missingEvents: 0,
    uncertain: 0,
    troubles: new Map(),
    ports: new Map(),
    deafAt: undefined,
    transitDelays: undefined,
    hasMarked: false,
    asReceived: 0,
    lastSeen: NEVER,
    newestEvent: NEVER,
    firstEvent: Number.POSITIVE_INFINITY,
    unbrokenFrom: NEVER,
    failedAt: NEVER,
  };
}

export const linksFrom = (node: NetworkNode): Link[] =>
  [...node.ports.values()].flatMap(({ outward }) => outward);

const pairKey = ({ namespace, nodes }: Pick<ClockPair, 'namespace' | 'nodes'>): string =>
  `${namespace} ${nodes}`;

/** The one model that all flows share: nodes, their ports, the links between ports, and their clocks. */
export class Network {
  /** Node IDs are unique only within a namespace. */
  readonly namespaces: Map<number, Map<number, NetworkNode>>;
  readonly agents: Agents;
  /** For a destination's hash, that hash and the node where journeys to it end. A newer one takes its slot. */
  readonly exits: Int32Array;
  readonly clocks = new Map<string, ClockPair>();
  /** Changes whenever a link does. */
  version = 0;
  private readonly pairsByNode = new Map<string, ClockPair[]>();
  private nodeCount = 0;
  private portCount = 0;
  private linkCount = 0;
  private step: number;

  constructor(saved?: SavedNetwork) {
    this.namespaces = saved?.namespaces ?? new Map();
    this.agents = new Agents(saved?.agents);
    this.exits = new Int32Array(2 * EXIT_SLOTS);
    this.exits.set(saved?.exits ?? []);
    this.step = saved?.step ?? 0;
    // As read, the arrays are views that would keep the whole checkpoint in memory.
    for (const node of this.nodes()) {
      node.transitDelays &&= node.transitDelays.slice();
      for (const link of linksFrom(node)) {
        link.sizes &&= link.sizes.slice();
        if (!link.traffic) continue;
        const { tally, earlier } = link.traffic;
        Object.assign(link.traffic, {
          tally: tally.slice(),
          earlier: earlier.map((counts) => counts.slice()),
        });
      }
    }
    this.recount();
  }

  nodes(): NetworkNode[] {
    return [...this.namespaces.values()].flatMap((nodes) => [...nodes.values()]);
  }

  node(namespace: number, id: number): NetworkNode | undefined {
    return this.namespaces.get(namespace)?.get(id);
  }

  /** Made if need be, like the next two. Undefined if there is no room. */
  ensureNode(namespace: number, id: number): NetworkNode | undefined {
    const known = this.node(namespace, id);
    if (known || this.nodeCount >= MAX_NODES) return known;
    this.nodeCount++;
    const node = newNode(namespace, id);
    this.namespaces.set(namespace, (this.namespaces.get(namespace) ?? new Map()).set(id, node));
    return node;
  }

  ensurePort(node: NetworkNode, key: number): Port | undefined {
    let port = node.ports.get(key);
    if (port || this.portCount >= MAX_PORTS) return port;
    this.portCount++;
    port = { outward: [], inward: [], queue: undefined };
    node.ports.set(key, port);
    return port;
  }

  /** A link is known by the port that it leaves by, or else by the one that it arrives at. */
  ensureLink(
    from: NetworkNode,
    egress: number,
    to: NetworkNode,
    ingress: number,
    silentNodes: number,
    now: number,
  ): Link | undefined {
    const outward = this.ensurePort(from, egress)?.outward;
    if (!outward) return undefined;
    let link: Link | undefined;
    for (let index = 0; index < outward.length && !link; index++) {
      const known = outward[index];
      if (known.to === to.id && (egress !== UNKNOWN_PORT || known.ingress === ingress)) link = known;
    }
    if (!link) {
      if (this.linkCount >= MAX_LINKS) return undefined;
      this.linkCount++;
      const clocks = this.pairOf(from.namespace, from.id, to.id);
      link = {
        from: from.id,
        egress,
        to: to.id,
        ingress: UNKNOWN_PORT,
        silentNodes: -1,
        shownAt: now,
        clocks,
        sizes: undefined,
        traffic: undefined,
      };
      outward.push(link);
    }
    link.shownAt = now;
    if (link.silentNodes !== silentNodes || (ingress !== link.ingress && ingress !== UNKNOWN_PORT)) {
      this.reconnect(link, to, ingress === UNKNOWN_PORT ? link.ingress : ingress, silentNodes);
      // A cable leads back too.
      if (silentNodes === 0 && egress !== UNKNOWN_PORT && ingress !== UNKNOWN_PORT)
        this.ensureLink(to, ingress, from, egress, 0, now);
    }
    return link;
  }

  findPair(namespace: number, a: number, b: number): ClockPair | undefined {
    return this.clocks.get(pairKey({ namespace, nodes: [a, b] }));
  }

  pairsAt(namespace: number, node: number): readonly ClockPair[] {
    return this.pairsByNode.get(`${namespace} ${node}`) ?? [];
  }

  exitOf(namespace: number, destination: number): NetworkNode | undefined {
    const at = 2 * (destination & (EXIT_SLOTS - 1));
    return destination !== 0 && this.exits[at] === destination
      ? this.node(namespace, this.exits[at + 1])
      : undefined;
  }

  /** Whether that was news. */
  setExit(destination: number, node: number): boolean {
    const at = 2 * (destination & (EXIT_SLOTS - 1));
    if (this.exits[at] === destination && this.exits[at + 1] === node) return false;
    this.exits[at] = destination;
    this.exits[at + 1] = node;
    return true;
  }

  advance(now: number): void {
    const step = Math.floor(now / RECENT_STEP_MS);
    if (step === this.step) return;
    const skipped = this.step > 0 && step > this.step + 1;
    this.step = step;
    const isFull = this.nodeCount >= MAX_NODES || this.portCount >= MAX_PORTS || this.linkCount >= MAX_LINKS;
    if (isFull || this.agents.isFull) this.forget(now - FORGET_AFTER_MS);
    for (const { traffic } of this.nodes().flatMap(linksFrom)) {
      traffic?.earlier[0].set(skipped ? traffic.tally : traffic.earlier[1]);
      traffic?.earlier[1].set(traffic.tally);
    }
  }

  save(): SavedNetwork {
    return { namespaces: this.namespaces, agents: this.agents.save(), exits: this.exits, step: this.step };
  }

  private pairOf(namespace: number, a: number, b: number): ClockPair {
    const nodes: [number, number] = a < b ? [a, b] : [b, a];
    return this.findPair(namespace, ...nodes) ?? this.keepPair(newPair(namespace, nodes));
  }

  private keepPair(pair: ClockPair): ClockPair {
    this.clocks.set(pairKey(pair), pair);
    for (const node of pair.nodes)
      this.pairsByNode.set(`${pair.namespace} ${node}`, [...this.pairsAt(pair.namespace, node), pair]);
    return pair;
  }

  private reconnect(link: Link, to: NetworkNode, ingress: number, silentNodes: number): void {
    const former = to.ports.get(link.ingress);
    if (former) former.inward = former.inward.filter((other) => other !== link);
    this.ensurePort(to, ingress)?.inward.push(link);
    link.ingress = ingress;
    link.silentNodes = silentNodes;
    this.version++;
  }

  private forget(before: number): void {
    this.agents.forget(before);
    for (const [namespace, nodes] of this.namespaces) {
      for (const [id, node] of nodes) {
        if (node.lastSeen < before && linksFrom(node).every(({ shownAt }) => shownAt < before))
          nodes.delete(id);
      }
      const lasts = ({ from, to, shownAt }: Link): boolean =>
        shownAt >= before && nodes.has(from) && nodes.has(to);
      for (const { ports } of nodes.values()) {
        for (const [key, port] of ports) {
          port.outward = port.outward.filter(lasts);
          port.inward = port.inward.filter(lasts);
          if (port.outward.length + port.inward.length === 0) ports.delete(key);
        }
      }
      if (nodes.size === 0) this.namespaces.delete(namespace);
    }
    this.version++;
    this.recount();
  }

  private recount(): void {
    const nodes = this.nodes();
    const links = nodes.flatMap(linksFrom);
    this.nodeCount = nodes.length;
    this.portCount = nodes.reduce((count, { ports }) => count + ports.size, 0);
    this.linkCount = links.length;
    this.clocks.clear();
    this.pairsByNode.clear();
    for (const pair of new Set(links.map(({ clocks }) => clocks))) this.keepPair(pair);
  }
}
