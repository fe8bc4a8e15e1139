import { isIpv4At } from '../../protocol/address';
import type { EventBatch } from '../../protocol/batch';
import { EVENT_KINDS, ONES_24, ONES_32 } from '../../protocol/event';
import { RECORD, RECORD_FLAGS, TRAILER } from '../../protocol/record';
import { TIMESTAMP_FORMATS, timestampFraction, timestampSeconds } from '../../protocol/timestamp';
import { FLOW_ID_FLAG, SEQUENCE_FLAG, TRACE_BITS } from '../../protocol/trace-type';
import { RecordBlock, writeVariable } from './block';
import { eventTemplate, SHAPE } from './event-template';
import type { Format, Statistics } from './format';
import {
  identityRecords,
  statisticsRecord,
  statisticsTemplate,
  suspensionRecords,
  typeRecords,
  typeTemplate,
} from './options-records';
import type { Template } from './template';

const DROP = EVENT_KINDS.indexOf('drop');
const TRACE = EVENT_KINDS.indexOf('trace');
/** The forwardingStatus "dropped, for a reason that the registry does not list". */
const STATUS_DROPPED = 128;
const RARE_GROUPS = SHAPE.long | SHAPE.snapshot | SHAPE.drop | SHAPE.trace;

/** The `long` group as pieces: the bit that asks for each, where a record has it, and its bytes. */
const LONG_PIECES = [
  [TRACE_BITS['transit-delay'], RECORD.transitDelay, 4],
  [TRACE_BITS['namespace-data'], RECORD.namespaceData, 4],
  [TRACE_BITS['queue-depth'], RECORD.queueDepth, 4],
  [TRACE_BITS['node-id-wide'], RECORD.nodeIdWide + 4, 3],
  [TRACE_BITS['node-id-wide'], RECORD.nodeIdWide, 4],
  [TRACE_BITS['interfaces-wide'], RECORD.ingressIdWide, 4],
  [TRACE_BITS['interfaces-wide'], RECORD.egressIdWide, 4],
  [TRACE_BITS['namespace-data-wide'], RECORD.namespaceDataWide + 4, 4],
  [TRACE_BITS['namespace-data-wide'], RECORD.namespaceDataWide, 4],
].map(([bit, field, length]) => ({ bit, field, length }));
const LONG_BITS = LONG_PIECES.reduce((bits, { bit }) => bits | bit, 0);

function isSampled(record: DataView, trailer: number): boolean {
  if (trailer < 0) return false;
  const population = record.getInt32(trailer + TRAILER.sampleN, true) & ONES_24;
  return record.getInt32(trailer + TRAILER.sampleK, true) < population;
}

function shapeOf(record: DataView, from: number, trailer: number): number {
  const flags = record.getUint8(from + RECORD.flags);
  const extFlags = record.getUint8(from + RECORD.extFlags);
  const shape =
    (flags & RECORD_FLAGS.hasPorts ? SHAPE.ports : 0) |
    (extFlags & FLOW_ID_FLAG ? SHAPE.flowId : 0) |
    (extFlags & SEQUENCE_FLAG ? SHAPE.sequence : 0) |
    (isSampled(record, trailer) ? SHAPE.sampled : 0) |
    (isIpv4At(record, from + RECORD.src) && isIpv4At(record, from + RECORD.dst) ? SHAPE.ipv4 : 0);
  if (!(flags & RECORD_FLAGS.long)) return shape;
  const traceType = record.getUint32(from + RECORD.traceType, true);
  const kind = record.getUint8(from + RECORD.kind);
  return (
    shape |
    (traceType & LONG_BITS ? SHAPE.long : 0) |
    (traceType & TRACE_BITS.snapshot ? SHAPE.snapshot : 0) |
    (kind === DROP ? SHAPE.drop : 0) |
    (kind === TRACE ? SHAPE.trace : 0)
  );
}

// The writers follow the order of event-template.ts, and return where they stopped.

function writeAddresses(record: DataView, from: number, shape: number, out: DataView, to: number): number {
  if (shape & SHAPE.ipv4) {
    out.setInt32(to, record.getInt32(from + RECORD.src + 12, true), true);
    out.setInt32(to + 4, record.getInt32(from + RECORD.dst + 12, true), true);
    return to + 8;
  }
  for (let word = 0; word < 16; word += 4) {
    out.setInt32(to + word, record.getInt32(from + RECORD.src + word, true), true);
    out.setInt32(to + 16 + word, record.getInt32(from + RECORD.dst + word, true), true);
  }
  return to + 32;
}

function writeAlways(batch: EventBatch, from: number, out: DataView, to: number): number {
  const record = batch.view;
  const seconds = record.getUint32(from + RECORD.seconds, true);
  const nanoseconds = record.getUint32(from + RECORD.nanoseconds, true);
  out.setUint32(to, timestampSeconds('ntp', seconds, 0));
  out.setUint32(to + 4, timestampFraction('ntp', nanoseconds));
  const milliseconds = seconds * 1000 + ((nanoseconds / 1e6) | 0);
  const high = (milliseconds / 2 ** 32) | 0;
  const low = milliseconds >>> 0;
  out.setUint32(to + 8, high);
  out.setUint32(to + 12, low);
  out.setUint32(to + 16, high);
  out.setUint32(to + 20, low);
  out.setInt32(to + 24, record.getInt32(from + RECORD.length, true));
  out.setUint16(to + 28, record.getUint16(from + RECORD.segments, true));
  out.setUint8(to + 30, record.getUint8(from + RECORD.protocol));
  out.setUint8(to + 31, record.getUint8(from + RECORD.kind));
  // A three-byte field is written as a word, and its neighbour then takes the first byte.
  out.setInt32(to + 32, record.getInt32(from + RECORD.traceType, true));
  out.setUint8(to + 32, record.getUint8(from + RECORD.role));
  out.setInt32(to + 36, record.getInt32(from + RECORD.nodeId, true));
  out.setUint8(to + 36, record.getUint8(from + RECORD.hopLimit));
  out.setUint16(to + 40, record.getUint16(from + RECORD.ingressId, true));
  out.setUint16(to + 42, record.getUint16(from + RECORD.egressId, true));
  const format = TIMESTAMP_FORMATS[record.getUint8(from + RECORD.flags) & RECORD_FLAGS.timestampFormat];
  out.setUint32(to + 44, timestampSeconds(format, seconds, batch.context.taiOffset));
  out.setUint32(to + 48, timestampFraction(format, nanoseconds));
  out.setUint16(to + 52, record.getUint16(from + RECORD.namespace, true));
  return to + 54;
}

