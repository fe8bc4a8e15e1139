import { setTimeout as sleep } from 'node:timers/promises';
import type { NameRecord } from '../../ipfix/decode/names';
import type { SuspensionRecord } from '../../ipfix/decode/suspensions';
import type { Lessons } from '../model/lessons';
import { FACT, keyHash, type Reports, ROW, reasonCode } from '../receive/rows';
import type { Link } from './link';
import type { Supervisor } from './supervisor';
import { encodeBatch, NAMES, PARTITIONS, partitionOf } from './wire';

/** With its header a batch stays under the 1 MB that a NATS server allows by default. */
const BATCH_ROWS = 3072;
/** Of suspensions, and of names. */
const BATCH_RECORDS = 256;
const FLUSH_MS = 100;
/** Even an empty batch goes out this often: the stream's timestamps are the joiners' only clock. */
const TICK_MS = 500;
const RETRY_MS = 250;
const MAX_QUEUE_BYTES = 4 << 20;

/** One partition's events on their way to the stream, in order. */
class Outbox {
  /** Events that found the queue full. */
  dropped = 0;
  sending?: Promise<void>;
  private readonly rows = new Int32Array(BATCH_ROWS * ROW.words);
  private end = 0;
  private reasons: string[] = [];
  private readonly news = new Map<number, number>();
  private suspensions?: SuspensionRecord[];
  private names?: NameRecord[];
  private lessons?: Lessons;
  private number = 0;
  private flushedAt = Number.NEGATIVE_INFINITY;
  private readonly queue: { id: string; bytes: Buffer }[] = [];
  private queuedBytes = 0;

  constructor(
    private readonly receiver: string,
    private readonly partition: number,
    private readonly send: (subject: string, bytes: Buffer, id: string) => Promise<void>,
  ) {}

  addRow({ rows, reasons }: Reports, row: number): void {
    for (let word = 0; word < ROW.words; word++) this.rows[this.end + word] = rows[row + word];
    if (rows[row + ROW.facts] & FACT.drop) {
      this.rows[this.end + ROW.reason] = reasonCode(this.reasons, reasons[rows[row + ROW.reason]]);
    }
    this.end += ROW.words;
    if (this.end === this.rows.length) this.flush();
  }

  addNews(exporter: number, news: number): void {
    if (this.news.set(exporter, news | (this.news.get(exporter) ?? 0)).size === BATCH_ROWS) this.flush();
  }

  addSuspension(record: SuspensionRecord): void {
    this.suspensions ??= [];
    if (this.suspensions.push(record) === BATCH_RECORDS) this.flush();
  }

  addName(record: NameRecord): void {
    this.names ??= [];
    if (this.names.push(record) === BATCH_RECORDS) this.flush();
  }

  addLessons(lessons: Lessons): void {
    if (this.lessons) this.flush();
    this.lessons = lessons;
  }

  flush(): void {
    const { receiver, reasons, suspensions, names, lessons } = this;
    const isEmpty = this.end === 0 && this.news.size === 0 && !suspensions && !names && !lessons;
    if (isEmpty && (this.sending || performance.now() - this.flushedAt < TICK_MS)) return;
    // A batch that is dropped still takes its number, which is how the joiner learns of it.
    const number = this.number++;
    const bytes = encodeBatch({
      receiver,
      number,
      reasons,
      news: [...this.news],
      suspensions,
      names,
      lessons,
      rows: this.rows.subarray(0, this.end),
    });
    if (this.queuedBytes + bytes.length > MAX_QUEUE_BYTES) this.dropped += this.end / ROW.words;
    else {
      this.queue.push({ id: `${receiver}.${this.partition}.${number}`, bytes });
      this.queuedBytes += bytes.length;
      this.sending ??= this.sendAll();
    }
    this.flushedAt = performance.now();
    this.end = 0;
    this.reasons = [];
    this.news.clear();
    this.suspensions = this.names = this.lessons = undefined;
  }

  private async sendAll(): Promise<void> {
    for (let next = this.queue.shift(); next; next = this.queue.shift()) {
      await this.send(NAMES.batches(this.partition), next.bytes, next.id);
      this.queuedBytes -= next.bytes.length;
    }
    this.sending = undefined;
  }
}

/** Sends each event to its flow's partition, suspensions to their exporter's, and the rest to all. */
export class Publisher {
  private readonly outboxes: Outbox[];
  private readonly timer = setInterval(() => this.flush(), FLUSH_MS);

  constructor(nats: Supervisor, receiver: string) {
    const send = async (subject: string, bytes: Buffer, msgID: string): Promise<void> => {
      // The stream knows the ID, so a batch whose acknowledgement was lost is not stored twice.
      const publish = ({ jetstream }: Link): Promise<unknown> => jetstream.publish(subject, bytes, { msgID });
      while (!nats.closed && !(await nats.attempt(`writing to ${subject}`, publish))) await sleep(RETRY_MS);
    };
    this.outboxes = PARTITIONS.map((partition) => new Outbox(receiver, partition, send));
  }

  get dropped(): number {
    return this.outboxes.reduce((sum, { dropped }) => sum + dropped, 0);
  }

  add(reports: Reports): void {
    for (let row = 0; row < reports.rows.length; row += ROW.words) {
      this.outboxes[partitionOf(keyHash(reports.rows, row))].addRow(reports, row);
    }
    for (const outbox of this.outboxes) {
      for (const [exporter, news] of reports.news) outbox.addNews(exporter, news);
      for (const record of reports.names ?? []) outbox.addName(record);
      if (reports.lessons) outbox.addLessons(reports.lessons);
    }
    for (const record of reports.suspensions ?? [])
      this.outboxes[partitionOf(record.exporter)].addSuspension(record);
  }

  /** Resolves when the stream has everything. */
  async finish(): Promise<void> {
    clearInterval(this.timer);
    this.flush();
    await Promise.all(this.outboxes.map(({ sending }) => sending));
  }

  private flush(): void {
    for (const outbox of this.outboxes) outbox.flush();
  }
}
