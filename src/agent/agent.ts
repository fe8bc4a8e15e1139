import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { DeliveryHooks } from '../ipfix/export/destination-set';
import { Exporter } from '../ipfix/export/exporter';
import type { Peer } from '../ipfix/export/socket-target';
import type { DestinationStatus } from '../ipfix/export/target';
import type { Identity } from '../ipfix/identity';
import type { Change } from '../node/config/types';
import { countEvents } from '../node/events/ledger';
import type { EventReader } from '../node/events/reader';
import { IoamNode } from '../node/node';
import type { Status, Survey } from '../node/status';
import type { EventBatch } from '../protocol/batch';
import { IoamError } from '../protocol/error';
import { optionsOf } from '../protocol/fields';
import { Exemptions } from './exemptions';
import { identityOf } from './identity';
import type { MetricsServer } from './metrics-server';
import { observationDomainOf } from './observation-domain';
import type { Agent, AgentOptions, AgentStatus } from './options';
import { makePlan, type Plan } from './plan';
import { Precedence } from './precedence';
import { parseSettings, SETTING_KEYS } from './settings';
import { Summaries } from './summaries';
import { Surveyor } from './surveyor';
import { SuspensionWatch } from './suspension-watch';
import { Tally } from './tally';

const REPORT_MILLISECONDS = 1000;
/** How long a closing agent goes on reading, so that it takes the events of just now. */
const LAST_READ_MILLISECONDS = 50;

export class RunningAgent implements Agent {
  closed!: Promise<void>;
  private readonly exporter: Exporter;
  private readonly summaries: Summaries;
  private readonly peers = { events: [] as Peer[], summaries: [] as Peer[] };
  private readonly exemptions: Exemptions;
  private readonly suspensions: SuspensionWatch;
  private readonly precedence: Precedence;
  private readonly surveyor: Surveyor;
  private reader!: EventReader;
  private readonly tally = new Tally();
  private readonly stopping = new AbortController();
  private readonly reloads = { succeeded: 0, failed: 0 };
  /** Reloads and reports take turns, so that neither sees the other half done. */
  private turn: Promise<unknown> = Promise.resolve();
  private server?: MetricsServer;
  private named?: { found: Survey; identity: Identity };
  private observationDomain = 0;

  private constructor(
    private readonly node: IoamNode,
    private plan: Plan,
    private readonly replan: () => Promise<Plan>,
    private readonly say: NonNullable<AgentOptions['onMessage']>,
  ) {
    this.exemptions = new Exemptions(node);
    this.suspensions = new SuspensionWatch(node.store, say);
    this.precedence = new Precedence(node, say);
    this.surveyor = new Surveyor(node);
    this.exporter = new Exporter({
      settle: (exported, dropped) => this.reader.settle(exported, dropped),
      ...this.hooksFor('events'),
    });
    this.summaries = new Summaries(this.hooksFor('summaries'), say);
  }

  static async start(options: AgentOptions = {}): Promise<Agent> {
    optionsOf(options, [...SETTING_KEYS, 'netns', 'config', 'onMessage']);
    const { netns, config, onMessage = () => {}, ...settings } = options;
    const given = parseSettings(settings, process.cwd());
    const replan = (): Promise<Plan> => makePlan(given, config);
    const plan = await replan();
    const node = await IoamNode.open({ netns });
    try {
      await plan.applyTo(node, { dryRun: true });
      const agent = new RunningAgent(node, plan, replan, onMessage);
      await agent.adopt(plan).catch(async (error) => {
        await agent.suspensions.close();
        throw error;
      });
      agent.closed = agent.run();
      // A caller who never looks at `closed` hears of the failure from `close`.
      agent.closed.catch(() => {});
      return agent;
    } catch (error) {
      await node.close();
      throw error;
    }
  }

  status(): AgentStatus {
    return {
      observationDomain: this.observationDomain,
      destinations: [...this.exporter.destinations, ...this.summaries.destinations],
      metricsUrl: this.server?.url,
      summaries: this.summaries.status,
      reloads: { ...this.reloads },
    };
  }

  async reload(): Promise<Change[]> {
    if (this.stopping.signal.aborted) throw new IoamError('CLOSED', 'the agent was closed; start another');
    return this.inTurn(async () => {
      try {
        const changes = await this.adopt(await this.replan());
        this.reloads.succeeded++;
        return changes;
      } catch (error) {
        this.reloads.failed++;
        throw error;
      }
    });
  }

  close(): Promise<void> {
    this.stopping.abort();
    return this.closed;
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const done = this.turn.then(work);
    this.turn = done.catch(() => {});
    return done;
  }

  private hooksFor(records: keyof typeof this.peers): DeliveryHooks {
    return {
      onAddresses: (peers) => {
        this.peers[records] = peers;
        return this.exemptions.set([...this.peers.events, ...this.peers.summaries]);
      },
      onState: (status) => this.tell(status),
    };
  }

  private tell({ name, summaries, state, error }: DestinationStatus): void {
    if (state === 'up') this.say('info', `exporting ${summaries ? 'summaries ' : ''}to ${name}`);
    else this.say('warning', `${name} is down (${error}); its records wait, and the agent keeps trying`);
  }

