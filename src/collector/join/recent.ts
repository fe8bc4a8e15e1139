import type { Journey } from './journey';
import { INT, layout, NUMBER, Records } from './slab';

const KEPT_JOURNEYS = 8192;
/** In one step of a flow's history, so that a busy flow does not push out the journeys of all others. */
export const KEPT_PER_STEP = 512;
const KEPT_VISITS = 8 * KEPT_JOURNEYS;

/** The position of each is its code. */
export const OUTCOMES = ['delivered', 'dropped', 'lost', 'uncertain'] as const;
export const OUTCOME = { delivered: 0, dropped: 1, lost: 2, uncertain: 3 } as const;

export const JOURNEY = layout({
  flow: INT,
  sequence: INT,
  segments: INT,
  outcome: INT,
  length: INT,
  /** How many visits were kept before its first. */
  firstVisit: NUMBER,
  arrival: NUMBER,
  /** How many packets had settled with it, which orders journeys that arrived in one millisecond. */
  number: NUMBER,
});

export const VISIT = layout({
  node: INT,
  hopLimit: INT,
  role: INT,
  ingress: INT,
  egress: INT,
  passed: INT,
  dropped: INT,
  reason: INT,
  /** Of TIMING, for the way since the last visit with a time. */
  timing: INT,
  /** Both as in ROW. */
  queueDepth: INT,
  transitDelay: INT,
  /** In nanoseconds from any start, with the clocks' differences taken out. NaN if not known. */
  time: NUMBER,
});

export interface SavedJourneys {
  journeys: Int32Array;
  visits: Int32Array;
  count: number;
  visitCount: number;
}

/** The journeys that settled last, in a ring. */
export class RecentJourneys {
  readonly journeys = new Records(KEPT_JOURNEYS * JOURNEY.words);
  readonly visits = new Records(KEPT_VISITS * VISIT.words);
  private count: number;
  private visitCount: number;

  constructor(saved?: SavedJourneys) {
    this.journeys.ints.set(saved?.journeys ?? []);
    this.visits.ints.set(saved?.visits ?? []);
    this.count = saved?.count ?? 0;
    this.visitCount = saved?.visitCount ?? 0;
  }

  /** Returns the record, for the caller to say whose journey it is. */
  add(journey: Journey, outcome: number): number {
    const { journeys, visits } = this;
    const record = (this.count++ & (KEPT_JOURNEYS - 1)) * JOURNEY.words;
    journeys.setInt(record, JOURNEY.segments, journey.segments);
    journeys.setInt(record, JOURNEY.outcome, outcome);
    journeys.setInt(record, JOURNEY.length, journey.length);
    journeys.setNumber(record, JOURNEY.firstVisit, this.visitCount);
    for (let index = 0; index < journey.length; index++) {
      const visit = journey.visits[index];
      const at = this.visitAt(this.visitCount++);
      visits.setInt(at, VISIT.node, visit.id);
      visits.setInt(at, VISIT.hopLimit, visit.hopLimit);
      visits.setInt(at, VISIT.role, visit.role);
      visits.setInt(at, VISIT.ingress, visit.ingress);
      visits.setInt(at, VISIT.egress, visit.egress);
      visits.setInt(at, VISIT.passed, visit.passed);
      visits.setInt(at, VISIT.dropped, visit.dropped);
      visits.setInt(at, VISIT.reason, visit.reason);
      visits.setInt(at, VISIT.timing, visit.timing);
      visits.setInt(at, VISIT.queueDepth, visit.queueDepth);
      visits.setInt(at, VISIT.transitDelay, visit.transitDelay);
      visits.setNumber(at, VISIT.time, visit.elapsed);
    }
    return record;
  }

  visitAt(number: number): number {
    return (number & (KEPT_VISITS - 1)) * VISIT.words;
  }

  /** The records that are still whole, newest first. */
  *[Symbol.iterator](): Iterator<number> {
    for (let number = this.count - 1; number >= Math.max(0, this.count - KEPT_JOURNEYS); number--) {
      const record = (number % KEPT_JOURNEYS) * JOURNEY.words;
      if (this.journeys.number(record, JOURNEY.firstVisit) < this.visitCount - KEPT_VISITS) return;
      yield record;
    }
  }

  save(): SavedJourneys {
    const { count, visitCount } = this;
    const journeys = this.journeys.ints.subarray(0, count * JOURNEY.words);
    return { journeys, visits: this.visits.ints.subarray(0, visitCount * VISIT.words), count, visitCount };
  }
}
