import { formatIpv4 } from '../../protocol/address';
import { cachedAddress } from '../../protocol/address-cache';
import {
  available,
  EVENT_KINDS,
  type IoamEvent,
  type NodeData,
  ONES_16,
  ONES_24,
  ONES_32,
  ONES_56,
  ONES_64,
  type PacketSummary,
  ROLES,
} from '../../protocol/event';
import { formatTime } from '../../protocol/timestamp';
import { readTraceHops } from '../../protocol/trace';
import { TRACE_BITS } from '../../protocol/trace-type';
import { hex } from '../../protocol/values';
import { FIELD, type Template } from './template';
import { hasTime, nanosecondsOf, secondsOf } from './time';

type NotInPaper = 'role' | 'time' | 'packet';

/** The paper's format has no role and no packet, and a time only if the trace type asks for one. */
export type RecordedEvent = Omit<IoamEvent, NotInPaper> & Partial<Pick<IoamEvent, NotInPaper>>;

/** The paper's format leaves the trace type out, but a field is present only if it was asked for. */
const PAPER_BITS = [
  [FIELD.nodeId, TRACE_BITS['node-id']],
  [FIELD.ingressId, TRACE_BITS.interfaces],
  [FIELD.timestampSeconds, TRACE_BITS['timestamp-seconds']],
  [FIELD.timestampFraction, TRACE_BITS['timestamp-fraction']],
  [FIELD.namespaceData, TRACE_BITS['namespace-data']],
  [FIELD.queueDepth, TRACE_BITS['queue-depth']],
  [FIELD.nodeIdWide, TRACE_BITS['node-id-wide']],
  [FIELD.ingressIdWide, TRACE_BITS['interfaces-wide']],
  [FIELD.namespaceDataWide, TRACE_BITS['namespace-data-wide']],
  [FIELD.schemaId, TRACE_BITS.snapshot],
] as const;

function readData(record: Template, traceType: number): NodeData {
  const data: NodeData = {};
  const asks = (name: keyof typeof TRACE_BITS): boolean => (traceType & TRACE_BITS[name]) !== 0;
  const number = (field: number, ones = ONES_32): number | null => available(record.uint(field, ones), ones);
  const id = (field: number, ones: bigint): bigint | null =>
    record.has(field) ? available(record.identifier(field), ones) : null;
  const shortId = (field: number): number | null =>
    available(Number(id(field, BigInt(ONES_24)) ?? ONES_24), ONES_24);

  if (asks('node-id') || asks('node-id-wide')) data.hopLimit = record.uint(FIELD.hopLimit);
  if (asks('node-id')) data.nodeId = shortId(FIELD.nodeId);
  if (asks('interfaces')) {
    data.ingressId = number(FIELD.ingressId, ONES_16);
    data.egressId = number(FIELD.egressId, ONES_16);
  }
  if (asks('timestamp-seconds')) data.timestampSeconds = record.uint(FIELD.timestampSeconds);
  if (asks('timestamp-fraction')) data.timestampFraction = record.uint(FIELD.timestampFraction);
  if (asks('transit-delay')) data.transitDelay = number(FIELD.transitDelay);
  if (asks('namespace-data')) data.namespaceData = number(FIELD.namespaceData);
  if (asks('queue-depth')) data.queueDepth = number(FIELD.queueDepth);
  if (asks('node-id-wide')) data.nodeIdWide = id(FIELD.nodeIdWide, ONES_56);
  if (asks('interfaces-wide')) {
    data.ingressIdWide = number(FIELD.ingressIdWide);
    data.egressIdWide = number(FIELD.egressIdWide);
  }
  if (asks('namespace-data-wide')) {
    const field = FIELD.namespaceDataWide;
    data.namespaceDataWide = record.has(field) ? available(record.wide(field), ONES_64) : null;
  }
  if (asks('buffer-occupancy')) data.bufferOccupancy = null;
  if (asks('snapshot')) {
    const schemaId = shortId(FIELD.schemaId);
    data.snapshot =
      schemaId === null ? null : { schemaId, data: record.octets(FIELD.snapshotData).toString('hex') };
  }
  return data;
}

function readPacket(record: Template): PacketSummary {
  return {
    src: record.isIpv4
      ? formatIpv4(record.octets(FIELD.srcIpv4))
      : cachedAddress(record.view, record.offset(FIELD.src)),
    dst: record.isIpv4
      ? formatIpv4(record.octets(FIELD.dstIpv4))
      : cachedAddress(record.view, record.offset(FIELD.dst)),
    protocol: record.uint(FIELD.protocol),
    ...(record.has(FIELD.srcPort) && {
      srcPort: record.uint(FIELD.srcPort),
      dstPort: record.uint(FIELD.dstPort),
    }),
    length: record.uint(FIELD.length),
  };
}

/** The kernel's name for a drop. It goes on to terminals and labels, so anything else becomes `UNKNOWN`. */
export function readReason(record: Template): string {
  const reason = record.octets(FIELD.reason).toString('latin1');
  return /^[\w .:-]{1,64}$/.test(reason) ? reason : 'UNKNOWN';
}

/** The whole event in a record, or undefined if its kind or role is not one that exists. */
export function readEvent(record: Template): RecordedEvent | undefined {
  const ours = record.content === 'ioamctl';
  const kind = EVENT_KINDS[record.uint(FIELD.kind)];
  const role = ROLES[record.uint(FIELD.role)];
  if (!kind || !role) return undefined;
  const traceType = ours
    ? record.uint(FIELD.traceType) & ONES_24
    : PAPER_BITS.reduce((bits, [field, bit]) => (record.has(field) ? bits | bit : bits), 0);
  return {
    kind,
    ...(ours && { role }),
    ...(hasTime(record) && { time: formatTime(secondsOf(record), nanosecondsOf(record)) }),
    namespace: record.uint(FIELD.namespace),
    traceType: hex(traceType, 6),
    ...(record.has(FIELD.flowId) && { flowId: record.uint(FIELD.flowId) }),
    ...(record.has(FIELD.sequence) && { sequence: record.uint(FIELD.sequence) }),
    segments: record.uint(FIELD.segments, 1),
    ...(ours && { packet: readPacket(record) }),
    data: readData(record, traceType),
    ...(kind === 'drop' && { reason: readReason(record) }),
    ...(kind === 'trace' && { hops: readTraceHops(record.octets(FIELD.trace)) }),
  };
}
