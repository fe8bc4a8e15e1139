import { isIPv4 } from 'node:net';
import { addressBytes, parseAddress } from '../../protocol/address';
import { SUSPENSION_CAUSES } from '../../protocol/suspension';
import { DATA_TYPES, IANA, INTERFACE_STATE, IOAM, NODE_STATE, SEMANTICS } from '../elements';
import type { ListedSuspension } from '../suspension-list';
import { VARIABLE_LENGTH } from '../wire';
import { type Filled, fieldsOf } from './block';
import type { Statistics } from './format';
import { makeTemplate, type Template } from './template';

const STATISTICS_TEMPLATE_ID = 400;
const TYPE_TEMPLATE_ID = 401;
const SUSPENSION_TEMPLATE_ID = 402;
const NODE_TEMPLATE_ID = 403;
const INTERFACE_TEMPLATE_ID = 404;
const IPV4_SUSPENSION_TEMPLATE_ID = 405;

/** The RFC 5610 record of each of our elements. */
export function typeRecords(enterpriseNumber: number): Filled[][] {
  return Object.entries(IOAM).map(([name, { id, type, semantics, description }]) => [
    [IANA.privateEnterpriseNumber, 4, enterpriseNumber],
    [IANA.informationElementId, 2, id],
    [IANA.informationElementDataType, 1, DATA_TYPES[type]],
    [IANA.informationElementSemantics, 1, SEMANTICS[semantics]],
    // No units and no range, but libfixbuf takes a record for a type record only if it has these.
    [IANA.informationElementUnits, 2, 0],
    [IANA.informationElementRangeBegin, 8, 0],
    [IANA.informationElementRangeEnd, 8, 0],
    [IANA.informationElementName, VARIABLE_LENGTH, Buffer.from(name)],
    [IANA.informationElementDescription, VARIABLE_LENGTH, Buffer.from(description)],
  ]);
}

export function typeTemplate(record: readonly Filled[], enterpriseNumber: number): Template {
  return makeTemplate(TYPE_TEMPLATE_ID, fieldsOf(record), enterpriseNumber, 2);
}

export function statisticsRecord(statistics: Statistics): Filled[] {
  return [
    [IANA.observationDomainId, 4, statistics.observationDomain],
    [IOAM.ioamNodeId, 3, statistics.nodeId],
    [IOAM.ioamEmittedTotalCount, 8, statistics.emitted],
    [IOAM.ioamLostTotalCount, 8, statistics.lost],
    [IOAM.ioamRateLimitedTotalCount, 8, statistics.rateLimited],
    [IANA.ignoredPacketTotalCount, 8, statistics.lost + statistics.rateLimited],
    [IANA.exportedFlowRecordTotalCount, 8, statistics.sent],
    [IANA.notSentFlowTotalCount, 8, statistics.notSent],
  ];
}

export function statisticsTemplate(record: readonly Filled[], enterpriseNumber: number): Template {
  return makeTemplate(STATISTICS_TEMPLATE_ID, fieldsOf(record), enterpriseNumber, 1);
}

/** One for each suspension that is listed. An empty list is one record, with a count of 0. */
export function suspensionRecords(
  { observationDomain, nodeId, suspensions }: Statistics,
  enterpriseNumber: number,
): [Template, Filled[]][] {
  if (!suspensions) return [];
  const address = (text?: string | null): Buffer => addressBytes(parseAddress(text ?? '::'));
  const recordOf = (item: ListedSuspension | undefined, ipv4: boolean): Filled[] => [
    [IANA.observationDomainId, 4, observationDomain],
    ipv4
      ? [IANA.destinationIPv4Address, 4, address(item?.destination).subarray(12)]
      : [IANA.destinationIPv6Address, 16, address(item?.destination)],
    [IOAM.ioamTunnelEnd, 16, address(item?.tunnelEnd)],
    [IOAM.ioamNodeId, 3, nodeId],
    [IOAM.ioamNamespaceId, 2, item?.namespace ?? 0],
    [
      IOAM.ioamSuspensionCause,
      1,
      item && item.cause !== 'other' ? SUSPENSION_CAUSES.indexOf(item.cause) : null,
    ],
    [IOAM.ioamSuspensionReporter, 16, address(item?.reporter)],
    [IOAM.ioamSuspensionCount, 4, suspensions.total],
    [IANA.observationTimeMilliseconds, 8, suspensions.time],
  ];
  // Records share a set only if they have the very same template.
  const templates: Record<number, Template> = {};
  return (suspensions.listed.length > 0 ? suspensions.listed : [undefined]).map((item) => {
    const ipv4 = isIPv4(item?.destination ?? '');
    const id = ipv4 ? IPV4_SUSPENSION_TEMPLATE_ID : SUSPENSION_TEMPLATE_ID;
    const record = recordOf(item, ipv4);
    templates[id] ??= makeTemplate(id, fieldsOf(record), enterpriseNumber, 3);
    return [templates[id], record];
  });
}

/** The node's name, and then each of its interfaces. */
export function identityRecords(
  { observationDomain, nodeId, identity }: Statistics,
  enterpriseNumber: number,
): [Template, Filled[]][] {
  if (!identity) return [];
  const scope: Filled = [IANA.observationDomainId, 4, observationDomain];
  const node: Filled[] = [
    scope,
    [IOAM.ioamNodeId, 3, nodeId],
    [IOAM.ioamNodeState, 1, identity.isBlindToDrops ? NODE_STATE.blindToDrops : 0],
    [IANA.observationDomainName, VARIABLE_LENGTH, Buffer.from(identity.name)],
    [
      IOAM.ioamNamespaceList,
      VARIABLE_LENGTH,
      Buffer.from(Uint16Array.from(identity.namespaces).buffer).swap16(),
    ],
  ];
  const interfaces = identity.interfaces.map(({ index, id, name, up, edge, attached }): Filled[] => [
    scope,
    [IANA.ingressInterface, 4, index],
    [IOAM.ioamIngressId, 2, id],
    [
      IOAM.ioamInterfaceState,
      1,
      (up ? INTERFACE_STATE.up : 0) |
        (edge ? INTERFACE_STATE.edge : 0) |
        (attached ? INTERFACE_STATE.attached : 0),
    ],
    [IANA.interfaceName, VARIABLE_LENGTH, Buffer.from(name)],
  ]);
  const template = makeTemplate(INTERFACE_TEMPLATE_ID, fieldsOf(interfaces[0] ?? []), enterpriseNumber, 2);
  return [
    [makeTemplate(NODE_TEMPLATE_ID, fieldsOf(node), enterpriseNumber, 1), node],
    ...interfaces.map((record): [Template, Filled[]] => [template, record]),
  ];
}
