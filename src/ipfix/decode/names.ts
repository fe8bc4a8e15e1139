import { available, ONES_16, ONES_24 } from '../../protocol/event';
import { INTERFACE_STATE } from '../elements';
import type { NamedInterface } from '../identity';
import { FIELD, type Template } from './template';

const MAX_NAME_BYTES = 64;

/** One record of an `Identity`. The node's own begins each list. Plain data, so that it can travel. */
export type NameRecord = { exporter: number } & (
  | { node: number; name: string }
  | { interface: NamedInterface }
);

/** A name goes on to terminals, so whatever could move the cursor or turn the text round is replaced. */
function readText(record: Template, field: number): string {
  return record
    .octets(field)
    .toString('utf8', 0, MAX_NAME_BYTES)
    .replace(/\0+$/, '')
    .replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '?');
}

export function readName(record: Template, exporter: number, domain: number): NameRecord {
  if (record.has(FIELD.nodeName)) {
    const node = available(record.uint(FIELD.nodeId), ONES_24) ?? domain;
    return { exporter, node, name: readText(record, FIELD.nodeName) };
  }
  const state = record.uint(FIELD.interfaceState);
  return {
    exporter,
    interface: {
      index: record.uint(FIELD.ingressIndex),
      id: available(record.uint(FIELD.ingressId, ONES_16) & ONES_16, ONES_16),
      name: readText(record, FIELD.interfaceName),
      up: (state & INTERFACE_STATE.up) !== 0,
      edge: (state & INTERFACE_STATE.edge) !== 0,
    },
  };
}
