/** Finds the flow's key for events that lack it, among the packets that wait. */
import type { Keyed } from '../receive/keyless';
import {
  destinationHash,
  FACT,
  hopLimitOf,
  KEY_HAS,
  ROLE,
  ROW,
  roleOf,
  segmentsOf,
  tagOf,
} from '../receive/rows';
import { EVENT, FLOW } from './layouts';
import type { Pending } from './pending';
import type { Records } from './slab';
import type { JoinState } from './state';

/** The words of a row that its packet is looked for by. The first two are where `tagOf` reads them. */
const ASKED_WORDS = [
  ROW.head,
  ROW.flowId,
  ROW.sequence,
  ROW.node,
  ROW.seconds,
  ROW.nanoseconds,
  ROW.facts,
  ROW.length,
];
/** One that was found: its place in the list, how badly it fits, the node where it ended or -1, and its key. */
const FOUND = { place: 0, misfit: 1, exit: 2, key: 3, words: 3 + ROW.keyWords } as const;
/** No event's length includes the mark, so the tunnel adds just its IPv6 header. */
const TUNNEL_BYTES = 40;
const MAX_MICROSECONDS_APART = 1 << 29;

export function packetsOf(rows: Int32Array): Int32Array {
  const packets = new Int32Array((ASKED_WORDS.length * rows.length) / ROW.words);
  for (let row = 0, at = 0; row < rows.length; row += ROW.words)
    for (const word of ASKED_WORDS) packets[at++] = rows[row + word];
  return packets;
}

/** Whether the events can be of the IPv4 packet in a tunnel that a node has reported from the outside. */
function fitsTunnel(
  records: Records,
  events: readonly number[],
  node: number,
  facts: number,
  length: number,
): boolean {
  const factsOf = (event: number): number => records.int(event, EVENT.facts);
  const isOthersStart = (event: number): boolean =>
    roleOf(factsOf(event)) === ROLE.encap && records.int(event, EVENT.node) !== node;
  if (roleOf(facts) === ROLE.encap && events.some(isOthersStart)) return false;
  // The parts of an aggregate have lengths of their own.
  if (events.some((event) => segmentsOf(factsOf(event)) !== segmentsOf(facts))) return true;
  return events.some((event) => records.int(event, EVENT.length) + TUNNEL_BYTES === length);
}

/**
 * Routes with a fixed flow ID can give two packets the same numbers. An event belongs to the one that has a place
 * for it, and else to the nearer in time.
 */
function misfitOf(
  records: Records,
  events: readonly number[],
  node: number,
  facts: number,
  time: number,
): number {
  const isTaken = events.some((event) => {
    const other = records.int(event, EVENT.facts);
    const isAlike = roleOf(other) === roleOf(facts) && hopLimitOf(other) === hopLimitOf(facts);
    return isAlike && records.int(event, EVENT.node) !== node;
  });
  const middle = events.reduce((sum, event) => sum + records.number(event, EVENT.time), 0) / events.length;
  const apart = facts & FACT.time ? Math.abs(time - middle) / 1000 || 0 : 0;
  return Math.min(apart, MAX_MICROSECONDS_APART) + (isTaken ? 2 * MAX_MICROSECONDS_APART : 0);
}

function findIn({ flows }: JoinState, ring: Pending, packets: Int32Array, at: number, found: number[]): void {
  const { ints } = flows.records;
  const [head, flowId, sequence, node, seconds, nanoseconds, facts, length] = packets.subarray(at);
  const tag = tagOf(packets, at);
  for (const flow of ring.flowsWith(tag, sequence)) {
    const key = flow + FLOW.key;
    if (!(ints[key + ROW.head] & KEY_HAS.packet) || ints[key + ROW.flowId] !== flowId) continue;
    const events: number[] = [];
    ring.gather(ring.find(tag, sequence, flow), events);
    if (
      head & KEY_HAS.packet &&
      !(flows.isIpv4(flow) && fitsTunnel(ring.events, events, node, facts, length))
    )
      continue;
    const time = ((seconds - ints[flow + FLOW.epoch]) | 0) * 1e9 + nanoseconds;
    const end = events.find((event) => roleOf(ring.events.int(event, EVENT.facts)) === ROLE.decap);
    found.push(
      at / ASKED_WORDS.length,
      misfitOf(ring.events, events, node, facts, time),
      end === undefined ? -1 : ring.events.int(end, EVENT.node),
      ...ints.subarray(key, key + ROW.keyWords),
    );
  }
}

/** All that waits here under a whole key and may be one of the packets, each as FOUND. */
export function findKeys(state: JoinState, packets: Int32Array): Int32Array {
  const found: number[] = [];
  for (let at = 0; at < packets.length; at += ASKED_WORDS.length)
    for (const ring of [state.pending, state.overdue]) findIn(state, ring, packets, at, found);
  return Int32Array.from(found);
}

/** Writes the best of what `findKeys` found into the rows. */
export function withKeys(rows: Int32Array, answers: readonly Int32Array[]): Keyed {
  const best = new Map<number, Int32Array>();
  for (const answer of answers) {
    for (let at = 0; at < answer.length; at += FOUND.words) {
      const found = answer.subarray(at, at + FOUND.words);
      const rival = best.get(found[FOUND.place]);
      if (!rival || found[FOUND.misfit] < rival[FOUND.misfit]) best.set(found[FOUND.place], found);
    }
  }
  const exits = new Map<number, number>();
  for (const [place, found] of best) {
    const row = place * ROW.words;
    const isStart = roleOf(rows[row + ROW.facts]) === ROLE.encap;
    // Packets that vanish before any node looks into their tunnel keep its key, and are judged by where it ends.
    if (isStart && found[FOUND.exit] !== -1) exits.set(destinationHash(rows, row), found[FOUND.exit]);
    rows.set(found.subarray(FOUND.key), row);
    // A tunnel counts towards the packet's size only if it was there before the marking.
    if (!isStart) rows[row + ROW.length] = 0;
  }
  return { rows, ...(exits.size > 0 && { lessons: { links: [], clocks: [], exits: [...exits] } }) };
}
