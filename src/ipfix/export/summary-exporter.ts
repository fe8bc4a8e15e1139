import type { SummaryRow } from '../../protocol/summary';
import { DEFAULT_ENTERPRISE_NUMBER } from '../elements';
import { BlockPool } from './block-pool';
import { type DeliveryHooks, type DeliverySettings, DestinationSet } from './destination-set';
import { Parcel, type ParcelOwner } from './parcel';
import { SummaryFormat } from './summary-format';
import type { DestinationStatus } from './target';

/** An interval's records all come at once, so each queue has this much more: those of a full table. */
const INTERVAL_MIB = 40;

function marked(status: DestinationStatus): DestinationStatus {
  return { ...status, summaries: true };
}

/** Sends the summaries of flows to a set of collectors, which can change while it runs. */
export class SummaryExporter {
  private readonly set: DestinationSet;
  private readonly blocks = new BlockPool();
  /** Each destination counts its own records, and the node's ledger is of events. */
  private readonly owner: ParcelOwner = { settle: () => {}, recycle: (block) => this.blocks.recycle(block) };
  private format = new SummaryFormat(DEFAULT_ENTERPRISE_NUMBER);

  constructor({ onAddresses, onState }: DeliveryHooks) {
    this.set = new DestinationSet({ onAddresses, onState: (status) => onState(marked(status)) });
  }

  get destinations(): DestinationStatus[] {
    return this.set.active.map(({ status }) => marked(status));
  }

  configure(settings: DeliverySettings & { enterpriseNumber: number }, observationDomain: number): void {
    const { enterpriseNumber, queueMiB } = settings;
    if (enterpriseNumber !== this.format.enterpriseNumber) this.format = new SummaryFormat(enterpriseNumber);
    this.set.configure({ ...settings, queueMiB: queueMiB + INTERVAL_MIB }, this.format, observationDomain);
  }

  /** Sends the rows that `show` shows. Each arose over `rowMilliseconds`, which sets their pace over UDP. */
  send(show: (visit: (row: SummaryRow) => void) => void, rowMilliseconds: number): void {
    const { blocks, format } = this;
    const seal = (): void => {
      const { active } = this.set;
      const block = blocks.seal();
      const parcel = new Parcel(block, block.events * rowMilliseconds, active.length, this.owner);
      for (const destination of active) destination.offer(parcel);
    };
    show((row) => {
      format.encode(row, blocks.open);
      blocks.open.events++;
      if (blocks.open.isFull) seal();
    });
    if (blocks.open.events > 0) seal();
  }

  close(): Promise<void> {
    return this.set.close();
  }
}
