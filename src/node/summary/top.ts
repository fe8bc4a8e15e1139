import { optional, optionsOf } from '../../protocol/fields';
import type { EventFilter } from '../../protocol/filter';
import { parseInterval } from '../../protocol/interval';
import type { FlowSummary, Summary, UnseenEvents } from '../../protocol/summary';
import type { EventReader } from '../events/reader';
import { checkReadOptions } from '../events/stream';
import { startBeat } from './beat';
import type { FlowRow } from './row';
import { selectionOf } from './selection';
import { Summarizer } from './summarizer';

export interface TopOptions {
  /** Seconds, from 0.1 to 3600. Default 1. */
  interval?: number | string;
  /** Chooses the flows that are listed. Their figures are always whole. */
  filter?: EventFilter;
  /** Ends the present interval early, and the iteration after it. */
  signal?: AbortSignal;
}

const DONE = { done: true, value: undefined } as const;
/** How long the last interval goes on reading, so that it has the events of just now. */
const LAST_READ_MS = 50;

/** Reads on while its user is busy. Nothing queues up: an interval lasts until somebody asks for it. */
export class Top implements AsyncIterableIterator<Summary> {
  private readonly reader: EventReader;
  private readonly summarizer: Summarizer;
  private readonly reading: Promise<void>;
  private turn: Promise<unknown> = Promise.resolve();
  private wake = (): void => {};
  private isDue = false;
  private hasEnded = false;
  private before: { at: number; unseen: UnseenEvents };

  /** @internal */
  constructor(options: TopOptions, openReader: () => EventReader) {
    const fields = optionsOf(options, ['interval', 'filter', 'signal']);
    checkReadOptions({ signal: options.signal });
    const seconds = optional(fields, 'interval', (value) => parseInterval(value, 'interval')) ?? 1;
    const selection = selectionOf(options.filter);
    this.reader = openReader();
    this.summarizer = new Summarizer(this.reader, selection);
    this.before = { at: performance.now(), unseen: this.summarizer.unseen };
    this.reading = this.read(seconds, options.signal);
    // A failure is told by `next`.
    this.reading.catch(() => {});
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<IteratorResult<Summary>> {
    const result = this.turn.then(() => this.nextInTurn());
    this.turn = result.catch(() => {});
    return result;
  }

  async return(): Promise<IteratorResult<Summary>> {
    this.hasEnded = true;
    this.reader.close();
    return DONE;
  }

  private async read(seconds: number, signal: AbortSignal | undefined): Promise<void> {
    const beat = startBeat(seconds, () => {
      this.isDue = true;
      this.wake();
    });
    try {
      for await (const batch of this.reader.batches(signal)) this.summarizer.add(batch);
      this.hasEnded ||= this.reader.isClosed;
      for (const deadline = performance.now() + LAST_READ_MS; performance.now() < deadline; ) {
        const batch = this.reader.read();
        if (!batch) break;
        this.summarizer.add(batch);
      }
    } finally {
      beat.stop();
      this.reader.close();
      this.wake();
    }
  }

  private async nextInTurn(): Promise<IteratorResult<Summary>> {
    if (!this.isDue && !this.reader.isClosed) await new Promise<void>((resolve) => (this.wake = resolve));
    this.isDue = false;
    const isLast = this.reader.isClosed;
    if (isLast && !this.hasEnded)
      await this.reading.catch((error) => this.return().then(() => Promise.reject(error)));
    if (this.hasEnded) return DONE;
    this.hasEnded = isLast;
    return { done: false, value: this.summarize(isLast) };
  }

  private summarize(isLast: boolean): Summary {
    const { summarizer, before } = this;
    const time = new Date().toISOString();
    const { unseen } = summarizer;
    this.before = { at: performance.now(), unseen };
    const flows: FlowSummary[] = [];
    const keep = (row: FlowRow): void => void flows.push(row.toSummary());
    if (isLast) summarizer.finish(keep);
    else summarizer.endInterval(keep);
    const since = (key: keyof UnseenEvents): number => unseen[key] - before.unseen[key];
    return {
      time,
      seconds: Math.round(this.before.at - before.at) / 1000,
      flows: flows.sort((a, b) => b.packets - a.packets),
      unseen: {
        lost: since('lost'),
        rateLimited: since('rateLimited'),
        missed: since('missed'),
        leftOut: since('leftOut'),
      },
    };
  }
}
