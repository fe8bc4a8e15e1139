import { available, type NodeData, ONES_16, ONES_24, ONES_32, ONES_56, ONES_64 } from './event';
import { CHECKSUM_COMPLEMENT_BIT, TRACE_BITS } from './trace-type';

const HEADER_LENGTH = 8;

function readNodeData(bytes: Buffer, start: number, traceType: number): NodeData {
  const data: NodeData = {};
  let offset = start;
  const word = (): number => {
    offset += 4;
    return bytes.readUInt32BE(offset - 4);
  };
  const wide = (): bigint => (BigInt(word()) << 32n) | BigInt(word());
  const optional = (): number | null => available(word(), ONES_32);

  if (traceType & TRACE_BITS['node-id']) {
    data.hopLimit = bytes[offset];
    data.nodeId = available(word() & ONES_24, ONES_24);
  }
  if (traceType & TRACE_BITS.interfaces) {
    const both = word();
    data.ingressId = available(both >>> 16, ONES_16);
    data.egressId = available(both & ONES_16, ONES_16);
  }
  if (traceType & TRACE_BITS['timestamp-seconds']) data.timestampSeconds = optional();
  if (traceType & TRACE_BITS['timestamp-fraction']) data.timestampFraction = optional();
  if (traceType & TRACE_BITS['transit-delay']) data.transitDelay = optional();
  if (traceType & TRACE_BITS['namespace-data']) data.namespaceData = optional();
  if (traceType & TRACE_BITS['queue-depth']) data.queueDepth = optional();
  if (traceType & CHECKSUM_COMPLEMENT_BIT) offset += 4;
  if (traceType & TRACE_BITS['node-id-wide']) {
    data.hopLimit = bytes[offset];
    data.nodeIdWide = available(wide() & ONES_56, ONES_56);
  }
  if (traceType & TRACE_BITS['interfaces-wide']) {
    data.ingressIdWide = optional();
    data.egressIdWide = optional();
  }
  if (traceType & TRACE_BITS['namespace-data-wide']) data.namespaceDataWide = available(wide(), ONES_64);
  if (traceType & TRACE_BITS['buffer-occupancy']) data.bufferOccupancy = optional();
  return data;
}

/** The bytes that the fixed-size fields of a trace type take at each node. */
function fixedLength(traceType: number): number {
  const wideBits =
    TRACE_BITS['node-id-wide'] | TRACE_BITS['interfaces-wide'] | TRACE_BITS['namespace-data-wide'];
  let length = 0;
  for (let bit = TRACE_BITS['node-id']; bit > TRACE_BITS.snapshot; bit >>= 1) {
    if (traceType & bit) length += bit & wideBits ? 8 : 4;
  }
  return length;
}

/**
 * The hops of a trace option (RFC 9197, 4.4), in the order of the path. `option` starts at the Namespace-ID.
 * Reading stops at the first entry that the option does not hold whole.
 */
export function readTraceHops(
  option: Buffer,
  variant: 'pre-allocated' | 'incremental' = 'pre-allocated',
): NodeData[] {
  if (option.length < HEADER_LENGTH) return [];
  const nodeLength = (option[2] >> 3) * 4;
  const traceType = option.readUIntBE(4, 3);
  const hasSnapshot = (traceType & TRACE_BITS.snapshot) !== 0;
  if (nodeLength < fixedLength(traceType) || (nodeLength === 0 && !hasSnapshot)) return [];

  const hops: NodeData[] = [];
  let offset = HEADER_LENGTH + (variant === 'pre-allocated' ? (option[3] & 0x7f) * 4 : 0);
  for (;;) {
    const snapshotAt = offset + nodeLength;
    const end = hasSnapshot ? snapshotAt + 4 + (option[snapshotAt] ?? 0) * 4 : snapshotAt;
    if (end > option.length) return hops.reverse();
    const hop = readNodeData(option, offset, traceType);
    if (hasSnapshot) {
      const schemaId = option.readUIntBE(snapshotAt + 1, 3);
      hop.snapshot =
        schemaId === ONES_24 ? null : { schemaId, data: option.toString('hex', snapshotAt + 4, end) };
    }
    hops.push(hop);
    offset = end;
  }
}
