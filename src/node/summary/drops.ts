/** Counts a flow's drops, and tells whether a dropped packet was counted as it arrived. */
import type { EventBatch } from '../../protocol/batch';
import type { FlowSlots } from './flow-slots';
import * as layouts from './layouts';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FLOW, NONE, REASON_SLOTS } = layouts;

export function countDrop(
  flows: FlowSlots,
  flow: number,
  reason: number,
  packets: number,
  bytes: number,
): void {
  const { details, detailWords } = flows;
  const at = flows.detailOf(flow);
  details[at + DETAIL.dropped] += packets;
  details[at + DETAIL.droppedBytes] += bytes;
  const counts = 2 * (at + DETAIL.reasonCounts);
  const codes = 2 * (at + DETAIL.reasonCodes);
  for (let slot = 0; slot < REASON_SLOTS; slot++) {
    if (detailWords[counts + slot] !== 0 && detailWords[codes + slot] !== reason) continue;
    detailWords[codes + slot] = reason;
    detailWords[counts + slot] += packets;
    return;
  }
}

/** A node reports a packet as it leaves, except that the last node may do so as it arrives. */
function mayFollowDex(batch: EventBatch, index: number, reason: number): boolean {
  if (batch.role(index) === 'decap') return true;
  if (batch.trailerAt(index) >= 0 && batch.egressIndex(index) === undefined) return false;
  // These name the interface that the packet never got to.
  const name = batch.context.dropReason(reason);
  return !name.startsWith('NEIGH_') && !(name === 'NETFILTER_DROP' && batch.role(index) === 'encap');
}

/** Whether a `drop` is the only event of its packet, which must then be counted. `isNew` is said of its number. */
export function isLoneDrop(
  { ints }: FlowSlots,
  flow: number,
  batch: EventBatch,
  index: number,
  reason: number,
  isNew: boolean,
): boolean {
  const sequence = batch.sequence(index);
  // In a flow with numbers, a packet without one was dropped before it was marked.
  const wasUnmarked = sequence === undefined && ints[flow + FLOW.run] !== NONE;
  if (wasUnmarked || !mayFollowDex(batch, index, reason)) return true;
  const packets = batch.segments(index);
  const isOfLoneNumber =
    sequence !== undefined &&
    ints[flow + FLOW.lonePackets] > 0 &&
    ints[flow + FLOW.loneNumber] === (sequence | 0);
  if (!isNew && !isOfLoneNumber && ints[flow + FLOW.unpaired] > 0) {
    ints[flow + FLOW.unpaired] = Math.max(0, ints[flow + FLOW.unpaired] - packets);
    return false;
  }
  if (sequence !== undefined) {
    ints[flow + FLOW.loneNumber] = sequence;
    ints[flow + FLOW.lonePackets] = packets + (isOfLoneNumber ? ints[flow + FLOW.lonePackets] : 0);
  }
  return true;
}

/** Whether a `dex` event is of a packet whose `drop` was read first, from another CPU's ring. */
export function followsItsDrop({ ints }: FlowSlots, flow: number, number: number, packets: number): boolean {
  if (ints[flow + FLOW.lonePackets] < packets || ints[flow + FLOW.loneNumber] !== number) return false;
  ints[flow + FLOW.lonePackets] -= packets;
  return true;
}
