import type { Descriptors } from '../kernel/addon';
import { readDocument, readGeneration } from '../state/document';
import { countEvents } from './ledger';

const INTERVAL_MS = 50;
/** An event that went unseen may have overtaken those before it by this much. */
const OVERTAKING_MS = 10;
/** Events that are counted, but still being written. The smallest ring holds more. */
const IN_FLIGHT = 128;

/** The rings that a reader has open. */
export interface AuditedSource {
  maps: Descriptors;
  /** Events that it has read, skipped or knows that it missed. Absent for a consumer, which is never overtaken. */
  passed?: number;
}

type Sample = ReturnType<typeof countEvents> & { time: number; generation: number; scope: string };

/** The interfaces and namespaces in which the node sees packets. */
function scopeOf(maps: Descriptors): string {
  const document = readDocument(maps);
  return JSON.stringify([
    document?.bindings,
    document?.config.interfaces,
    document?.config.namespaces.map(({ id }) => id),
  ]);
}

function sampleOf({ maps }: AuditedSource, before: Sample | undefined): Sample {
  const time = Date.now();
  const generation = readGeneration(maps);
  const scope = generation === before?.generation ? before.scope : scopeOf(maps);
  return { time, generation, scope, ...countEvents(maps) };
}

/**
 * Tells up to when a reader has read every event, and when it last failed to see one. It reads the node's counters
 * just before a read, and if that read empties the rings, they account for all that happened until then.
 */
export class Audit {
  readonly unseen = { lost: 0, rateLimited: 0, missed: 0 };
  /** Like the next, in milliseconds since 1970. */
  readUntil = 0;
  /** The events that waited before the start may be what a full ring left. */
  blindAt = Date.now();
  private source: AuditedSource | undefined;
  private latest: Sample | undefined;
  private isSampled = false;
  /** The last sample was followed by a full batch, and so proved nothing. */
  private isOwed = false;
  private hasNews = false;
  private dueAt = 0;
  /** Missed events that the rings have not yet told of, as they do only with their next event. */
  private presumed = 0;

  /** `onProgress` is called when the batch that moved `readUntil` has been dealt with. */
  constructor(private readonly onProgress: () => void) {}

  /** Of the configuration that it has last seen. */
  get generation(): number {
    return this.latest?.generation ?? 0;
  }

  beforeRead(source: AuditedSource | undefined): void {
    if (this.hasNews) this.onProgress();
    this.hasNews = false;
    if (source !== this.source) this.follow(source);
    this.isSampled = performance.now() >= this.dueAt;
    if (!this.isSampled) return;
    this.dueAt = performance.now() + INTERVAL_MS;
    if (source) this.compare(sampleOf(source, this.latest));
  }

  afterRead(missed: number, isEmptied: boolean): void {
    const news = Math.max(0, missed - this.presumed);
    this.presumed -= missed - news;
    this.miss(news);
    if (this.isSampled) this.isOwed = !isEmptied;
    if (this.isOwed && isEmptied) this.dueAt = 0;
    if (!this.isSampled || !isEmptied) return;
    const { latest, source } = this;
    const unread =
      latest && source?.passed !== undefined ? latest.emitted - source.passed - this.presumed : 0;
    if (unread > IN_FLIGHT) {
      this.presumed += unread;
      this.miss(unread);
    }
    this.readUntil = latest?.time ?? Date.now();
    this.hasNews = true;
  }

  /** The node was reset, or set up. */
  private follow(source: AuditedSource | undefined): void {
    this.blindAt = Date.now();
    this.source = source;
    this.latest = undefined;
    this.presumed = 0;
    this.dueAt = 0;
  }

  private compare(sample: Sample): void {
    const before = this.latest ?? sample;
    const now = Date.now();
    this.latest = sample;
    this.unseen.lost += sample.lost - before.lost;
    this.unseen.rateLimited += sample.rateLimited - before.rateLimited;
    // The clock may have been set back.
    this.blindAt = Math.min(this.blindAt, now + OVERTAKING_MS);
    // Before a change, packets may have passed an interface that was not attached, or in an unknown namespace.
    if (sample.scope !== before.scope) this.blindAt = Math.max(this.blindAt, now);
    if (sample.lost > before.lost || sample.rateLimited > before.rateLimited)
      this.blindAt = now + OVERTAKING_MS;
  }

  private miss(events: number): void {
    if (events === 0) return;
    this.unseen.missed += events;
    this.blindAt = Date.now() + OVERTAKING_MS;
  }
}
