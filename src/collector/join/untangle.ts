import { FACT, hopLimitOf, ROLE, roleOf } from '../receive/rows';
import { EVENT } from './layouts';
import type { Records } from './slab';

/** The events in order of time, less those that were reported twice: the same to the nanosecond. */
export function withoutRepeats(records: Records, events: readonly number[]): number[] {
  const time = (event: number): number => records.number(event, EVENT.time);
  const differ = (a: number, b: number, field: number): number =>
    records.int(a, field) - records.int(b, field);
  const sorted = events.toSorted(
    (a, b) =>
      time(a) - time(b) ||
      hopLimitOf(records.int(b, EVENT.facts)) - hopLimitOf(records.int(a, EVENT.facts)) ||
      differ(a, b, EVENT.node) ||
      differ(a, b, EVENT.facts),
  );
  return sorted.filter((event, index) => {
    const before = sorted[index - 1];
    if (index === 0 || time(event) !== time(before)) return true;
    return differ(event, before, EVENT.node) !== 0 || differ(event, before, EVENT.facts) !== 0;
  });
}

/**
 * Splits events that are in order of time into packets. Two packets share a sequence number when a flow
 * restarts, or when two nodes mark it with one flow ID; each then begins where it was marked.
 */
export function splitPackets(records: Records, events: readonly number[]): number[][] {
  const packets: number[][] = [];
  let hopLimit = 0;
  for (const event of events) {
    const facts = records.int(event, EVENT.facts);
    const role = roleOf(facts);
    const begins =
      role === ROLE.unknown ? hopLimitOf(facts) > hopLimit : role === ROLE.encap && !(facts & FACT.drop);
    if (begins || packets.length === 0) packets.push([]);
    packets[packets.length - 1].push(event);
    hopLimit = hopLimitOf(facts);
  }
  return packets;
}
