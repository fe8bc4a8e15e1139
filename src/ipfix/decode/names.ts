import { available, ONES_16, ONES_24 } from '../../protocol/event';
import { INTERFACE_STATE, NODE_STATE } from '../elements';
import type { NamedInterface } from '../identity';
import { FIELD, type Template } from './template';

const MAX_NAME_BYTES = 64;
const MAX_LISTED_NAMESPACES = 512;

export interface NamedNode {
  node: number;
  name: string;
  namespaces?: number[];
  isBlindToDrops: boolean;
}

/** One record of an `Identity`. The node's own begins each list. Plain data, so that it can travel. */
export type NameRecord = { exporter: number } & (NamedNode | { interface: NamedInterface });

/** A name goes on to terminals, so whatever could move the cursor or turn the text round is replaced. */
function readText(record: Template, field: number): string {
  return record
    .octets(field)
    .toString('utf8', 0, MAX_NAME_BYTES)
    .replace(/\0+$/, '')
    .replace(/[\p{C}\p{Zl}\p{Zp}]/gu, '?');
}

function readNamespaces(record: Template): number[] | undefined {
  if (!record.has(FIELD.namespaces)) return undefined;
  const list = record.octets(FIELD.namespaces);
  return list.length > 2 * MAX_LISTED_NAMESPACES
    ? undefined
    : Array.from({ length: list.length >> 1 }, (_, index) => list.readUInt16BE(2 * index));
}

export function readName(record: Template, exporter: number, domain: number): NameRecord {
  if (record.has(FIELD.nodeName)) {
    const node = available(record.uint(FIELD.nodeId), ONES_24) ?? domain;
    return {
      exporter,
      node,
      name: readText(record, FIELD.nodeName),
      namespaces: readNamespaces(record),
      isBlindToDrops: (record.uint(FIELD.nodeState) & NODE_STATE.blindToDrops) !== 0,
    };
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
      attached: (state & INTERFACE_STATE.attached) !== 0,
    },
  };
}
