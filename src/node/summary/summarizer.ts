import type { EventBatch } from '../../protocol/batch';
import type { UnseenEvents } from '../../protocol/summary';
import { Audit } from '../events/audit';
import type { EventReader } from '../events/reader';
import type { FlowRow } from './row';
import type { Selection } from './selection';
import { SummaryTable } from './table';

/** A table on a live reader, with the clock and with what that reader did not see. */
export class Summarizer {
  private readonly table: SummaryTable;
  private readonly audit = new Audit(() => this.judge());

  /** The caller goes on reading, and must `add` each batch before it reads the next. */
  constructor(
    private readonly reader: EventReader,
    selection?: Selection,
  ) {
    this.table = new SummaryTable(selection);
    reader.audit = this.audit;
  }

  /** The flows in the table. */
  get size(): number {
    return this.table.size;
  }

  /** Since the start. */
  get unseen(): UnseenEvents {
    return { ...this.audit.unseen, leftOut: this.table.leftOut };
  }

  add(batch: EventBatch): void {
    this.table.add(batch);
  }

  endInterval(visit: (row: FlowRow) => void): void {
    this.judge();
    this.table.endInterval(Date.now(), visit);
  }

  /** Ends the last interval. */
  finish(visit: (row: FlowRow) => void): void {
    this.reader.audit = undefined;
    this.judge();
    this.table.giveUp();
    this.table.endInterval(Date.now(), visit);
  }

  private judge(): void {
    this.table.judge(this.audit.readUntil, this.audit.blindAt, Date.now());
  }
}
