import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { RecordBlock } from './block';
import type { NodeCounts, SessionFormat } from './format';
import { Pacer } from './pacer';
import type { Parcel } from './parcel';
import { ParcelQueue } from './queue';
import { Session } from './session';
import type { Connection, DestinationStatus, Dial, Target } from './target';

/** A closed UDP port and a refused TLS certificate show only after the first message. */
const PROBATION_MILLISECONDS = 50;
const CONNECT_TIMEOUT_MILLISECONDS = 10_000;
const WRITE_TIMEOUT_MILLISECONDS = 30_000;
/** A destination that took nothing for this long is not worth waiting for. */
const STALL_MILLISECONDS = 500;
/** Names go out with the templates, when they change, and at least this often. */
const NAMES_MILLISECONDS = 60_000;

export interface DestinationSettings {
  format: SessionFormat;
  observationDomain: number;
  queueBytes: number;
  templateRefreshMilliseconds: number;
  reconnectMilliseconds: number;
}

/** Settles as `work` does, unless `life` ends first. Work that takes too long ends it. */
function within<T>(life: AbortController, milliseconds: number, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => life.abort(new Error(`no answer in ${milliseconds / 1000} s`)),
      milliseconds,
    );
    const tidy = (): void => {
      clearTimeout(timer);
      life.signal.removeEventListener('abort', abort);
    };
    const abort = (): void => {
      tidy();
      reject(life.signal.reason);
    };
    life.signal.addEventListener('abort', abort);
    if (life.signal.aborted) abort();
    work.finally(tidy).then(resolve, reject);
  });
}

/** Keeps one target supplied: connects, sends what is queued, and starts a new session after any failure. */
export class Destination {
  /** Shared with the destinations of the same name before and after it. */
  private totals = { sent: 0, dropped: 0, messages: 0, bytes: 0 };
  private state: DestinationStatus['state'] = 'connecting';
  private error?: string;
  private queued = 0;
  private readonly queue: ParcelQueue;
  private readonly stopped = new AbortController();
  private readonly running: Promise<void>;
  private life = new AbortController();
  private wake = (): void => {};
  private closing = false;
  private progressAt = performance.now();
  private reportIsDue = false;

  constructor(
    readonly target: Target,
    private readonly settings: DestinationSettings,
    private counts: NodeCounts,
    private readonly onState: (status: DestinationStatus) => void,
  ) {
    this.queue = new ParcelQueue(settings.queueBytes);
    this.running = this.run();
  }

  get status(): DestinationStatus {
    const { state, error, queued } = this;
    return { name: this.target.name, state, error, queued, ...this.totals };
  }

  /** Whether it is taking records. */
  get isMoving(): boolean {
    if (this.state === 'down') return false;
    return this.queued === 0 || performance.now() - this.progressAt < STALL_MILLISECONDS;
  }

  get isBehind(): boolean {
    return this.queue.isHalfFull;
  }

  offer(parcel: Parcel): void {
    if (this.queued === 0) this.progressAt = performance.now();
    this.queue.push(parcel);
    this.queued += parcel.events;
    while (this.queue.isOverLimit) this.finish(this.queue.shift(), false);
    this.wake();
  }

  /** Sends the counts in an options record soon. */
  report(counts: NodeCounts): void {
    this.counts = counts;
    this.reportIsDue = true;
    this.wake();
  }

  /** Sends what it can within the time, and counts the rest as dropped. */
  async close(milliseconds: number): Promise<void> {
    const stop = (): void => {
      this.stopped.abort();
      this.life.abort();
    };
    this.closing = true;
    this.wake();
    const timer = setTimeout(stop, this.state === 'down' ? 0 : milliseconds);
    await this.running;
    clearTimeout(timer);
    while (!this.queue.isEmpty) this.finish(this.queue.shift(), false);
  }

  /** Continues the counts and the queue of the destination that this new one replaces. */
  takeOver(other: Destination): void {
    this.totals = other.totals;
    // One that is up sends its own queue as it closes, and records of another format cannot share a session.
    if (other.state === 'up' || other.settings.format !== this.settings.format) return;
    while (!other.queue.isEmpty) {
      const parcel = other.queue.shift();
      other.queued -= parcel.events;
      this.offer(parcel);
    }
  }

  private finish(parcel: Parcel, sent: boolean): void {
    this.queued -= parcel.events;
    this.totals[sent ? 'sent' : 'dropped'] += parcel.events;
    parcel.release(sent);
  }

