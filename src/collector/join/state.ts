import { reasonCode } from '../rows';
import { FlowTable, type SavedFlows } from './flows';
import { Network, type SavedNetwork } from './network';
import { Paths } from './paths';
import { Pending, type SavedPending } from './pending';
import { RecentJourneys, type SavedJourneys } from './recent';
import { Suspensions } from './suspensions';

/** Drops in the egress queue or the driver, which come after the node has reported the packet. */
const LEAVING = /^(?:QDISC_|FQ_|CAKE_|DUALPI2_|TC_EGRESS$|DEV_READY$|FULL_RING$|CPU_BACKLOG$)/;

export interface JoinLimits {
  /** How long a packet's events are waited for, from the first. */
  settleMs: number;
  maxFlows: number;
  maxPendingEvents: number;
}

export interface JoinCounts {
  /** Packets whose outcome is settled. */
  packets: number;
  lost: number;
  uncertain: number;
  missingEvents: number;
  /** Events that came after their packet had settled. */
  lateEvents: number;
  /** Events that arrived twice. */
  repeatedEvents: number;
  /** Events without a sequence number. */
  unjoinedEvents: number;
  /** Events that found no room: too many nodes, live flows, or events for one packet. */
  refusedEvents: number;
  /** Packets that were settled before their time, because too many events were waiting. */
  settledEarly: number;
  flowsEvicted: number;
  /** Times that a path, hop, link or drop reason found no room. The flow's totals still count the packet. */
  detailsDropped: number;
  /** With NATS: times that batches were missing from the stream, or could not be read. */
  batchGaps: number;
}

export interface SavedState {
  now: number;
  counts: JoinCounts;
  reasons: string[];
  flows: SavedFlows;
  hints: Int32Array;
  pending: SavedPending;
  network: SavedNetwork;
  delivered: SavedJourneys;
  troubled: SavedJourneys;
}

/** All that the joiner knows. */
export class JoinState {
  /** In milliseconds since 1970. It never goes back. */
  now: number;
  readonly counts: JoinCounts;
  readonly reasons: string[] = [];
  /** By reason code. */
  readonly leaving: boolean[] = [];
  readonly flows: FlowTable;
  readonly paths: Paths;
  readonly pending: Pending;
  readonly network: Network;
  readonly suspensions = new Suspensions();
  /** Kept apart, so that a rare loss is not pushed out by the packets that arrive. */
  readonly delivered: RecentJourneys;
  readonly troubled: RecentJourneys;

  constructor({ maxFlows, maxPendingEvents }: JoinLimits, saved?: SavedState) {
    this.now = saved?.now ?? 0;
    this.counts = saved?.counts ?? {
      packets: 0,
      lost: 0,
      uncertain: 0,
      missingEvents: 0,
      lateEvents: 0,
      repeatedEvents: 0,
      unjoinedEvents: 0,
      refusedEvents: 0,
      settledEarly: 0,
      flowsEvicted: 0,
      detailsDropped: 0,
      batchGaps: 0,
    };
    for (const reason of saved?.reasons ?? []) this.reasonCode(reason);
    this.flows = new FlowTable(maxFlows, saved?.flows);
    this.paths = new Paths(this.flows, saved?.hints.slice());
    this.pending = new Pending(maxPendingEvents, saved?.pending);
    this.network = new Network(saved?.network);
    this.delivered = new RecentJourneys(saved?.delivered);
    this.troubled = new RecentJourneys(saved?.troubled);
  }

  reasonCode(reason: string): number {
    const code = reasonCode(this.reasons, reason);
    this.leaving[code] ??= LEAVING.test(this.reasons[code]);
    return code;
  }

  /** Shares memory with the state: serialise it before anything else happens. */
  save(): SavedState {
    return {
      now: this.now,
      counts: this.counts,
      reasons: this.reasons,
      flows: this.flows.save(),
      hints: this.paths.hints,
      pending: this.pending.save(),
      network: this.network.save(),
      delivered: this.delivered.save(),
      troubled: this.troubled.save(),
    };
  }
}
