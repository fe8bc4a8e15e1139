/** What the table reads from an event's record. */
import * as addresses from '../../protocol/address';
import type { EventBatch } from '../../protocol/batch';
import { ROLES } from '../../protocol/event';
import * as record from '../../protocol/record';
import * as traceType from '../../protocol/trace-type';
import * as hash from './hash';
import * as layouts from './layouts';

// V8 folds the fields of a local constant, but not those of an import.
const { FLOW, KEY_FLAGS } = layouts;
const { RECORD, RECORD_FLAGS } = record;
const { FLOW_ID_FLAG } = traceType;
const { hashOf } = hash;
const { isIpv4At } = addresses;

const ENCAP = ROLES.indexOf('encap');
const TCP = 6;
const IPV4_HEADER = 20;
const IPV6_HEADER = 40;
const UDP_HEADER = 8;
/** A record does not say. This is with timestamps, as Linux sends it. */
const TCP_HEADER = 32;

/** Returns its hash. */
function copyAddress(view: DataView, from: number, keys: Int32Array, to: number): number {
  const a = view.getInt32(from, true);
  const b = view.getInt32(from + 4, true);
  const c = view.getInt32(from + 8, true);
  const d = view.getInt32(from + 12, true);
  keys[to] = a;
  keys[to + 1] = b;
  keys[to + 2] = c;
  keys[to + 3] = d;
  return hashOf(a, b, c, d);
}

/** Writes the key of the record's flow, and its hash, as FLOW has them. */
export function writeKey(view: DataView, from: number, keys: Int32Array, to: number): void {
  const src = copyAddress(view, from + RECORD.src, keys, to + FLOW.src);
  const dst = copyAddress(view, from + RECORD.dst, keys, to + FLOW.dst);
  const hasPorts = view.getUint8(from + RECORD.flags) & RECORD_FLAGS.hasPorts;
  const hasFlowId = view.getUint8(from + RECORD.extFlags) & FLOW_ID_FLAG;
  const ports = hasPorts ? view.getInt32(from + RECORD.srcPort, true) : 0;
  const flowId = hasFlowId ? view.getInt32(from + RECORD.flowId, true) : 0;
  const label =
    view.getUint16(from + RECORD.namespace, true) |
    (view.getUint8(from + RECORD.protocol) << 16) |
    (hasPorts ? KEY_FLAGS.hasPorts : 0) |
    (hasFlowId ? KEY_FLAGS.hasFlowId : 0) |
    (view.getUint8(from + RECORD.role) === ENCAP ? KEY_FLAGS.markedHere : 0);
  keys[to + FLOW.ports] = ports;
  keys[to + FLOW.flowId] = flowId;
  keys[to + FLOW.label] = label;
  keys[to + FLOW.hash] = hashOf(ports, flowId, label, src ^ Math.imul(dst, 3));
}

/** An aggregate has its headers once, and each of its segments has them on the wire. */
export function wireBytes(view: DataView, from: number, segments: number): number {
  const length = view.getUint32(from + RECORD.length, true);
  if (segments <= 1) return length;
  const network = isIpv4At(view, from + RECORD.src) ? IPV4_HEADER : IPV6_HEADER;
  const transport = view.getUint8(from + RECORD.protocol) === TCP ? TCP_HEADER : UDP_HEADER;
  return length + (segments - 1) * (network + transport);
}

/** A packet with both options has a `trace` event, and then a `dex` event that stands for it. */
export function hasDexToo(batch: EventBatch, index: number): boolean {
  const next = index + 1;
  if (next === batch.length || batch.kind(next) !== 'dex') return false;
  const { bytes, offsets } = batch;
  const agreeOn = (start: number, end: number): boolean =>
    bytes.compare(
      bytes,
      offsets[index] + start,
      offsets[index] + end,
      offsets[next] + start,
      offsets[next] + end,
    ) === 0;
  return agreeOn(RECORD.seconds, RECORD.serial) && agreeOn(RECORD.src, RECORD.length);
}