function writeInterfaces(record: DataView, trailer: number, out: DataView, to: number): number {
  out.setInt32(to, trailer < 0 ? 0 : record.getInt32(trailer + TRAILER.ingress, true));
  out.setInt32(to + 4, trailer < 0 ? 0 : record.getInt32(trailer + TRAILER.egress, true));
  return to + 8;
}

function writeUsualGroups(
  record: DataView,
  from: number,
  shape: number,
  out: DataView,
  start: number,
): number {
  let to = start;
  if (shape & SHAPE.ports) {
    out.setUint16(to, record.getUint16(from + RECORD.srcPort, true));
    out.setUint16(to + 2, record.getUint16(from + RECORD.dstPort, true));
    to += 4;
  }
  if (shape & SHAPE.flowId) {
    out.setInt32(to, record.getInt32(from + RECORD.flowId, true));
    to += 4;
  }
  if (shape & SHAPE.sequence) {
    out.setInt32(to, record.getInt32(from + RECORD.sequence, true));
    to += 4;
  }
  return to;
}

function writeRareGroups(
  batch: EventBatch,
  index: number,
  shape: number,
  block: RecordBlock,
  start: number,
): number {
  const { view: record, context } = batch;
  const from = batch.offsets[index];
  let to = start;
  if (shape & SHAPE.long) {
    const traceType = batch.traceType(index);
    for (const { bit, field, length } of LONG_PIECES) {
      const value = traceType & bit ? record.getInt32(from + field, true) : ONES_32;
      block.view.setInt32(to, value << (32 - 8 * length));
      to += length;
    }
  }
  if (shape & SHAPE.snapshot) {
    const tail = from + RECORD.tail;
    const data = batch.bytes.subarray(tail, tail + record.getUint16(from + RECORD.snapshotLength, true));
    to = block.bytes.writeUIntBE(record.getUint32(from + RECORD.schemaId, true) & ONES_24, to, 3);
    to = writeVariable(block.bytes, to, data);
  }
  if (shape & SHAPE.drop) {
    const reason = context.dropReason(record.getUint32(from + RECORD.reason, true));
    to = writeVariable(block.bytes, block.bytes.writeUInt8(STATUS_DROPPED, to), Buffer.from(reason));
  }
  return shape & SHAPE.trace ? writeVariable(block.bytes, to, batch.traceOption(index)) : to;
}

function writeShare(record: DataView, trailer: number, out: DataView, to: number): number {
  out.setUint8(to, record.getUint8(trailer + TRAILER.sampling));
  out.setInt32(to + 1, record.getInt32(trailer + TRAILER.sampleK, true));
  out.setInt32(to + 5, record.getInt32(trailer + TRAILER.sampleN, true) & ONES_24);
  return to + 9;
}

function typeBlock(enterpriseNumber: number): RecordBlock {
  const block = new RecordBlock();
  const records = typeRecords(enterpriseNumber);
  const template = typeTemplate(records[0], enterpriseNumber);
  for (const record of records) block.add(template, record);
  return block.trimmed();
}

/** ioamctl's own format, written straight from the ring's records. docs/ipfix.md describes it. */
export class StandardFormat implements Format {
  readonly repeatsTemplates = false;
  private readonly templates = new Array<Template | undefined>(2 * SHAPE.ipv4).fill(undefined);
  private types?: RecordBlock;

  constructor(private readonly enterpriseNumber: number) {}

  encode(batch: EventBatch, index: number, block: RecordBlock): boolean {
    const from = batch.offsets[index];
    const trailer = batch.trailerAt(index);
    const shape = shapeOf(batch.view, from, trailer);
    let end = writeAddresses(batch.view, from, shape, block.view, block.length);
    end = writeAlways(batch, from, block.view, end);
    end = writeInterfaces(batch.view, trailer, block.view, end);
    end = writeUsualGroups(batch.view, from, shape, block.view, end);
    if (shape & RARE_GROUPS) end = writeRareGroups(batch, index, shape, block, end);
    if (shape & SHAPE.sampled) end = writeShare(batch.view, trailer, block.view, end);
    this.templates[shape] ??= eventTemplate(shape, this.enterpriseNumber);
    block.commit(this.templates[shape], end);
    return true;
  }

  describe(block: RecordBlock): void {
    this.types ??= typeBlock(this.enterpriseNumber);
    block.append(this.types);
  }

  report(statistics: Statistics, block: RecordBlock): void {
    const record = statisticsRecord(statistics);
    block.add(statisticsTemplate(record, this.enterpriseNumber), record);
    for (const recordsOf of [suspensionRecords, identityRecords])
      for (const [template, record] of recordsOf(statistics, this.enterpriseNumber))
        block.add(template, record);
  }
}
