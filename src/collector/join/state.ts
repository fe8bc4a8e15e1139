import { isLeaving } from '../diagnose/causes';
import type { Verdict } from '../diagnose/verdicts';
import type { Notebook } from '../model/lessons';
import { Network, type SavedNetwork } from '../model/network';
import { Suspensions } from '../model/suspensions';
import { reasonCode } from '../receive/rows';
import { FlowTable, type SavedFlows } from './flows';
import { EVENT } from './layouts';
import { Paths } from './paths';
import { Pending, type SavedPending } from './pending';
import { RecentJourneys, type SavedJourneys } from './recent';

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
  /** Packets whose outcome a late event changed. The counts above stay as they were. */
  revised: number;
  /** Events that arrived twice. */
  repeatedEvents: number;
  /** Events without a sequence number, and those of a tunnel around IPv4 whose packet was not found. */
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
  pending: SavedPending;
  overdue?: SavedPending;
  verdicts?: Map<number, Verdict>;
  network: SavedNetwork;
  delivered: SavedJourneys;
  troubled: SavedJourneys;
}

/** All that the joiner knows. */
export class JoinState {
  /** In milliseconds since 1970. It never goes back. */
  now: number;
  readonly settleMs: number;
  readonly counts: JoinCounts;
  readonly reasons: string[] = [];
  /** By reason code. */
  readonly leaving: boolean[] = [];
  readonly flows: FlowTable;
  readonly paths: Paths;
  readonly pending: Pending;
  /** Packets whose events leave their fate open, and which get more time. */
  readonly overdue: Pending;
  readonly verdicts: Map<number, Verdict>;
  readonly network: Network;
  /** With NATS: where to note what the other partitions should learn. */
  notebook: Notebook | undefined = undefined;
  readonly suspensions = new Suspensions();
  /** Kept apart, so that a rare loss is not pushed out by the packets that arrive. */
  readonly delivered: RecentJourneys;
  readonly troubled: RecentJourneys;

  constructor({ settleMs, maxFlows, maxPendingEvents }: JoinLimits, saved?: SavedState) {
    this.settleMs = settleMs;
    this.now = saved?.now ?? 0;
    this.counts = saved?.counts ?? {
      packets: 0,
      lost: 0,
      uncertain: 0,
      missingEvents: 0,
      lateEvents: 0,
      revised: 0,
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
    this.paths = new Paths(this.flows);
    this.pending = new Pending(maxPendingEvents, saved?.pending);
    this.overdue = new Pending(maxPendingEvents, saved?.overdue);
    this.verdicts = saved?.verdicts ?? new Map();
    this.network = new Network(saved?.network);
    this.delivered = new RecentJourneys(saved?.delivered);
    this.troubled = new RecentJourneys(saved?.troubled);
  }

  reasonCode(reason: string): number {
    const code = reasonCode(this.reasons, reason);
    this.leaving[code] ??= isLeaving(this.reasons[code]);
    return code;
  }

  /** How long an event has waited, in milliseconds. */
  ageOf(ring: Pending, position: number): number {
    return (this.now - ring.events.int(ring.at(position), EVENT.arrival)) >>> 0;
  }

  /** Shares memory with the state: serialise it before anything else happens. */
  save(): SavedState {
    return {
      now: this.now,
      counts: this.counts,
      reasons: this.reasons,
      flows: this.flows.save(),
      pending: this.pending.save(),
      overdue: this.overdue.save(),
      verdicts: this.verdicts,
      network: this.network.save(),
      delivered: this.delivered.save(),
      troubled: this.troubled.save(),
    };
  }
}
