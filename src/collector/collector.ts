import { Decoder } from '../ipfix/decode/decoder';
import { replayFiles } from '../ipfix/decode/file';
import { type Receiver, receive } from '../ipfix/decode/receivers';
import { endpointText } from '../ipfix/endpoint';
import type { HttpListener } from '../ipfix/listen';
import { IoamError, quote } from '../protocol/error';
import { type Backend, LocalBackend } from './backend';
import { mergeNetworks } from './diagnose/merge';
import type { NetworkPart } from './diagnose/picture';
import type { Collector, CollectorOptions, FlowQuery, JourneyQuery } from './options';
import { ReportWriter } from './receive/writer';
import { mergePages } from './serve/page';
import { parseFlowId, parseFlowQuery, parseJourneyQuery } from './serve/query';
import { topologyOf } from './serve/topology';
import { parseOptions } from './settings';
import type { CollectorStatus, FlowDetail, FlowPage, JourneyPage, Topology } from './types';
import { seldom } from './warn';

/** Connects the receivers to a backend, and puts its partitions' answers together. */
export class RunningCollector implements Collector {
  private readonly writer: ReportWriter;
  private readonly decoder: Decoder;
  private readonly receivers: Receiver[] = [];
  private server?: HttpListener;
  private flushing?: NodeJS.Immediate;
  private closing?: Promise<void>;

  private constructor(
    private readonly backend: Backend,
    enterpriseNumber: number,
  ) {
    this.writer = new ReportWriter(
      (reports) => backend.add(reports),
      () => this.flushSoon(),
    );
    this.decoder = new Decoder(this.writer, enterpriseNumber);
  }

  static async start(options: CollectorOptions): Promise<Collector> {
    const { endpoints, tls, files, http, token, nats, enterpriseNumber, limits } = parseOptions(options);
    const warn = options.onWarning ?? (() => {});
    const backend = nats
      ? await (require('./nats/backend') as typeof import('./nats/backend')).connectBackend(
          nats,
          limits,
          warn,
        )
      : new LocalBackend(limits);
    const collector = new RunningCollector(backend, enterpriseNumber);
    try {
      if (backend instanceof LocalBackend) {
        await replayFiles(files, collector.decoder, (seconds) => {
          collector.writer.flush();
          backend.advance(seconds * 1000);
        });
        collector.writer.flush();
        backend.endFiles();
        if (files.length === 0 || endpoints.length > 0) backend.goLive();
      }
      for (const endpoint of endpoints)
        collector.receivers.push(await receive(endpoint, collector.decoder, { tls, warn: seldom(warn) }));
      if (http) {
        const { serveHttp } = require('./serve/http/server') as typeof import('./serve/http/server');
        collector.server = await serveHttp(collector, http, token);
      }
    } catch (error) {
      await collector.close();
      throw error;
    }
    return collector;
  }

  get ipfix(): string[] {
    return this.receivers.map(({ endpoint }) => endpointText(endpoint));
  }

  get url(): string | undefined {
    return this.server?.url;
  }

  async flows(query: FlowQuery = {}): Promise<FlowPage> {
    const { limit } = parseFlowQuery(query);
    const { items, ...paging } = mergePages(await this.open().ask({ about: 'flows', query }), limit);
    return { flows: items, ...paging };
  }

  async flow(id: string): Promise<FlowDetail> {
    const flow = (await this.open().ask({ about: 'flow', id: parseFlowId(id) })).find(Boolean);
    if (flow) return flow;
    throw new IoamError(
      'NOT_FOUND',
      `there is no flow ${quote(id)}; it may have been evicted, so list the flows again`,
    );
  }

  async journeys(query: JourneyQuery = {}): Promise<JourneyPage> {
    const { limit } = parseJourneyQuery(query);
    const { items, ...paging } = mergePages(await this.open().ask({ about: 'journeys', query }), limit);
    return { journeys: items, ...paging };
  }

  async network(): Promise<NetworkPart> {
    return mergeNetworks(await this.open().ask({ about: 'network' }));
  }

  async topology(): Promise<Topology> {
    return topologyOf(await this.network());
  }

  async status(): Promise<CollectorStatus> {
    const parts = await this.open().ask({ about: 'counts' });
    const sums: Record<string, number> = {};
    for (const [name, count] of parts.flatMap((part) => Object.entries(part.counts))) {
      sums[name] = (sums[name] ?? 0) + count;
    }
    const { flows, pendingEvents, ...joined } = sums;
    const { received, nats } = this.backend.status();
    return {
      time: new Date(Math.max(...parts.map(({ now }) => now))).toISOString(),
      flows,
      pendingEvents,
      received: {
        ...this.decoder.counts,
        ignoredEvents: this.writer.ignored,
        connectionsRefused: this.receivers.reduce((sum, { refused }) => sum + refused, 0),
        ...received,
      },
      joined,
      ...(nats && { nats }),
    };
  }

  close(): Promise<void> {
    this.closing ??= (async () => {
      await Promise.all([this.server, ...this.receivers].map((listener) => listener?.close()));
      this.writer.flush();
      await this.backend.close();
    })();
    return this.closing;
  }

  private open(): Backend {
    if (this.closing) throw new IoamError('CLOSED', 'the collector is closed; start another');
    return this.backend;
  }

  /** What arrives in one turn of the event loop makes one batch. */
  private flushSoon(): void {
    this.flushing ??= setImmediate(() => {
      this.flushing = undefined;
      this.writer.flush();
    });
  }
}