  private setState(state: 'up' | 'down', error?: string): void {
    if (this.stopped.signal.aborted || (state === this.state && error === this.error)) return;
    this.state = state;
    this.error = error;
    this.onState(this.status);
  }

  private async run(): Promise<void> {
    const { signal } = this.stopped;
    do {
      const error = await this.tryEachAddress();
      if (!error) return;
      // OpenSSL's `message` is a line of codes around its `reason`.
      this.setState('down', (error as { reason?: string }).reason ?? error.message);
      if (!this.closing) await sleep(this.settings.reconnectMilliseconds, null, { signal }).catch(() => {});
    } while (!this.closing);
  }

  /** Returns why the target is lost, or nothing after a clean close. */
  private async tryEachAddress(): Promise<Error | undefined> {
    let dials: Dial[] = [];
    let error = await this.attempt(async (life) => {
      dials = await within(life, CONNECT_TIMEOUT_MILLISECONDS, this.target.resolve());
    });
    for (const dial of dials) {
      error = await this.attempt(async (life) =>
        this.serve(await within(life, CONNECT_TIMEOUT_MILLISECONDS, dial(life)), life),
      );
      if (!error || this.state === 'up') break;
    }
    return error;
  }

  private async attempt(work: (life: AbortController) => Promise<void>): Promise<Error | undefined> {
    const life = new AbortController();
    this.life = life;
    life.signal.addEventListener('abort', () => this.wake());
    try {
      this.stopped.signal.throwIfAborted();
      await work(life);
      return undefined;
    } catch (error) {
      return life.signal.aborted ? life.signal.reason : (error as Error);
    } finally {
      life.abort();
    }
  }

  private async serve(connection: Connection, life: AbortController): Promise<void> {
    const { format, observationDomain, templateRefreshMilliseconds } = this.settings;
    const { messageLength, transport } = this.target;
    const { signal } = life;
    const session = new Session({
      observationDomain,
      messageLength,
      repeatsTemplates: format.repeatsTemplates,
    });
    const pacer = transport === 'udp' ? new Pacer() : undefined;
    const options = new RecordBlock();
    let describedAt = 0;
    let named: { identity: NodeCounts['identity']; at: number } | undefined;

    const send = async (block: RecordBlock): Promise<void> => {
      const messages = session.frame(block);
      if (messages.lengths.length === 0) return;
      await within(life, WRITE_TIMEOUT_MILLISECONDS, connection.write(messages));
      this.totals.messages += messages.lengths.length;
      this.totals.bytes += messages.bytes.length;
    };
    const sendOptions = (describe: boolean): Promise<void> => {
      options.clear();
      if (describe) {
        session.forgetTemplates();
        format.describe?.(options, describedAt > 0);
        describedAt = performance.now();
      }
      this.reportIsDue = false;
      const { sent, dropped: notSent } = this.totals;
      const { identity, ...counts } = this.counts;
      const now = performance.now();
      const isKnown =
        !describe &&
        named &&
        now - named.at < NAMES_MILLISECONDS &&
        isDeepStrictEqual(identity, named.identity);
      if (!isKnown) named = { identity, at: now };
      format.report?.(
        { ...counts, ...(!isKnown && { identity }), observationDomain, sent, notSent },
        options,
      );
      return send(options);
    };

    await sendOptions(true);
    if (transport !== 'file') await sleep(PROBATION_MILLISECONDS, null, { signal });
    this.setState('up');
    while (!(this.closing && this.queue.isEmpty)) {
      signal.throwIfAborted();
      const now = performance.now();
      const refresh =
        transport === 'udp'
          ? now - describedAt >= templateRefreshMilliseconds
          : (connection.wasEmptied?.() ?? false);
      if (refresh || this.reportIsDue) await sendOptions(refresh);
      else if (this.queue.isEmpty) await new Promise<void>((resolve) => (this.wake = resolve));
      else {
        const parcel = this.queue.shift();
        await this.deliver(parcel, send(parcel.block));
        const pause = pacer?.pause(parcel.events, parcel.span, now, this.progressAt) ?? 0;
        if (pause >= 1) await sleep(pause, null, { signal });
      }
    }
    await sendOptions(false);
    if (connection.end) await within(life, WRITE_TIMEOUT_MILLISECONDS, connection.end());
  }

  private async deliver(parcel: Parcel, sending: Promise<void>): Promise<void> {
    try {
      await sending;
    } catch (error) {
      // Some of it may have arrived, and a second copy would read as duplicated packets.
      this.finish(parcel, false);
      throw error;
    }
    this.progressAt = performance.now();
    this.finish(parcel, true);
  }
}
