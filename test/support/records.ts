import { DEFAULT_ENTERPRISE_NUMBER } from '../../src/ipfix/elements';
import { RecordBlock } from '../../src/ipfix/export/block';
import type { Format, Statistics } from '../../src/ipfix/export/format';
import { Session } from '../../src/ipfix/export/session';
import { StandardFormat } from '../../src/ipfix/export/standard-format';
import { addressBytes, parseAddress } from '../../src/protocol/address';
import { EventBatch } from '../../src/protocol/batch';
import { EVENT_KINDS, type EventKind, ROLES, type Role } from '../../src/protocol/event';
import { RECORD, RECORD_FLAGS, TRAILER } from '../../src/protocol/record';
import { TIMESTAMP_FORMATS, type TimestampFormat } from '../../src/protocol/timestamp';
import { FLOW_ID_FLAG, SEQUENCE_FLAG } from '../../src/protocol/trace-type';

/** `null` leaves out the flow ID, the sequence number or the ports, and makes any other field unavailable. */
const DEFAULTS = {
  kind: 'dex' as EventKind,
  role: 'transit' as Role,
  seconds: 1_767_607_200,
  nanoseconds: 123_456_789,
  timestamp: 'posix' as TimestampFormat,
  namespace: 123,
  traceType: 0xf00000,
  flowId: 0x11223344 as number | null,
  sequence: 7 as number | null,
  segments: 1,
  src: 'fd00:1::1',
  dst: 'fd00:5::2',
  protocol: 17,
  srcPort: 40_000 as number | null,
  dstPort: 7000 as number | null,
  length: 172,
  hopLimit: 62,
  nodeId: 2 as number | null,
  ingressId: 21 as number | null,
  egressId: 22 as number | null,
  ingressIndex: 0,
  egressIndex: 0,
  /** K, N and a position in SAMPLINGS. */
  share: [0, 0, 0],
  /** False for a record as the first release wrote it. */
  hasTrailer: true,
  transitDelay: null as number | null,
  queueDepth: null as number | null,
  namespaceData: null as number | null,
  nodeIdWide: null as bigint | null,
  ingressIdWide: null as number | null,
  egressIdWide: null as number | null,
  namespaceDataWide: null as bigint | null,
  snapshot: null as { schemaId: number; data: string } | null,
  reason: 'NETFILTER_DROP',
  /** The trace option from its Namespace-ID on, in hex. */
  trace: '',
};

export type RecordDescription = Partial<typeof DEFAULTS>;

function recordOf(description: RecordDescription, reasons: string[]): Buffer {
  const event = { ...DEFAULTS, ...description };
  const snapshot = Buffer.from(event.snapshot?.data ?? '', 'hex');
  const trace = Buffer.from(event.trace, 'hex');
  const record = Buffer.concat([Buffer.alloc(RECORD.tail), snapshot, trace]);
  const put = (length: number, fields: Partial<Record<keyof typeof RECORD, number | null>>) => {
    for (const [name, value] of Object.entries(fields)) {
      record.writeUIntLE(value ?? 2 ** (8 * length) - 1, RECORD[name as keyof typeof RECORD], length);
    }
  };
  const pick = (...names: (keyof typeof DEFAULTS)[]) =>
    Object.fromEntries(names.map((name) => [name, event[name]]));
  const long = event.kind !== 'dex' || (event.traceType & ~0xf00000) !== 0;
  if (!reasons.includes(event.reason)) reasons.push(event.reason);

  put(1, {
    ...pick('protocol', 'hopLimit'),
    kind: EVENT_KINDS.indexOf(event.kind),
    role: ROLES.indexOf(event.role),
    extFlags: (event.flowId === null ? 0 : FLOW_ID_FLAG) | (event.sequence === null ? 0 : SEQUENCE_FLAG),
    flags:
      TIMESTAMP_FORMATS.indexOf(event.timestamp) |
      (event.srcPort === null ? 0 : RECORD_FLAGS.hasPorts) |
      (long ? RECORD_FLAGS.long : 0) |
      (event.hasTrailer ? RECORD_FLAGS.hasTrailer : 0),
  });
  put(2, pick('namespace', 'segments', 'srcPort', 'dstPort', 'ingressId', 'egressId'));
  put(2, { snapshotLength: snapshot.length, traceLength: trace.length });
  put(3, { ...pick('traceType', 'nodeId'), schemaId: event.snapshot?.schemaId });
  put(4, pick('seconds', 'nanoseconds', 'flowId', 'sequence', 'length', 'transitDelay', 'queueDepth'));
  put(4, {
    ...pick('namespaceData', 'ingressIdWide', 'egressIdWide'),
    reason: reasons.indexOf(event.reason),
  });
  record.writeBigUInt64LE(event.nodeIdWide ?? 2n ** 56n - 1n, RECORD.nodeIdWide);
  record.writeBigUInt64LE(event.namespaceDataWide ?? 2n ** 64n - 1n, RECORD.namespaceDataWide);
  addressBytes(parseAddress(event.src)).copy(record, RECORD.src);
  addressBytes(parseAddress(event.dst)).copy(record, RECORD.dst);
  const trailer = Buffer.alloc(TRAILER.size);
  trailer.writeUInt32LE(event.ingressIndex, TRAILER.ingress);
  trailer.writeUInt32LE(event.egressIndex, TRAILER.egress);
  trailer.writeUInt32LE(event.share[0], TRAILER.sampleK);
  trailer.writeUInt32LE(event.share[1], TRAILER.sampleN);
  trailer.writeUInt8(event.share[2], TRAILER.sampling);
  return Buffer.concat([
    long ? record : record.subarray(0, RECORD.transitDelay),
    ...(event.hasTrailer ? [trailer] : []),
  ]);
}

/** Events as the ring holds them. */
export function batchOf(descriptions: readonly RecordDescription[]): EventBatch {
  const reasons: string[] = [];
  const records = descriptions.map((description) => recordOf(description, reasons));
  const offsets = new Uint32Array(records.length);
  for (let index = 1; index < records.length; index++) {
    offsets[index] = offsets[index - 1] + records[index - 1].length;
  }
  return new EventBatch(Buffer.concat(records), offsets, {
    taiOffset: 37,
    dropReason: (code) => reasons[code],
  });
}

/** Copies of a block's messages. */
export function framed(session: Session, block: RecordBlock, now: number): Buffer[] {
  const { bytes, lengths } = session.frame(block, now);
  let end = 0;
  return lengths.map((length) => {
    end += length;
    return Buffer.from(bytes.subarray(end - length, end));
  });
}

/** The messages of one session that exports `batch`: type records, statistics if given, then the events. */
export function messagesOf(
  batch: EventBatch,
  {
    format = new StandardFormat(DEFAULT_ENTERPRISE_NUMBER) as Format,
    observationDomain = 2,
    messageLength = 1452,
    statistics = undefined as Statistics | undefined,
    now = Date.now(),
  } = {},
): Buffer[] {
  const session = new Session({
    observationDomain,
    messageLength,
    repeatsTemplates: format.repeatsTemplates,
  });
  const block = new RecordBlock();
  const messages: Buffer[] = [];
  const flush = () => {
    messages.push(...framed(session, block, now));
    block.clear();
  };
  format.describe?.(block);
  if (statistics) format.report?.(statistics, block);
  flush();
  for (let index = 0; index < batch.length; index++) {
    format.encode(batch, index, block);
    if (block.isFull) flush();
  }
  flush();
  return messages;
}
