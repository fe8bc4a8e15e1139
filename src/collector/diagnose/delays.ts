import { addDelay, BUCKETS, bucketOf, clearDelays } from '../join/histogram';
import type { Journey, Visit } from '../join/journey';
import { FLOW, HOP } from '../join/layouts';
import { NONE, type Records } from '../join/slab';
import type { JoinState } from '../join/state';
import { binFor, isCredible } from '../model/clock-pair';
import { correctionAt, FACE_VALUE_NS, TIMING } from '../model/reading';
import { type LinkTraffic, SLOW_NS, TAIL_NS, TALLY } from '../model/traffic';

/** A link's longest delay is forgotten after this. */
export const LONGEST_MEMORY_MS = 5000;

/** Delays above the floor are not mixed with whole ones. */
const differInKind = (a: number, b: number): boolean => ((a ^ b) & TIMING.aboveFloor) !== 0;

function addToRecord(
  records: Records,
  timingAt: number,
  delaysAt: number,
  timing: number,
  delay: number,
): void {
  if (differInKind(records.ints[timingAt], timing)) clearDelays(records, delaysAt);
  records.ints[timingAt] = timing;
  addDelay(records, delaysAt, delay);
}

function addToLink(traffic: LinkTraffic, timing: number, delay: number, now: number): void {
  if (differInKind(traffic.timing, timing)) {
    for (const tally of [traffic.tally, ...traffic.earlier]) tally.fill(0, TALLY.delaySum);
  }
  traffic.timing = timing;
  traffic.tally[TALLY.buckets + bucketOf(delay)]++;
  traffic.tally[TALLY.delaySum] += delay;
  if (delay >= SLOW_NS) traffic.slowAt = now;
  if (delay >= TAIL_NS) traffic.tailAt = now;
  if (delay < traffic.longest && now - traffic.longestAt < LONGEST_MEMORY_MS) return;
  traffic.longest = delay;
  traffic.longestAt = now;
}

/** Enters the time between two visits, corrected for their clocks. `hop` is the flow's record of it, or NONE. */
export function timeHop(
  { flows, network, now }: JoinState,
  flow: number,
  hop: number,
  from: Visit,
  to: Visit,
  arrival: number,
): void {
  const { link } = from;
  if (!link?.traffic || !from.isTimed || !to.isTimed) return;
  const direction = from.id < to.id ? 0 : 1;
  const at = flows.clockTime(flow, direction === 0 ? from.time : to.time);
  const raw = to.time - from.time;
  const { reading, isBlank } = binFor(network, link.clocks, direction, at, raw, arrival);
  const corrected = reading ? raw - correctionAt(reading, direction, at) : Number.NaN;
  if (
    !reading ||
    isBlank ||
    Number.isNaN(corrected) ||
    !isCredible(link.clocks, corrected, (to.arrival - from.arrival) | 0, now)
  ) {
    to.timing = TIMING.skewed;
    return;
  }
  const delay = Math.max(0, Math.round(corrected));
  to.timing = reading.timings[direction];
  to.elapsed = from.elapsed + delay;
  if (hop !== NONE) addToRecord(flows.hops, hop + HOP.timing, hop + HOP.delays, to.timing, delay);
  addToLink(link.traffic, to.timing, delay, now);
}

/** Enters the time from the first visit to the last, and returns it. NaN if it is not known. */
export function timeJourney(
  { flows }: JoinState,
  flow: number,
  { visits, length, first, last }: Journey,
): number {
  const raw = last.time - first.time;
  let timing = 0;
  for (let index = 1; index < length; index++) timing |= visits[index].timing;
  let delay = last.elapsed;
  // A bad clock in the middle says nothing against the two at the ends.
  if (timing & TIMING.aboveFloor && raw >= delay && raw <= delay + FACE_VALUE_NS) [delay, timing] = [raw, 0];
  if (!Number.isNaN(delay)) addToRecord(flows.records, flow + FLOW.timing, flow + FLOW.delays, timing, delay);
  return delay;
}

/** Enters the queue depth and the transit delay, where the trace type asks for them. */
export function takeMeasures(
  { network }: JoinState,
  { node, egress, queueDepth, transitDelay }: Visit,
): void {
  if (!node) return;
  if (transitDelay !== 0) {
    node.transitDelays ??= new Float64Array(BUCKETS);
    node.transitDelays[bucketOf((transitDelay >>> 0) - 1)]++;
  }
  const port = queueDepth === 0 ? undefined : network.ensurePort(node, egress);
  if (!port) return;
  const depth = (queueDepth >>> 0) - 1;
  port.queue ??= { count: 0, sum: 0, max: 0 };
  port.queue.count++;
  port.queue.sum += depth;
  port.queue.max = Math.max(port.queue.max, depth);
}
