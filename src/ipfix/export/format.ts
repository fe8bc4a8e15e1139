import type { EventBatch } from '../../protocol/batch';
import type { Identity } from '../identity';
import type { SuspensionList } from '../suspension-list';
import type { RecordBlock } from './block';

export interface NodeCounts {
  nodeId: number | null;
  emitted: number;
  lost: number;
  rateLimited: number;
  suspensions?: SuspensionList;
  identity?: Identity;
}

/** What an options record tells a collector. */
export interface Statistics extends NodeCounts {
  observationDomain: number;
  sent: number;
  notSent: number;
}

/** What a session sends besides the records in its queue. */
export interface SessionFormat {
  /** Whether every message carries its template. */
  readonly repeatsTemplates: boolean;
  /** Adds the records that describe the format's elements: as a session starts, and when templates are repeated. */
  describe?(block: RecordBlock, isRepeat?: boolean): void;
  report?(statistics: Statistics, block: RecordBlock): void;
}

/** One way to spell events as IPFIX records. */
export interface Format extends SessionFormat {
  /** Adds the records of one event to a block that is not full. False if the format cannot express it. */
  encode(batch: EventBatch, index: number, block: RecordBlock): boolean;
}
