import { cachedAddress } from '../../protocol/address-cache';
import { ONES_16 } from '../../protocol/event';
import type { FlowTable } from '../join/flows';
import { FLOW } from '../join/layouts';
import { KEY_HAS, ROW } from '../receive/rows';
import type { FlowKey } from '../types';

/** A flow's key, less its `id`. */
export function keyFields({ records }: FlowTable, flow: number): Omit<FlowKey, 'id'> {
  const key = flow + FLOW.key;
  const head = records.int(key, ROW.head);
  const fields: Omit<FlowKey, 'id'> = { namespace: head & ONES_16 };
  if (head & KEY_HAS.flowId) fields.flowId = records.int(key, ROW.flowId) >>> 0;
  if (head & KEY_HAS.packet) {
    fields.src = cachedAddress(records.view, 4 * (key + ROW.src));
    fields.dst = cachedAddress(records.view, 4 * (key + ROW.dst));
    fields.protocol = (head >> 16) & 0xff;
  }
  if (head & KEY_HAS.ports) {
    fields.srcPort = records.int(key, ROW.ports) >>> 16;
    fields.dstPort = records.int(key, ROW.ports) & ONES_16;
  }
  if (head & KEY_HAS.trace) fields.trace = true;
  return fields;
}

export function flowKey(flows: FlowTable, flow: number): FlowKey {
  return { id: flows.id(flow), ...keyFields(flows, flow) };
}
