import { cachedAddress } from './address-cache';
import { invalid } from './error';
import {
  available,
  EVENT_KINDS,
  type EventKind,
  type IoamEvent,
  type NodeData,
  ONES_16,
  ONES_24,
  ONES_32,
  ONES_56,
  ONES_64,
  type PacketSummary,
  ROLES,
  type Role,
} from './event';
import { RECORD, RECORD_FLAGS, TRAILER } from './record';
import { formatTime, TIMESTAMP_FORMATS, timestampFraction, timestampSeconds } from './timestamp';
import { readTraceHops } from './trace';
import { FLOW_ID_FLAG, SEQUENCE_FLAG, TRACE_BITS } from './trace-type';
import { hex } from './values';

/** What a record cannot say by itself, because it depends on the kernel that wrote it. @internal */
export interface RecordContext {
  taiOffset: number;
  dropReason(code: number): string;
}

// V8 folds the fields of a local constant, but not those of an import.
const AT = RECORD;

let knownTraceType = 0;
let knownTraceTypeText = hex(0, 6);

function traceTypeText(traceType: number): string {
  if (traceType !== knownTraceType) {
    knownTraceType = traceType;
    knownTraceTypeText = hex(traceType, 6);
  }
  return knownTraceTypeText;
}

/**
 * A run of events, read in place. Each accessor takes an index below `length` and makes no object;
 * `at` and iteration make plain events. The memory is reused: a batch is valid until the next is asked for.
 */
export class EventBatch implements Iterable<IoamEvent> {
  /** @internal */ readonly bytes: Buffer;
  /** @internal */ readonly view: DataView;
  /** Where each record starts in `bytes`. @internal */ readonly offsets: Uint32Array;
  /** @internal */ readonly context: RecordContext;
  readonly length: number;
  /** Events that were overwritten since the previous batch, because this reader fell a whole ring behind. */
  readonly missed: number;

  /** @internal */
  constructor(bytes: Buffer, offsets: Uint32Array, context: RecordContext, missed = 0) {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.offsets = offsets;
    this.context = context;
    this.length = offsets.length;
    this.missed = missed;
  }

  kind(index: number): EventKind {
    return EVENT_KINDS[this.u8(index, AT.kind)];
  }

  role(index: number): Role {
    return ROLES[this.u8(index, AT.role)];
  }

  /** The event's time, as whole UTC seconds since 1970. */
  seconds(index: number): number {
    return this.u32(index, AT.seconds);
  }

  nanoseconds(index: number): number {
    return this.u32(index, AT.nanoseconds);
  }

  namespace(index: number): number {
    return this.u16(index, AT.namespace);
  }

  traceType(index: number): number {
    return this.u32(index, AT.traceType) & ONES_24;
  }

  flowId(index: number): number | undefined {
    return this.u8(index, AT.extFlags) & FLOW_ID_FLAG ? this.u32(index, AT.flowId) : undefined;
  }

  sequence(index: number): number | undefined {
    return this.u8(index, AT.extFlags) & SEQUENCE_FLAG ? this.u32(index, AT.sequence) : undefined;
  }

  segments(index: number): number {
    return this.u16(index, AT.segments);
  }

  src(index: number): string {
    return cachedAddress(this.view, this.offsets[index] + AT.src);
  }

  dst(index: number): string {
    return cachedAddress(this.view, this.offsets[index] + AT.dst);
  }

  protocol(index: number): number {
    return this.u8(index, AT.protocol);
  }

  srcPort(index: number): number | undefined {
    return this.hasPorts(index) ? this.u16(index, AT.srcPort) : undefined;
  }

  dstPort(index: number): number | undefined {
    return this.hasPorts(index) ? this.u16(index, AT.dstPort) : undefined;
  }

  packetLength(index: number): number {
    return this.u32(index, AT.length);
  }

  /** Like the three below, known whether or not the trace type asks for it. */
  hopLimit(index: number): number {
    return this.u8(index, AT.hopLimit);
  }

  nodeId(index: number): number | null {
    return available(this.u32(index, AT.nodeId) & ONES_24, ONES_24);
  }

  ingressId(index: number): number | null {
    return available(this.u16(index, AT.ingressId), ONES_16);
  }

  egressId(index: number): number | null {
    return available(this.u16(index, AT.egressId), ONES_16);
  }

  /** Like the next, the kernel's index of the interface, which needs no ID. Undefined if it is not known. */
  ingressIndex(index: number): number | undefined {
    return this.interfaceIndex(index, TRAILER.ingress);
  }

  egressIndex(index: number): number | undefined {
    return this.interfaceIndex(index, TRAILER.egress);
  }

  /** The whole event as a plain object, which stays valid. */
  at(index: number): IoamEvent {
    if (!(index >= 0 && index < this.length))
      throw invalid(`a batch of ${this.length} events has no index ${index}`);
    const traceType = this.traceType(index);
    const flowId = this.flowId(index);
    const sequence = this.sequence(index);
    // Built key by key, so that absent keys are absent and the others keep their order.
    const event = {
      kind: this.kind(index),
      role: this.role(index),
      time: formatTime(this.seconds(index), this.nanoseconds(index)),
      namespace: this.namespace(index),
      traceType: traceTypeText(traceType),
    } as IoamEvent;
    if (flowId !== undefined) event.flowId = flowId;
    if (sequence !== undefined) event.sequence = sequence;
    event.segments = this.segments(index);
    event.packet = this.packet(index);
    event.data = this.data(index, traceType);
    if (event.kind === 'drop') event.reason = this.context.dropReason(this.u32(index, AT.reason));
    if (event.kind === 'trace') event.hops = readTraceHops(this.traceOption(index));
    return event;
  }

