import { Joiner } from './join/joiner';
import { findKeys, packetsOf, withKeys } from './join/keys';
import type { JoinLimits } from './join/state';
import { KeylessEvents } from './receive/keyless';
import type { Reports } from './receive/rows';
import { type Answers, answer, type Question } from './serve/questions';
import type { CollectorStatus } from './types';

const TICK_MS = 100;
const STALL_MS = 250;
const CATCH_UP = 0.1;

/**
 * Follows the wall clock without jumps. While this process stalls, events wait in its sockets; if that time
 * counted, their packets would settle without them. So it does not, and the clock makes it up gradually.
 */
function steadyClock(start: number): () => number {
  let now = start;
  let last = performance.now();
  return () => {
    const elapsed = performance.now() - last;
    last += elapsed;
    const step = Math.min(elapsed, STALL_MS);
    now += step + Math.max(-step, Math.min(step, Date.now() - now - step)) * CATCH_UP;
    return now;
  };
}

/** Where events are joined: in this process, or in partitions that several processes share. */
export interface Backend {
  add(reports: Reports): void;
  /** One answer from each partition. */
  ask<Q extends Question>(question: Q): Promise<Answers[Q['about']][]>;
  status(): Pick<CollectorStatus, 'received' | 'nats'>;
  close(): Promise<void>;
}

/** Joins everything in this process. Its clock is that of the files being read until it goes live. */
export class LocalBackend implements Backend {
  joiner: Joiner;
  private readonly keyless: KeylessEvents;
  private timer?: NodeJS.Timeout;

  constructor(limits: JoinLimits) {
    this.joiner = new Joiner(limits);
    this.keyless = new KeylessEvents(
      limits.settleMs,
      (rows, found) => found(withKeys(rows, [findKeys(this.joiner.state, packetsOf(rows))])),
      (reports) => this.joiner.add(reports),
    );
  }

  advance(now: number): void {
    this.keyless.advance(now);
    this.joiner.advance(now);
  }

  /** Settles all that the files hold. The clock stays where they end, so their age changes nothing. */
  endFiles(): void {
    this.keyless.advance(Number.POSITIVE_INFINITY);
    const { network, now } = this.joiner.state;
    network.agents.endRecordings(now);
    this.joiner.drain();
    network.agents.stoppedAt = Number.POSITIVE_INFINITY;
  }

  goLive(): void {
    this.joiner.state.suspensions.keep(this.joiner.state.now);
    const clock = steadyClock(Math.max(Date.now(), this.joiner.state.now));
    this.tick = () => this.advance(clock());
    this.tick();
    this.timer = setInterval(this.tick, TICK_MS).unref();
  }

  add(reports: Reports): void {
    this.tick();
    this.keyless.add(reports);
  }

  async ask<Q extends Question>(question: Q): Promise<Answers[Q['about']][]> {
    return [answer(this.joiner.state, question)];
  }

  status(): Pick<CollectorStatus, 'received'> {
    return { received: {} };
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
  }

  private tick = (): void => {};
}
