import type { RecordBlock } from './block';

export interface ParcelOwner {
  settle(exported: number, dropped: number): void;
  recycle(block: RecordBlock): void;
}

/** A finished block on its way to every destination. Its events are exported once any of them has it. */
export class Parcel {
  readonly events: number;
  private exported = false;

  constructor(
    readonly block: RecordBlock,
    /** The milliseconds by which its events moved time on. */
    readonly span: number,
    private holders: number,
    private readonly owner: ParcelOwner,
  ) {
    this.events = block.events;
  }

  /** Each destination calls it once. */
  release(sent: boolean): void {
    if (sent && !this.exported) {
      this.exported = true;
      this.owner.settle(this.events, 0);
    }
    if (--this.holders > 0) return;
    if (!this.exported) this.owner.settle(0, this.events);
    this.owner.recycle(this.block);
  }
}
