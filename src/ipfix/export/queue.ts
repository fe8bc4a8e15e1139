import type { Parcel } from './parcel';

/** About what a parcel takes besides its records, so that many small ones also reach the limit. */
const PARCEL_OVERHEAD = 1024;
const RUN_OVERHEAD = 80;

function costOf({ block }: Parcel): number {
  return PARCEL_OVERHEAD + block.bytes.length + RUN_OVERHEAD * block.runs.length;
}

/** What waits for one destination, oldest first. */
export class ParcelQueue {
  private readonly parcels: Parcel[] = [];
  private bytes = 0;

  constructor(private readonly limitBytes: number) {}

  get isEmpty(): boolean {
    return this.parcels.length === 0;
  }

  get isOverLimit(): boolean {
    return this.bytes > this.limitBytes;
  }

  get isHalfFull(): boolean {
    return this.bytes > this.limitBytes / 2;
  }

  push(parcel: Parcel): void {
    this.parcels.push(parcel);
    this.bytes += costOf(parcel);
  }

  shift(): Parcel {
    const parcel = this.parcels.shift() as Parcel;
    this.bytes -= costOf(parcel);
    return parcel;
  }
}
