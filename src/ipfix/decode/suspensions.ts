import { formatAddressIfSet, formatIpv4 } from '../../protocol/address';
import { ONES_16, ONES_24 } from '../../protocol/event';
import { causeOf } from '../../protocol/suspension';
import type { ListedSuspension } from '../suspension-list';
import { FIELD, type Template } from './template';

/** One record of a `SuspensionList`. It is plain data, so that it can travel between collectors. */
export interface SuspensionRecord {
  exporter: number;
  node: number;
  /** The same in all records of a list. */
  time: number;
  total: number;
  /** Absent if the list is empty. */
  suspension?: ListedSuspension;
}

export function readSuspension(record: Template, exporter: number, domain: number): SuspensionRecord {
  const address = (field: number): string | null =>
    record.has(field) ? formatAddressIfSet(record.octets(field)) : null;
  const nodeId = record.uint(FIELD.nodeId, ONES_24);
  const suspension = {
    namespace: record.uint(FIELD.namespace) & ONES_16,
    destination: record.isIpv4 ? formatIpv4(record.octets(FIELD.dstIpv4)) : address(FIELD.dst),
    tunnelEnd: address(FIELD.tunnelEnd),
    cause: causeOf(record.uint(FIELD.suspensionCause, -1)),
    reporter: address(FIELD.reporter),
  };
  const total = record.uint(FIELD.suspensionCount);
  return {
    exporter,
    node: nodeId === ONES_24 ? domain : nodeId,
    time: Number(record.wide(FIELD.listTime)),
    total,
    ...(total > 0 && (suspension.destination || suspension.tunnelEnd) ? { suspension } : {}),
  };
}
