import { EVENT, FLOW } from '../join/layouts';
import type { Records } from '../join/slab';

/**
 * Counts a packet that a later one overtook (RFC 4737), from the events that end journeys, in the order
 * that their node sent them. The times must bear it out, or a restart or a late datagram would count.
 */
export function noteArrival(flows: Records, events: Records, event: number): void {
  const flow = events.int(event, EVENT.flow);
  const sequence = events.int(event, EVENT.sequence);
  const ends = events.int(event, EVENT.ends);
  const start = events.number(event, EVENT.start);
  const end = events.number(event, EVENT.time);
  if (ends === flows.int(flow, FLOW.frontEnds)) {
    const ahead = (sequence - flows.int(flow, FLOW.frontSequence)) | 0;
    const startedLater = start - flows.number(flow, FLOW.frontStart);
    const endedLater = end - flows.number(flow, FLOW.frontEnd);
    if (ahead * endedLater < 0 && ahead * startedLater >= 0) flows.add(flow, FLOW.reordered, 1);
    if (ahead < 0 && startedLater <= 0) return;
  }
  flows.setInt(flow, FLOW.frontEnds, ends);
  flows.setInt(flow, FLOW.frontSequence, sequence);
  flows.setNumber(flow, FLOW.frontStart, start);
  flows.setNumber(flow, FLOW.frontEnd, end);
}
