import type { EventBatch } from '../../protocol/batch';
import { type DeliveryHooks, type DeliverySettings, DestinationSet } from './destination-set';
import type { Format, NodeCounts } from './format';
import { Packer } from './packer';
import { StandardFormat } from './standard-format';
import type { DestinationStatus } from './target';
import { UliegeFormat } from './uliege-format';

export interface ExportSettings extends DeliverySettings {
  format: 'ioamctl' | 'uliege';
  enterpriseNumber: number;
}

export interface ExporterHooks extends DeliveryHooks {
  /** Every event that was pushed is settled exactly once. */
  settle(exported: number, dropped: number): void;
}

function formatOf({ format, enterpriseNumber }: ExportSettings): Format {
  return format === 'uliege' ? new UliegeFormat() : new StandardFormat(enterpriseNumber);
}

/** Sends events to a set of collectors and a file, which can change while it runs. */
export class Exporter {
  private readonly packer: Packer;
  private readonly set: DestinationSet;
  private present?: { format: Format; settings: ExportSettings };

  constructor(hooks: ExporterHooks) {
    this.packer = new Packer(hooks.settle);
    this.set = new DestinationSet(hooks);
  }

  get destinations(): DestinationStatus[] {
    return this.set.active.map(({ status }) => status);
  }

  get hasDestinations(): boolean {
    return this.set.active.length > 0;
  }

  configure(settings: ExportSettings, observationDomain: number): void {
    const { present } = this;
    const keepsFormat =
      settings.format === present?.settings.format &&
      settings.enterpriseNumber === present.settings.enterpriseNumber;
    const format = keepsFormat ? present.format : formatOf(settings);
    // What was encoded for the old destinations must be in their queues before they hand over.
    this.packer.flush();
    this.set.configure(settings, format, observationDomain);
    this.packer.redirect(format, this.set.active);
    this.present = { format, settings };
  }

  push(batch: EventBatch): void {
    this.packer.push(batch);
  }

  get isMoving(): boolean {
    return this.set.active.some((destination) => destination.isMoving);
  }

  /** Whether more events are better left in the ring for now: every destination that takes any is behind. */
  get isBehind(): boolean {
    return (
      this.isMoving && this.set.active.every((destination) => destination.isBehind || !destination.isMoving)
    );
  }

  /** Passes the node's counts on to the collectors. */
  report(counts: NodeCounts): void {
    this.set.report(counts);
  }

  /** Every event is settled when it resolves. */
  async close(): Promise<void> {
    this.packer.flush();
    await this.set.close();
  }
}
