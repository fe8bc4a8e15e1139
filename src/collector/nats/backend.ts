import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Backend } from '../backend';
import { packetsOf, withKeys } from '../join/keys';
import type { JoinLimits } from '../join/state';
import { Notebook } from '../model/lessons';
import { type Keyed, KeylessEvents } from '../receive/keyless';
import type { Reports } from '../receive/rows';
import type { Answers, Question } from '../serve/questions';
import type { CollectorStatus } from '../types';
import type { Warn } from '../warn';
import type { Access } from './access';
import type { Link } from './link';
import { Partition } from './partition';
import { Publisher } from './publisher';
import { askPartition } from './questions';
import { Supervisor } from './supervisor';
import { PARTITIONS } from './wire';
import { within } from './within';
import { livingWorkers } from './workers';

const HEARTBEAT_MS = 1000;
const TICK_MS = 200;
/** Events without a 5-tuple go on as they are if the partitions do not answer in this time. */
const KEYS_MS = 1000;
const CLOSE_MS = 3000;
const SHARING = 'sharing out the partitions';

/** A receiver for all partitions, and a worker for its share of them. */
class NatsBackend implements Backend {
  private readonly id = randomUUID();
  private readonly publisher: Publisher;
  private readonly partitions = new Map<number, Partition>();
  private readonly keyless: KeylessEvents;
  /** What this worker's partitions have learnt, and have yet to tell the others. */
  private readonly notebook = new Notebook();
  private readonly timer = setInterval(() => this.tick(), TICK_MS);
  private workerCount = 0;
  private closing = false;

  constructor(
    private readonly nats: Supervisor,
    private readonly limits: JoinLimits,
  ) {
    this.publisher = new Publisher(nats, this.id);
    this.keyless = new KeylessEvents(
      limits.settleMs,
      (rows, found) => void this.findKeys(rows).then(found),
      (reports) => this.publisher.add(reports),
    );
    this.tick();
    void this.work();
  }

  add(reports: Reports): void {
    this.keyless.add(reports);
  }

  ask<Q extends Question>(question: Q): Promise<Answers[Q['about']][]> {
    return Promise.all(
      PARTITIONS.map((partition) => askPartition<Answers[Q['about']]>(this.nats, partition, question)),
    );
  }

  status(): Pick<CollectorStatus, 'received' | 'nats'> {
    return {
      received: { unpublishedEvents: this.publisher.dropped },
      nats: { workers: this.workerCount, partitions: [...this.partitions.keys()].sort((a, b) => a - b) },
    };
  }

  async close(): Promise<void> {
    this.closing = true;
    clearInterval(this.timer);
    this.keyless.release();
    const stopped = [...this.partitions.values()].map((partition) => partition.stop());
    const leave = (): Promise<boolean> =>
      this.nats.attempt(SHARING, ({ workers }) => workers.delete(this.id));
    await within(CLOSE_MS, Promise.all([this.publisher.finish(), ...stopped]).then(leave));
    await this.nats.close();
  }

  private tick(): void {
    this.keyless.advance(performance.now());
    const lessons = this.notebook.take();
    if (lessons) this.publisher.add({ rows: new Int32Array(0), reasons: [], news: [], lessons });
  }

  private async findKeys(rows: Int32Array): Promise<Keyed> {
    const asking = this.ask({ about: 'keys', packets: packetsOf(rows) }).catch(() => undefined);
    return withKeys(rows, (await within(KEYS_MS, asking)) ?? []);
  }

  private async work(): Promise<void> {
    while (!this.closing) {
      await this.nats.attempt(SHARING, (link) => this.share(link));
      await sleep(HEARTBEAT_MS, undefined, { ref: false });
    }
  }

  /** Every worker sees the same list of the living, and so works out the same shares. */
  private async share(link: Link): Promise<void> {
    await link.workers.put(this.id, '');
    const ids = new Set([this.id, ...(await livingWorkers(link))]);
    if (this.closing) return;
    this.workerCount = ids.size;
    const place = [...ids].sort().indexOf(this.id);
    for (const number of PARTITIONS) {
      if (number % ids.size !== place) void this.partitions.get(number)?.stop();
      else if (!this.partitions.has(number)) {
        const partition = new Partition(this.nats, number, this.limits, this.notebook);
        this.partitions.set(number, partition);
        void partition.stopped.then(() => this.partitions.delete(number));
      }
    }
  }
}

/** The limits are those of all partitions together. */
export async function connectBackend(access: Access, limits: JoinLimits, warn: Warn): Promise<Backend> {
  const nats = new Supervisor(access, warn);
  await nats.start();
  const share = (limit: number): number => Math.ceil(limit / PARTITIONS.length);
  return new NatsBackend(nats, {
    settleMs: limits.settleMs,
    maxFlows: share(limits.maxFlows),
    maxPendingEvents: share(limits.maxPendingEvents),
  });
}
