import type { EventBatch } from '../../protocol/batch';
import type { RecordBlock } from './block';
import { BlockPool } from './block-pool';
import type { Destination } from './destination';
import type { Format } from './format';
import { Parcel, type ParcelOwner } from './parcel';

/** How long a record waits for others to share its message. */
const LINGER_MILLISECONDS = 100;

/** Encodes events into blocks, and hands each to every destination when it is full or has waited enough. */
export class Packer implements ParcelOwner {
  private readonly blocks = new BlockPool();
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
    const { format, blocks } = this;
    let encoded = 0;
    if (format && this.destinations.length > 0 && batch.length > 0) {
      for (let index = 0; index < batch.length; index++) {
        if (!format.encode(batch, index, blocks.open)) continue;
        encoded++;
        blocks.open.events++;
        if (!blocks.open.isFull) continue;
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
    if (this.blocks.open.events > 0) this.seal();
  }

  recycle(block: RecordBlock): void {
    this.blocks.recycle(block);
  }

  private noteTime(batch: EventBatch, index: number): void {
    this.newestTime = Math.max(this.newestTime, batch.seconds(index) * 1000 + batch.nanoseconds(index) / 1e6);
  }

  private seal(): void {
    const sealed = this.blocks.seal();
    const parcel = new Parcel(sealed, this.newestTime - this.sealedTime, this.destinations.length, this);
    this.sealedTime = this.newestTime;
    for (const destination of this.destinations) destination.offer(parcel);
  }
}
