import { setTimeout as sleep } from 'node:timers/promises';
import type { JsMsg, StreamInfo } from '@nats-io/jetstream';
import type { Subscription } from '@nats-io/transport-node';
import { Joiner } from '../join/joiner';
import type { JoinLimits } from '../join/state';
import type { Notebook } from '../model/lessons';
import { readBatches } from './batches';
import {
  type Checkpoint,
  DamagedCheckpoint,
  loadCheckpoint,
  loadFirstCheckpoint,
  saveCheckpoint,
} from './checkpoint';
import { fromLeader, type Link } from './link';
import { answerQuestions } from './questions';
import type { Supervisor } from './supervisor';
import { decodeBatch, NAMES } from './wire';
import { within } from './within';

const CHECKPOINT_MS = 10_000;
/** A large partition is saved less often, so that saving takes about this share of the time. */
const CHECKPOINT_SHARE = 1 / 200;
/** After a failure, the pause until the next save is this share of the usual one. */
const FAILED_SAVE_PAUSE = 1 / 5;
const RETRY_MS = 500;
const DRAIN_MS = 1000;
const MAX_RECEIVERS = 1024;

/**
 * Joins one partition: its last checkpoint, then the stream from there. The result depends on nothing else,
 * so it does no harm when two workers have the same partition for a moment, and no lock is needed.
 * Its state outlasts connections, consumers and streams.
 */
export class Partition {
  readonly stopped: Promise<void>;
  private readonly stopping = new AbortController();
  private readonly tasks: { reading: string; saving: string };
  private joiner?: Joiner;
  private sequence = 0;
  private receivers = new Map<string, number>();
  private saving?: Promise<void>;
  private saveAt = performance.now() + CHECKPOINT_MS * (0.5 + Math.random());

  constructor(
    private readonly nats: Supervisor,
    private readonly partition: number,
    private readonly limits: JoinLimits,
    private readonly notebook: Notebook,
  ) {
    this.tasks = { reading: `reading partition ${partition}`, saving: `saving partition ${partition}` };
    this.stopped = this.run();
  }

  stop(): Promise<void> {
    this.stopping.abort();
    return this.stopped;
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      await this.nats.attempt(this.tasks.reading, (link) => this.follow(link));
      await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
    }
    await this.saving;
    for (const task of Object.values(this.tasks)) this.nats.succeeded(task);
  }

  private async load(link: Link): Promise<Checkpoint | undefined> {
    try {
      return (
        (await loadCheckpoint(link.checkpoints, this.partition)) ??
        (await loadFirstCheckpoint(link, this.partition))
      );
    } catch (error) {
      if (!(error instanceof DamagedCheckpoint)) throw error;
      this.nats.warn(
        `the checkpoint of partition ${this.partition} is damaged (${error.message}); going on with what the stream still holds`,
      );
      return undefined;
    }
  }

  /** Whether the stream was made again or cut short since the last message that was taken from it. */
  private isAhead(joiner: Joiner, { created, state }: StreamInfo): boolean {
    return this.sequence > state.last_seq || Date.parse(created) > joiner.state.now;
  }

  /** Also gives the number of the stream's newest message. */
  private async restore(link: Link): Promise<{ joiner: Joiner; newest: number }> {
    const describe = async (): Promise<StreamInfo> => fromLeader(await link.streams.info(NAMES.stream));
    let stream = await describe();
    // Where the stream no longer leads on from here, another worker may have saved what is missing.
    if (!this.joiner || this.isAhead(this.joiner, stream) || stream.state.first_seq > this.sequence + 1) {
      const checkpoint = await this.load(link);
      if (checkpoint && (!this.joiner || checkpoint.state.now > this.joiner.state.now)) {
        this.joiner = new Joiner(this.limits, checkpoint.state);
        ({ sequence: this.sequence, receivers: this.receivers } = checkpoint);
      }
      this.joiner ??= new Joiner(this.limits);
      stream = await describe();
    }
    // No batch counts twice, since `receivers` knows their numbers.
    if (this.isAhead(this.joiner, stream)) this.sequence = 0;
    return { joiner: this.joiner, newest: stream.state.last_seq };
  }

  /** Reads and answers over one link, until it is stopped or something fails. */
  private async follow(link: Link): Promise<void> {
    const { joiner, newest } = await this.restore(link);
    const subject = NAMES.questions(this.partition);
    let answering: Subscription | undefined;
    let isAccepted = false;
    let failure: unknown;
    const fail = (error: unknown): void => {
      failure = error;
    };
    link.refusals.on(subject, fail);
    try {
      for await (const message of readBatches(link, this.partition, this.sequence, this.stopping.signal)) {
        if (failure) throw failure;
        this.take(joiner, message);
        // Before it has caught up, its counts would be lower than those already given out, and its lessons old.
        if (!answering && message.seq >= newest) {
          joiner.state.notebook = this.notebook;
          answering = answerQuestions(link.connection, this.partition, joiner.state, (error) =>
            this.nats.failed(`answering for partition ${this.partition}`, error),
          );
          // A refusal of the subscription would come before the answer to this.
          link.connection.flush().then(() => {
            isAccepted = true;
          }, fail);
        }
        if (isAccepted && !answering?.isClosed()) this.nats.succeeded(this.tasks.reading);
        if (performance.now() >= this.saveAt) this.saving ??= this.save(joiner);
      }
      await this.saving;
      if (answering) await this.save(joiner);
    } finally {
      joiner.state.notebook = undefined;
      link.refusals.off(subject, fail);
      // Questions that are on their way here still get an answer.
      if (answering) await within(DRAIN_MS, answering.drain()).catch(() => {});
    }
  }

  private take(joiner: Joiner, message: JsMsg): void {
    const { state } = joiner;
    this.sequence = message.seq;
    joiner.advance(message.time.getTime());
    const batch = decodeBatch(message.data);
    const last = batch && this.receivers.get(batch.receiver);
    if (!batch || (last !== undefined && batch.number > last + 1)) {
      state.counts.batchGaps++;
      for (const node of state.network.nodes()) node.failedAt = state.now;
    }
    if (!batch || (last !== undefined && batch.number <= last)) return;
    if (last === undefined && this.receivers.size === MAX_RECEIVERS) this.receivers.clear();
    this.receivers.set(batch.receiver, batch.number);
    joiner.add(batch);
  }

  private async save(joiner: Joiner): Promise<void> {
    const { sequence, receivers } = this;
    const started = performance.now();
    const saved = this.nats.attempt(this.tasks.saving, ({ checkpoints }) =>
      saveCheckpoint(checkpoints, this.partition, { sequence, receivers, state: joiner.state.save() }),
    );
    const pause = Math.max(CHECKPOINT_MS, (performance.now() - started) / CHECKPOINT_SHARE);
    const share = (await saved) ? 1 : FAILED_SAVE_PAUSE;
    this.saveAt = performance.now() + pause * share;
    this.saving = undefined;
  }
}