  /** The steps that can fail come first, and are undone if one does. */
  private async adopt(plan: Plan): Promise<Change[]> {
    const previous = this.server;
    const server = await this.serverFor(plan);
    try {
      this.reader ??= await this.node.openReader({ consume: true });
      const { changes, warnings } = await plan.applyTo(this.node);
      this.plan = plan;
      await this.report(await this.node.survey(), { reconfigure: true });
      this.server = server;
      for (const warning of warnings) this.say('warning', warning);
      if (!this.exporter.hasDestinations && !this.summaries.isOn)
        this.say(
          'warning',
          'there is no collector and no file, so events are counted and dropped; give --ipfix',
        );
      return changes;
    } finally {
      if (server !== previous) await (this.server === server ? previous : server)?.close();
    }
  }

  private async serverFor({ settings: { metrics } }: Plan): Promise<MetricsServer | undefined> {
    if (!metrics) return undefined;
    if (isDeepStrictEqual(metrics, this.server?.address)) return this.server;
    const { serveMetrics } = require('./metrics-server') as typeof import('./metrics-server');
    return serveMetrics(metrics, async () => ({
      stats: await this.node.stats(),
      status: this.status(),
      tally: this.tally,
      suspensions: this.suspensions.counts,
    })).catch((cause: IoamError) => {
      if (cause.code !== 'IN_USE' || metrics.port !== this.server?.address.port) throw cause;
      throw new IoamError(
        'IN_USE',
        `the agent itself holds port ${metrics.port}; restart it to serve the metrics there on another address`,
        { cause },
      );
    });
  }

  /** Tells the collectors the node's counts, suspensions and names, and follows a change of its ID. */
  private async report(found: Survey, { reconfigure = false } = {}): Promise<void> {
    const { id, idWide } = found.status;
    const suspensions = await this.suspensions.update();
    const counts = this.node.store.withMap('cpu_states', (map) => countEvents({ cpu_states: map }));
    if (found !== this.named?.found)
      this.named = { found, identity: identityOf(found, this.named?.identity) };
    this.exporter.report({
      nodeId: id,
      ...(counts ?? { emitted: 0, lost: 0, rateLimited: 0 }),
      suspensions,
      identity: this.named.identity,
    });
    const domain = observationDomainOf(this.plan.settings, { id, idWide, netns: this.node.netns.cookie });
    if (reconfigure || domain !== this.observationDomain) {
      this.exporter.configure(this.plan.settings, domain);
      this.summaries.configure(this.plan.settings, domain, this.reader);
    }
    this.observationDomain = domain;
  }

  /** An edge that was deleted and made anew, as when a VPN reconnects, would otherwise let IOAM through. */
  private async reattach(status: Status): Promise<void> {
    const detached = ({ interfaces }: Status): string[] =>
      interfaces.filter(({ state }) => state === 'detached').map(({ name }) => name);
    // Twice, since one look may fall in the middle of another command's change.
    const names = detached(status).length ? detached((await this.node.survey()).status) : [];
    if (names.length === 0) return;
    await this.node.refresh();
    this.say('info', `attached ${names.join(', ')} again`);
  }

  private async lookAfterNode(): Promise<void> {
    const found = await this.surveyor.survey();
    await Promise.all([this.report(found), this.reattach(found.status), this.exemptions.sync()]);
    await this.precedence.keep(found.status);
  }

  private async run(): Promise<void> {
    const loops = [this.forwardEvents(), this.reportRegularly()].map((loop) =>
      loop.finally(() => this.stopping.abort()),
    );
    await Promise.allSettled(loops);
    await this.turn;
    this.surveyor.close();
    await this.suspensions.close();
    await Promise.all([this.exporter.close(), this.summaries.close()]);
    await this.server?.close();
    await this.node.close();
    await Promise.all(loops);
  }

  private forward(batch: EventBatch): void {
    if (this.server) this.tally.add(batch);
    this.summaries.add(batch);
    if (this.summaries.isOn && !this.exporter.hasDestinations) this.reader.settle(batch.length, 0);
    else this.exporter.push(batch);
  }

  private async forwardEvents(): Promise<void> {
    const { signal } = this.stopping;
    for await (const batch of this.reader.batches(signal)) {
      this.forward(batch);
      while (this.exporter.isBehind && !signal.aborted) await sleep(1);
    }
    const deadline = performance.now() + LAST_READ_MILLISECONDS;
    const isWanted = (): boolean =>
      this.exporter.hasDestinations ? this.exporter.isMoving : this.summaries.isOn;
    while (isWanted() && !this.exporter.isBehind && performance.now() < deadline) {
      const batch = this.reader.read();
      if (!batch) return;
      this.forward(batch);
    }
  }

  private async reportRegularly(): Promise<void> {
    const { signal } = this.stopping;
    let lastProblem: string | undefined;
    do {
      await sleep(REPORT_MILLISECONDS, null, { signal }).catch(() => {});
      const problem = await this.inTurn(() => this.lookAfterNode()).then(
        () => undefined,
        (error: Error) => error.message,
      );
      if (problem && problem !== lastProblem) this.say('warning', `${problem}; the export goes on`);
      lastProblem = problem;
    } while (!signal.aborted);
  }
}
