import { LocalBackend } from '../../src/collector/backend';
import { mergeNetworks } from '../../src/collector/diagnose/merge';
import { networkPart } from '../../src/collector/diagnose/picture';
import { ReportWriter } from '../../src/collector/receive/writer';
import { flowPage } from '../../src/collector/serve/flows';
import { journeyPage } from '../../src/collector/serve/journeys';
import { topologyOf } from '../../src/collector/serve/topology';
import { Decoder } from '../../src/ipfix/decode/decoder';
import { DEFAULT_ENTERPRISE_NUMBER } from '../../src/ipfix/elements';
import { RecordBlock } from '../../src/ipfix/export/block';
import type { Format } from '../../src/ipfix/export/format';
import { Session } from '../../src/ipfix/export/session';
import { StandardFormat } from '../../src/ipfix/export/standard-format';
import type { Identity } from '../../src/ipfix/identity';
import type { SuspensionList } from '../../src/ipfix/suspension-list';
import { batchOf, framed, type RecordDescription } from '../support/records';

export const EPOCH = 1_767_607_200;
/** The usual delay of a hop, and the time between packets. */
export const HOP_NS = 10_000;
export const GAP_NS = 1_000_000;

export type Event = RecordDescription & { at: number };

/** The events of one packet. `null` in `path` is a router without IOAM; `at` is in nanoseconds since EPOCH. */
export function trip(
  sequence: number,
  { path = [1, 2, 3, 4], at = sequence * GAP_NS, ...rest } = {},
): Event[] {
  return path
    .map((nodeId, hop) => ({
      nodeId,
      sequence: sequence >>> 0,
      role: hop === 0 ? 'encap' : hop === path.length - 1 ? 'decap' : 'transit',
      hopLimit: 64 - hop,
      ingressId: 100 + (path[hop - 1] ?? 0),
      egressId: 100 + (path[hop + 1] ?? 0),
      at: at + hop * HOP_NS,
      ...rest,
    }))
    .filter(({ nodeId }) => nodeId !== null) as Event[];
}

export function trips(count: number, make: (index: number) => Event[] = (index) => trip(index)): Event[] {
  return Array.from({ length: count }, (_, index) => make(index)).flat();
}

/** The packet gets as far as the node, whose kernel drops it before it is reported as passing. */
export function droppedAt(events: Event[], node: number, reason = 'NETFILTER_DROP'): Event[] {
  const at = events.findIndex(({ nodeId }) => nodeId === node);
  return [...events.slice(0, at), { ...events[at], kind: 'drop', reason }];
}

export const without = (events: Event[], ...nodes: number[]) =>
  events.filter(({ nodeId }) => !nodes.includes(nodeId));

export const delayed = (events: Event[], by: number, ...nodes: number[]) =>
  events.map((event) => (nodes.includes(event.nodeId) ? { ...event, at: event.at + by } : event));

/** One node's IPFIX, made by the agent's own encoder. */
export class Exporter {
  rateLimited = 0;
  emitted = 0;
  identity?: Identity;
  private readonly session: Session;

  constructor(
    readonly node: number,
    private readonly format: Format = new StandardFormat(DEFAULT_ENTERPRISE_NUMBER),
  ) {
    const { repeatsTemplates } = format;
    this.session = new Session({
      observationDomain: repeatsTemplates ? 1 : node,
      messageLength: 1232,
      repeatsTemplates,
    });
  }

  events(events: Event[], now = Date.now()): Buffer[] {
    const batch = batchOf(
      events.map(({ at, ...event }) => ({
        seconds: EPOCH + Math.floor(at / 1e9),
        nanoseconds: at - Math.floor(at / 1e9) * 1e9,
        ...event,
      })),
    );
    const block = new RecordBlock();
    const messages: Buffer[] = [];
    for (let index = 0; index < batch.length; index++) {
      this.format.encode(batch, index, block);
      if (block.isFull) messages.push(...this.frame(block, now));
    }
    return [...messages, ...this.frame(block, now)];
  }

