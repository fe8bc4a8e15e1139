import { EventBatch, type RecordContext } from '../../protocol/batch';
import { IoamError } from '../../protocol/error';
import { DEFAULT_TAI_OFFSET } from '../../protocol/timestamp';
import { addon, asIoamError, closeAll, type Descriptor, type RingReader, unless } from '../kernel/addon';
import { lock } from '../state/bpffs';
import { readDocument } from '../state/document';
import { ringsOf, type Store } from '../state/store';
import type { Audit, AuditedSource } from './audit';
import { dropReason } from './drop-reasons';
import { closeLedger, emittedByCpu, type Ledger, writeLedger } from './ledger';

/** Bounds the time that one batch keeps the event loop busy. */
const BATCH_EVENTS = 2048;
const BATCH_BYTES = BATCH_EVENTS * 128;

/** The datapath wakes nobody. A reader reads every millisecond, and ever less often while nothing comes. */
const LONGEST_PAUSE_MS = 1000;
/** Slow enough that an audit soon knows of the quiet after the last event. */
const PAUSE_GROWTH_MS = 16;
/** During a longer pause the addon looks at the rings this often, and ends it at the first event or at a reset. */
const WATCH_INTERVAL_MS = 15;
const CHECK_INTERVAL_MS = 100;

/** Other readers hold the consumer's lock too, for microseconds. */
const LOCK_WAIT_MS = 500;

interface Source extends AuditedSource {
  identity: number | undefined;
  rings: RingReader;
  consumerLock: Descriptor;
  /** Set once this reader holds the lock. */
  ledger?: Ledger;
}

function mayBeFull({ length, offsets }: EventBatch): boolean {
  return length === BATCH_EVENTS || offsets[length - 1] > BATCH_BYTES / 2;
}

/**
 * Reads a node's events. The one consumer takes them out of the rings, starting with those that waited.
 * Any number of other readers look on from the moment they start, and take nothing from it.
 */
export class EventReader {
  /** Told of every read. */
  audit: Audit | undefined;
  private readonly bytes = Buffer.allocUnsafeSlow(BATCH_BYTES);
  private readonly offsets = new Uint32Array(BATCH_EVENTS);
  private readonly context: RecordContext = { taiOffset: DEFAULT_TAI_OFFSET, dropReason };
  private kernelTaiOffset = 0;
  private source: Source | undefined;
  private checkedAt = 0;
  private unsettled = 0;
  /** Read from rings that a reset has removed since, and so no business of the present ledger. */
  private orphaned = 0;
  private closed = false;
  private wake = (): void => {};

  constructor(
    private readonly store: Store,
    private readonly consumes: boolean,
    private readonly onClose: () => void,
  ) {
    this.check();
    if (consumes || !this.source) return;
    const emitted = emittedByCpu(this.source.maps);
    this.source.rings.skipToEnd(emitted.map((count) => count >>> 0));
    this.source.passed = emitted.reduce((sum, count) => sum + count);
    this.makeRoom(this.source);
  }

  get isClosed(): boolean {
    return this.closed;
  }

  /** For a consumer: resolves once it is the only one. */
  async claim(): Promise<void> {
    if (!this.source || (await lock(this.source.consumerLock, LOCK_WAIT_MS))) return;
    throw new IoamError(
      'IN_USE',
      "an agent or another program already consumes this node's events; stop it first, or look on with monitor",
    );
  }

  /** One bounded batch, or `undefined` if there is no event. It overwrites the batch before. */
  read(): EventBatch | undefined {
    if (this.closed) return undefined;
    this.audit?.beforeRead(this.source);
    const batch = this.source && this.readFrom(this.source);
    this.audit?.afterRead(batch?.missed ?? 0, !batch || !mayBeFull(batch));
    if (performance.now() - this.checkedAt > CHECK_INTERVAL_MS) this.check();
    return batch;
  }

  /** Batches until the signal aborts or the reader is closed, with a turn of the event loop after each. */
  async *batches(signal?: AbortSignal): AsyncGenerator<EventBatch, void> {
    const wake = (): void => this.wake();
    signal?.addEventListener('abort', wake);
    try {
      for (let pause = 1; !this.closed && !signal?.aborted; ) {
        const batch = this.read();
        if (batch) yield batch;
        pause = batch ? 1 : Math.min(2 * pause, pause + PAUSE_GROWTH_MS, LONGEST_PAUSE_MS);
        const busy =
          batch && (batch.length > BATCH_EVENTS / 8 || batch.offsets[batch.length - 1] > BATCH_BYTES / 8);
        await (busy ? new Promise((resolve) => setImmediate(resolve)) : this.rest(pause));
      }
    } finally {
      signal?.removeEventListener('abort', wake);
    }
  }

