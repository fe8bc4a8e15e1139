import { IANA, IOAM } from '../elements';
import { FIRST_TEMPLATE_ID, VARIABLE_LENGTH } from '../wire';
import { type Field, makeTemplate, type Template } from './template';

/** The optional groups of fields. Their sum is a record's shape, and each shape has one template. */
export const SHAPE = {
  ports: 1,
  flowId: 2,
  sequence: 4,
  long: 8,
  snapshot: 16,
  drop: 32,
  trace: 64,
  // The next bit would lead to the IDs of the options templates.
  sampled: 256,
  /** No group, but the other kind of addresses. */
  ipv4: 512,
} as const;

export const IPV6_ADDRESSES: readonly Field[] = [
  [IANA.sourceIPv6Address, 16],
  [IANA.destinationIPv6Address, 16],
];

export const IPV4_ADDRESSES: readonly Field[] = [
  [IANA.sourceIPv4Address, 4],
  [IANA.destinationIPv4Address, 4],
];

const ALWAYS: readonly Field[] = [
  [IANA.observationTimeNanoseconds, 8],
  // nfdump reads no smaller form of a time.
  [IANA.flowStartMilliseconds, 8],
  [IANA.flowEndMilliseconds, 8],
  [IANA.octetDeltaCount, 4],
  [IANA.packetDeltaCount, 2],
  [IANA.protocolIdentifier, 1],
  [IOAM.ioamEventKind, 1],
  [IOAM.ioamNodeRole, 1],
  [IOAM.ioamTraceType, 3],
  [IANA.ipTTL, 1],
  [IOAM.ioamNodeId, 3],
  [IOAM.ioamIngressId, 2],
  [IOAM.ioamEgressId, 2],
  [IOAM.ioamTimestampSeconds, 4],
  [IOAM.ioamTimestampFraction, 4],
  [IOAM.ioamNamespaceId, 2],
  [IANA.ingressInterface, 4],
  [IANA.egressInterface, 4],
];

type Group = Exclude<keyof typeof SHAPE, 'ipv4'>;

const GROUPS: Record<Group, readonly Field[]> = {
  ports: [
    [IANA.sourceTransportPort, 2],
    [IANA.destinationTransportPort, 2],
  ],
  flowId: [[IOAM.ioamFlowId, 4]],
  sequence: [[IOAM.ioamSequenceNumber, 4]],
  long: [
    [IOAM.ioamTransitDelay, 4],
    [IOAM.ioamNamespaceData, 4],
    [IOAM.ioamQueueDepth, 4],
    [IOAM.ioamNodeIdWide, 7],
    [IOAM.ioamIngressIdWide, 4],
    [IOAM.ioamEgressIdWide, 4],
    [IOAM.ioamNamespaceDataWide, 8],
  ],
  snapshot: [
    [IOAM.ioamSchemaId, 3],
    [IOAM.ioamSnapshotData, VARIABLE_LENGTH],
  ],
  drop: [
    [IANA.forwardingStatus, 1],
    [IOAM.ioamDropReason, VARIABLE_LENGTH],
  ],
  trace: [[IOAM.ioamPreallocatedTraceData, VARIABLE_LENGTH]],
  sampled: [
    [IOAM.ioamSampling, 1],
    [IANA.samplingSize, 4],
    [IANA.samplingPopulation, 4],
  ],
};

export function eventTemplate(shape: number, enterpriseNumber: number): Template {
  const groups = (Object.keys(GROUPS) as Group[]).filter((name) => shape & SHAPE[name]);
  const addresses = shape & SHAPE.ipv4 ? IPV4_ADDRESSES : IPV6_ADDRESSES;
  const fields = [...addresses, ...ALWAYS, ...groups.flatMap((name) => GROUPS[name])];
  return makeTemplate(FIRST_TEMPLATE_ID + shape, fields, enterpriseNumber);
}
