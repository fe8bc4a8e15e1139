import type { EventBatch } from '../../protocol/batch';
import { BLOCK_BYTES, RecordBlock } from './block';
import type { Destination } from './destination';
import type { Format } from './format';
import { Parcel, type ParcelOwner } from './parcel';

/** How long a record waits for others to share its message. */
const LINGER_MILLISECONDS = 100;

/** Encodes events into blocks, and hands each to every destination when it is full or has waited enough. */
export class Packer implements ParcelOwner {
  private block = new RecordBlock();
  /** Reused, because the garbage collector would let hundreds of megabytes of them pile up. */
  private readonly spare: RecordBlock[] = [];
  private timer?: NodeJS.Timeout;
  private newestTime = 0;
  private sealedTime = 0;
  private format?: Format;
  private destinations: readonly Destination[] = [];

  constructor(readonly settle: ParcelOwner['settle']) {}

  redirect(format: Format, destinations: readonly Destination[]): void {
    this.flush();
    this.format = format;
    this.destinations = destinations;
  }

  push(batch: EventBatch): void {
    const { format } = this;
    let encoded = 0;
    if (format && this.destinations.length > 0 && batch.length > 0) {
      for (let index = 0; index < batch.length; index++) {
        if (!format.encode(batch, index, this.block)) continue;
        encoded++;
        this.block.events++;
        if (!this.block.isFull) continue;
        this.noteTime(batch, index);
        this.seal();
      }
      this.noteTime(batch, batch.length - 1);
      this.timer ??= setTimeout(() => this.flush(), LINGER_MILLISECONDS);
    }
    if (encoded < batch.length) this.settle(0, batch.length - encoded);
  }

  flush(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    if (this.block.events > 0) this.seal();
  }

  recycle(block: RecordBlock): void {
    if (block.bytes.length < BLOCK_BYTES) return;
    block.clear();
    this.spare.push(block);
  }

  private noteTime(batch: EventBatch, index: number): void {
    this.newestTime = Math.max(this.newestTime, batch.seconds(index) * 1000 + batch.nanoseconds(index) / 1e6);
  }

  private seal(): void {
    let sealed = this.block;
    if (sealed.isFull) this.block = this.spare.pop() ?? new RecordBlock();
    else {
      sealed = sealed.trimmed();
      this.block.clear();
    }
    const parcel = new Parcel(sealed, this.newestTime - this.sealedTime, this.destinations.length, this);
    this.sealedTime = this.newestTime;
    for (const destination of this.destinations) destination.offer(parcel);
  }
}