  *[Symbol.iterator](): Iterator<IoamEvent> {
    for (let index = 0; index < this.length; index++) yield this.at(index);
  }

  /** The option of a `trace` event, from its Namespace-ID on. @internal */
  traceOption(index: number): Buffer {
    const start = this.offsets[index] + AT.tail + this.u16(index, AT.snapshotLength);
    return this.bytes.subarray(start, start + this.u16(index, AT.traceLength));
  }

  /** Where the record's TRAILER starts in `bytes`, or -1 if it has none. @internal */
  trailerAt(index: number): number {
    const flags = this.u8(index, AT.flags);
    if (!(flags & RECORD_FLAGS.hasTrailer)) return -1;
    if (!(flags & RECORD_FLAGS.long)) return this.offsets[index] + AT.transitDelay;
    return (
      this.offsets[index] + AT.tail + this.u16(index, AT.snapshotLength) + this.u16(index, AT.traceLength)
    );
  }

  private packet(index: number): PacketSummary {
    const src = this.src(index);
    const dst = this.dst(index);
    const protocol = this.protocol(index);
    const length = this.packetLength(index);
    if (!this.hasPorts(index)) return { src, dst, protocol, length };
    return {
      src,
      dst,
      protocol,
      srcPort: this.u16(index, AT.srcPort),
      dstPort: this.u16(index, AT.dstPort),
      length,
    };
  }

  private data(index: number, traceType: number): NodeData {
    const flags = this.u8(index, AT.flags);
    const format = TIMESTAMP_FORMATS[flags & RECORD_FLAGS.timestampFormat];
    const data: NodeData = {};
    if (traceType & (TRACE_BITS['node-id'] | TRACE_BITS['node-id-wide']))
      data.hopLimit = this.hopLimit(index);
    if (traceType & TRACE_BITS['node-id']) data.nodeId = this.nodeId(index);
    if (traceType & TRACE_BITS.interfaces) {
      data.ingressId = this.ingressId(index);
      data.egressId = this.egressId(index);
    }
    if (traceType & TRACE_BITS['timestamp-seconds']) {
      data.timestampSeconds = timestampSeconds(format, this.seconds(index), this.context.taiOffset);
    }
    if (traceType & TRACE_BITS['timestamp-fraction']) {
      data.timestampFraction = timestampFraction(format, this.nanoseconds(index));
    }
    if (flags & RECORD_FLAGS.long) this.addLongData(data, index, traceType);
    return data;
  }

  private addLongData(data: NodeData, index: number, traceType: number): void {
    const word = (field: number): number | null => available(this.u32(index, field), ONES_32);
    const wide = (field: number): bigint => this.view.getBigUint64(this.offsets[index] + field, true);
    if (traceType & TRACE_BITS['transit-delay']) data.transitDelay = word(AT.transitDelay);
    if (traceType & TRACE_BITS['namespace-data']) data.namespaceData = word(AT.namespaceData);
    if (traceType & TRACE_BITS['queue-depth']) data.queueDepth = word(AT.queueDepth);
    if (traceType & TRACE_BITS['node-id-wide']) data.nodeIdWide = available(wide(AT.nodeIdWide), ONES_56);
    if (traceType & TRACE_BITS['interfaces-wide']) {
      data.ingressIdWide = word(AT.ingressIdWide);
      data.egressIdWide = word(AT.egressIdWide);
    }
    if (traceType & TRACE_BITS['namespace-data-wide']) {
      data.namespaceDataWide = available(wide(AT.namespaceDataWide), ONES_64);
    }
    // Linux has no buffer pool shared between queues to report on.
    if (traceType & TRACE_BITS['buffer-occupancy']) data.bufferOccupancy = null;
    if (traceType & TRACE_BITS.snapshot) {
      const schemaId = this.u32(index, AT.schemaId);
      const start = this.offsets[index] + AT.tail;
      const end = start + this.u16(index, AT.snapshotLength);
      data.snapshot =
        schemaId === ONES_24 ? null : { schemaId, data: this.bytes.toString('hex', start, end) };
    }
  }

  private interfaceIndex(index: number, field: number): number | undefined {
    const trailer = this.trailerAt(index);
    return (trailer >= 0 && this.view.getUint32(trailer + field, true)) || undefined;
  }

  private hasPorts(index: number): boolean {
    return (this.u8(index, AT.flags) & RECORD_FLAGS.hasPorts) !== 0;
  }

  private u8(index: number, field: number): number {
    return this.view.getUint8(this.offsets[index] + field);
  }

  private u16(index: number, field: number): number {
    return this.view.getUint16(this.offsets[index] + field, true);
  }

  private u32(index: number, field: number): number {
    return this.view.getUint32(this.offsets[index] + field, true);
  }
}