  /** For a consumer: records what became of events that it read. The others count as dropped once it ends. */
  settle(exported: number, dropped: number): void {
    const skipped = Math.min(this.orphaned, exported + dropped);
    const skippedExports = Math.min(skipped, exported);
    this.orphaned -= skipped;
    this.unsettled -= exported + dropped - skipped;
    if (!this.source?.ledger) return;
    this.source.ledger.exported += exported - skippedExports;
    this.source.ledger.dropped += dropped - (skipped - skippedExports);
    writeLedger(this.source.maps, this.source.ledger);
  }

  close(): void {
    this.closed = true;
    this.wake();
    this.closeSource();
    this.onClose();
  }

  /** Ends early at an event, or at `wake`. With no rings to watch it is short, since they may appear. */
  private rest(milliseconds: number): Promise<void> {
    const source = milliseconds > WATCH_INTERVAL_MS ? this.source : undefined;
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        source?.rings.unwatch();
        resolve();
      };
      const timer = setTimeout(wake, source ? milliseconds : Math.min(milliseconds, WATCH_INTERVAL_MS));
      // An audit distrusts all that came before it learnt of a change, so it must learn at once.
      const generation = this.audit && source?.maps.generation;
      source?.rings.watch(WATCH_INTERVAL_MS, wake, source.consumerLock, generation, this.audit?.generation);
      this.wake = wake;
    });
  }

  private readFrom(source: Source): EventBatch | undefined {
    if (this.consumes && !source.ledger) {
      if (!source.consumerLock.tryLock('exclusive')) return undefined;
      // Another reader may have made room since these rings were opened.
      source.rings.close();
      source.rings = new (addon().RingReader)(ringsOf(source.maps));
      source.ledger = closeLedger(source.maps, source.rings);
      writeLedger(source.maps, source.ledger);
    }
    const count = source.rings.read(this.bytes, this.offsets, this.kernelTaiOffset);
    if (count === 0) return undefined;
    if (this.consumes) source.rings.release();
    else this.makeRoom(source);
    this.unsettled += count;
    const missed = source.rings.takeMissed();
    if (source.passed !== undefined) source.passed += count + missed;
    return new EventBatch(this.bytes, this.offsets.subarray(0, count), this.context, missed);
  }

  /** With no consumer the rings would fill and stay full, so onlookers give up the oldest events for the newest. */
  private makeRoom({ rings, consumerLock }: Source): void {
    if (!rings.isCrowded() || !consumerLock.tryLock('exclusive')) return;
    rings.makeRoom();
    consumerLock.unlock();
  }

  /** Follows the clock's offset, and the node through a reset or its first setting up. */
  private check(): void {
    this.checkedAt = performance.now();
    try {
      this.kernelTaiOffset = addon().clock().taiOffset;
      this.context.taiOffset = this.kernelTaiOffset || DEFAULT_TAI_OFFSET;
      const identity = this.store.identity();
      if (identity === this.source?.identity) return;
      this.closeSource();
      this.openSource(identity);
    } catch (error) {
      throw asIoamError(error, "read the node's events");
    }
  }

  private openSource(identity: number | undefined): void {
    const maps = this.store.openMaps();
    if (!maps) return;
    try {
      // Refuses the records of a newer release.
      readDocument(maps);
      const consumerLock = unless(['ENOENT'], () => addon().open(`${this.store.directory}/consumer`));
      if (!consumerLock) return;
      const rings = new (addon().RingReader)(ringsOf(maps));
      this.source = { identity, maps, consumerLock, rings, passed: this.consumes ? undefined : 0 };
    } finally {
      if (!this.source) closeAll(maps);
    }
  }

  private closeSource(): void {
    this.source?.rings.close();
    this.source?.consumerLock.close();
    closeAll(this.source?.maps ?? {});
    this.source = undefined;
    this.orphaned += this.unsettled;
    this.unsettled = 0;
  }
}
