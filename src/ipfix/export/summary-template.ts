import { IANA, IOAM } from '../elements';
import { VARIABLE_LENGTH } from '../wire';
import { IPV4_ADDRESSES, IPV6_ADDRESSES } from './event-template';
import { type Field, makeTemplate, type Template } from './template';

/** Past those of the events, so that one collector can take both from the same address. */
const FIRST_SUMMARY_TEMPLATE_ID = 2048;

/** The sum of these is a summary's shape, and each shape has one template. */
export const SUMMARY_SHAPE = { ipv4: 1, flowId: 2, delay: 4, queue: 8, drops: 16 } as const;

// Each has its full width. Without ioamEventKind, no reader of ours takes the record for an event.
const ALWAYS: readonly Field[] = [
  [IANA.flowStartMilliseconds, 8],
  [IANA.flowEndMilliseconds, 8],
  [IANA.octetDeltaCount, 8],
  [IANA.packetDeltaCount, 8],
  [IANA.droppedOctetDeltaCount, 8],
  [IANA.droppedPacketDeltaCount, 8],
  [IOAM.ioamMissingDeltaCount, 8],
  [IOAM.ioamUncertainDeltaCount, 8],
  [IOAM.ioamReorderedDeltaCount, 8],
  [IANA.ingressInterface, 4],
  [IANA.egressInterface, 4],
  [IANA.sourceTransportPort, 2],
  [IANA.destinationTransportPort, 2],
  [IANA.protocolIdentifier, 1],
  [IOAM.ioamNodeRole, 1],
  [IOAM.ioamNamespaceId, 2],
];

const GROUPS: [number, ...Field[]][] = [
  [SUMMARY_SHAPE.flowId, [IOAM.ioamFlowId, 4]],
  [
    SUMMARY_SHAPE.delay,
    [IOAM.ioamMinTransitDelay, 4],
    [IOAM.ioamMeanTransitDelay, 4],
    [IOAM.ioamMaxTransitDelay, 4],
  ],
  [SUMMARY_SHAPE.queue, [IOAM.ioamMeanQueueDepth, 4], [IOAM.ioamMaxQueueDepth, 4]],
  [SUMMARY_SHAPE.drops, [IOAM.ioamDropReasonCounts, VARIABLE_LENGTH]],
];

export function summaryTemplate(shape: number, enterpriseNumber: number): Template {
  const groups = GROUPS.flatMap(([bit, ...fields]) => (shape & bit ? fields : []));
  const fields = [...(shape & SUMMARY_SHAPE.ipv4 ? IPV4_ADDRESSES : IPV6_ADDRESSES), ...ALWAYS, ...groups];
  return makeTemplate(FIRST_SUMMARY_TEMPLATE_ID + shape, fields, enterpriseNumber);
}
