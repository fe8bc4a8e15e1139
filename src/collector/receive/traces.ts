import { type NodeData, ONES_16 } from '../../protocol/event';
import { readTraceHops } from '../../protocol/trace';
import { FACT, hopLimitOf, KEY_HAS, ROLE, ROW, segmentsOf } from './rows';

/** An option of 255 bytes holds 61 hops of one word each. */
export const MAX_TRACE_ROWS = 64;
const MAX_HOP_LIMIT = 255;

function nodeOf({ nodeId, nodeIdWide }: NodeData): number | undefined {
  return (
    nodeId ?? (typeof nodeIdWide === 'bigint' && nodeIdWide < 1n << 32n ? Number(nodeIdWide) : undefined)
  );
}

function writeHop(rows: Int32Array, at: number, hop: NodeData, role: number): void {
  // Linux writes POSIX time, in microseconds.
  const timed = typeof hop.timestampSeconds === 'number' && (hop.timestampFraction ?? 1e6) < 1e6;
  rows[at + ROW.node] = nodeOf(hop) ?? 0;
  rows[at + ROW.facts] =
    segmentsOf(rows[at + ROW.facts]) |
    ((hop.hopLimit ?? 0) << 16) |
    (role << 24) |
    FACT.sequence |
    FACT.relayed |
    (timed ? FACT.time : 0);
  if (timed) {
    rows[at + ROW.seconds] = hop.timestampSeconds ?? 0;
    rows[at + ROW.nanoseconds] = (hop.timestampFraction ?? 0) * 1000;
  }
  rows[at + ROW.interfaces] = ((hop.ingressId ?? ONES_16) << 16) | (hop.egressId ?? ONES_16);
  rows[at + ROW.ingressIndex] = rows[at + ROW.egressIndex] = 0;
  // Linux gives its queue depth in bytes, and no transit delay.
  rows[at + ROW.queueDepth] = rows[at + ROW.transitDelay] = 0;
}

/**
 * Makes the row of a `trace` event the end of a journey, and adds a row for each node that wrote its ID into the
 * option. Returns how many rows there then are. A trace has no sequence number, so `number` stands for one.
 */
export function spreadTrace(rows: Int32Array, at: number, option: Buffer, number: number): number {
  rows[at + ROW.head] |= KEY_HAS.trace;
  rows[at + ROW.sequence] = number;
  rows[at + ROW.facts] |= FACT.sequence;
  const hops = readTraceHops(option)
    .filter((hop) => nodeOf(hop) !== undefined)
    .slice(0, MAX_TRACE_ROWS - 1);
  let after = hopLimitOf(rows[at + ROW.facts]);
  // The kernel of the last node may have written its own hop too, and under an ID of its own.
  const last = hops.at(-1);
  if (last && (last.hopLimit === after || nodeOf(last) === rows[at + ROW.node] >>> 0)) hops.pop();
  for (let index = hops.length - 1; index >= 0; index--) {
    const row = at + (index + 1) * ROW.words;
    // The option tells the order, and journeys take it from the hop limits.
    after = Math.min(MAX_HOP_LIMIT, Math.max(hops[index].hopLimit ?? 0, after + 1));
    rows.copyWithin(row, at, at + ROW.words);
    writeHop(rows, row, { ...hops[index], hopLimit: after }, index === 0 ? ROLE.encap : ROLE.transit);
  }
  return hops.length + 1;
}