  counts(now = Date.now(), suspensions?: SuspensionList): Buffer[] {
    const { node, rateLimited, emitted, identity } = this;
    const block = new RecordBlock();
    this.format.report?.(
      {
        observationDomain: node,
        nodeId: identity ? node : null,
        emitted,
        lost: 0,
        rateLimited,
        sent: 0,
        notSent: 0,
        suspensions,
        identity,
      },
      block,
    );
    return this.frame(block, now);
  }

  private frame(block: RecordBlock, now: number): Buffer[] {
    const messages = framed(this.session, block, now);
    block.clear();
    return messages;
  }
}

export const byNode = (events: Event[]) =>
  [...new Set(events.map(({ nodeId }) => nodeId))].map(
    (node) => [node, events.filter(({ nodeId }) => nodeId === node)] as const,
  );

/** Exporters, the decoder and the joiner, on a clock that the test moves. */
export class Domain {
  readonly backend: LocalBackend;
  now = EPOCH * 1000;
  /** Nodes whose agents send nothing. */
  readonly dead = new Set<number>();
  readonly limits;
  private readonly exporters = new Map<number, Exporter>();
  private readonly ports = new Map<Exporter, number>();
  private readonly writer = new ReportWriter((reports) => this.backend.add(reports));
  readonly decoder = new Decoder(this.writer);

  constructor(
    limits = {},
    private readonly format?: () => Format,
  ) {
    this.limits = { settleMs: 3000, maxFlows: 100, maxPendingEvents: 100_000, ...limits };
    this.backend = new LocalBackend(this.limits);
    this.backend.advance(this.now);
  }

  get joiner() {
    return this.backend.joiner;
  }

  exporter(node: number): Exporter {
    if (!this.exporters.has(node)) this.restart(node);
    return this.exporters.get(node);
  }

  restart(node: number): void {
    this.dead.delete(node);
    this.exporters.set(node, new Exporter(node, this.format?.()));
    this.ports.set(this.exporters.get(node), this.ports.size);
  }

  deliver(node: number, messages: Buffer[]): this {
    if (this.dead.has(node)) return this;
    for (const message of messages)
      this.decoder.datagram(message, `fd00::${node}`, this.ports.get(this.exporter(node)));
    this.writer.flush();
    return this;
  }

  /** By the nodes' clocks, and at once unless a test has a backlog to send. */
  exportTime = (events: Event[]) => EPOCH * 1000 + Math.min(...events.map(({ at }) => at)) / 1e6;

  /** Each node's events together, as agents send them. */
  send(events: Event[]): this {
    for (const [node, own] of byNode(events))
      this.deliver(node, this.exporter(node).events(own, this.exportTime(own)));
    return this;
  }

  /** Lets time pass, with the counts that agents send every second. */
  wait(seconds = 5): this {
    for (let second = 0; second < seconds; second++) {
      this.now += 1000;
      this.backend.advance(this.now);
      for (const [node, exporter] of this.exporters) this.deliver(node, exporter.counts());
    }
    return this;
  }

  get counts() {
    return this.joiner.state.counts;
  }

  flows(query = {}) {
    return flowPage(this.joiner.state, query).ranked.map(({ item }) => item);
  }

  /** The only flow, once everything has settled. */
  flow() {
    const flows = this.wait().flows();
    expect(flows).toHaveLength(1);
    return flows[0];
  }

  journeys(query = {}) {
    return journeyPage(this.joiner.state, query).ranked.map(({ item }) => item);
  }

  topology() {
    return topologyOf(mergeNetworks([networkPart(this.joiner.state)]));
  }
}

export const CLEAN = {
  lost: 0,
  uncertain: 0,
  reordered: 0,
  duplicates: 0,
  missingEvents: 0,
  pathChanges: 0,
  drops: [],
};

/** A field of each hop, by "from>to". */
export const perHop = (flow, field: string) =>
  Object.fromEntries(flow.hops.map((hop) => [`${hop.from}>${hop.to}`, hop[field]]));
