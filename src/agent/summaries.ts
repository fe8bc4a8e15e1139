import type { DeliveryHooks } from '../ipfix/export/destination-set';
import { SummaryExporter } from '../ipfix/export/summary-exporter';
import type { DestinationStatus } from '../ipfix/export/target';
import type { EventReader } from '../node/events/reader';
import { startBeat } from '../node/summary/beat';
import { Summarizer } from '../node/summary/summarizer';
import { TABLE_LIMITS } from '../node/summary/table';
import type { EventBatch } from '../protocol/batch';
import type { AgentStatus, Say } from './options';
import type { Plan } from './plan';

/** Paced as if they arose over this time, the last records have gone before the destinations close. */
const LAST_SPAN_MILLISECONDS = 6000;

/** The agent's summaries: a table while any collector wants them, and its records at the end of each interval. */
export class Summaries {
  private readonly exporter: SummaryExporter;
  private summarizer?: Summarizer;
  private beat?: ReturnType<typeof startBeat>;
  private seconds = 0;
  private leftOut = 0;
  private wasFull = false;

  constructor(
    hooks: DeliveryHooks,
    private readonly say: Say,
  ) {
    this.exporter = new SummaryExporter(hooks);
  }

  get isOn(): boolean {
    return this.summarizer !== undefined;
  }

  get destinations(): DestinationStatus[] {
    return this.exporter.destinations;
  }

  get status(): AgentStatus['summaries'] {
    return this.summarizer && { flows: this.summarizer.size, leftOut: this.summarizer.unseen.leftOut };
  }

  /** The table and its counts outlast any change that leaves a collector. */
  configure(settings: Plan['settings'], observationDomain: number, reader: EventReader): void {
    const { summaries: collectors, summaryInterval: seconds } = settings;
    if (collectors.length === 0) this.stop();
    this.exporter.configure({ ...settings, collectors, record: undefined }, observationDomain);
    if (collectors.length === 0 || (this.summarizer && seconds === this.seconds)) return;
    const summarizer = this.summarizer ?? new Summarizer(reader);
    this.summarizer = summarizer;
    this.seconds = seconds;
    this.beat?.stop();
    this.beat = startBeat(seconds, () => this.endInterval(summarizer));
  }

  add(batch: EventBatch): void {
    this.summarizer?.add(batch);
  }

  close(): Promise<void> {
    this.stop();
    return this.exporter.close();
  }

  private endInterval(summarizer: Summarizer): void {
    this.exporter.send((visit) => summarizer.endInterval(visit), (this.seconds * 1000) / summarizer.size);
    const { leftOut } = summarizer.unseen;
    const isFull = leftOut > this.leftOut;
    if (isFull && !this.wasFull) {
      this.say(
        'warning',
        `the summaries leave out the flows past ${TABLE_LIMITS.flows}; shorten --summary-interval, or mark fewer flows`,
      );
    }
    this.leftOut = leftOut;
    this.wasFull = isFull;
  }

  private stop(): void {
    const { summarizer } = this;
    this.beat?.stop();
    this.summarizer = undefined;
    this.leftOut = 0;
    if (summarizer)
      this.exporter.send((visit) => summarizer.finish(visit), LAST_SPAN_MILLISECONDS / summarizer.size);
  }
}
