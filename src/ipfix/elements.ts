/** The enterprise number that RFC 5612 sets aside for documentation. Operators can give their own. */
export const DEFAULT_ENTERPRISE_NUMBER = 32_473;

/** The IANA elements that ioamctl sends. */
export const IANA = {
  octetDeltaCount: 1,
  packetDeltaCount: 2,
  protocolIdentifier: 4,
  sourceTransportPort: 7,
  sourceIPv4Address: 8,
  ingressInterface: 10,
  destinationTransportPort: 11,
  destinationIPv4Address: 12,
  egressInterface: 14,
  sourceIPv6Address: 27,
  destinationIPv6Address: 28,
  exportedFlowRecordTotalCount: 42,
  interfaceName: 82,
  forwardingStatus: 89,
  droppedOctetDeltaCount: 132,
  droppedPacketDeltaCount: 133,
  observationDomainId: 149,
  flowStartMilliseconds: 152,
  flowEndMilliseconds: 153,
  ignoredPacketTotalCount: 164,
  notSentFlowTotalCount: 166,
  ipTTL: 192,
  observationDomainName: 300,
  informationElementId: 303,
  samplingSize: 309,
  samplingPopulation: 310,
  observationTimeMilliseconds: 323,
  observationTimeNanoseconds: 325,
  informationElementDataType: 339,
  informationElementDescription: 340,
  informationElementName: 341,
  informationElementRangeBegin: 342,
  informationElementRangeEnd: 343,
  informationElementSemantics: 344,
  informationElementUnits: 345,
  privateEnterpriseNumber: 346,
} as const;

/** The bits of ioamInterfaceState. */
export const INTERFACE_STATE = { up: 1, edge: 2, attached: 4 } as const;
/** The bits of ioamNodeState. */
export const NODE_STATE = { blindToDrops: 1 } as const;

/** The codes of RFC 5610, 3.1 and 3.6. */
export const DATA_TYPES = {
  octetArray: 0,
  unsigned8: 1,
  unsigned16: 2,
  unsigned32: 3,
  unsigned64: 4,
  string: 13,
  ipv6Address: 19,
} as const;
export const SEMANTICS = {
  default: 0,
  quantity: 1,
  totalCounter: 2,
  deltaCounter: 3,
  identifier: 4,
  flags: 5,
} as const;

export interface Element {
  id: number;
  type: keyof typeof DATA_TYPES;
  semantics: keyof typeof SEMANTICS;
  description: string;
}

function element(
  id: number,
  type: Element['type'],
  semantics: Element['semantics'],
  description: string,
): Element {
  return { id, type, semantics, description };
}

/** Our elements, under the enterprise number. An ID keeps its meaning for ever. */
export const IOAM = {
  ioamEventKind: element(1, 'unsigned8', 'identifier', '0 dex, 1 drop, 2 trace'),
  ioamNodeRole: element(2, 'unsigned8', 'identifier', '0 encap, 1 transit, 2 decap'),
  ioamNamespaceId: element(3, 'unsigned16', 'identifier', 'IOAM Namespace-ID'),
  ioamTraceType: element(4, 'unsigned32', 'flags', 'IOAM-Trace-Type'),
  ioamFlowId: element(5, 'unsigned32', 'identifier', 'DEX Flow ID'),
  ioamSequenceNumber: element(6, 'unsigned32', 'identifier', 'DEX Sequence Number'),
  ioamNodeId: element(7, 'unsigned32', 'identifier', 'Short node ID'),
  ioamIngressId: element(8, 'unsigned16', 'identifier', 'Short ingress interface ID'),
  ioamEgressId: element(9, 'unsigned16', 'identifier', 'Short egress interface ID'),
  ioamTimestampSeconds: element(10, 'unsigned32', 'quantity', 'Seconds, in the format of the namespace'),
  ioamTimestampFraction: element(11, 'unsigned32', 'quantity', 'Fraction, in the format of the namespace'),
  ioamTransitDelay: element(12, 'unsigned32', 'quantity', 'Nanoseconds from ingress to egress'),
  ioamNamespaceData: element(13, 'unsigned32', 'identifier', 'Short namespace data'),
  ioamQueueDepth: element(14, 'unsigned32', 'quantity', 'Packets in the egress queues'),
  ioamNodeIdWide: element(15, 'unsigned64', 'identifier', 'Wide node ID'),
  ioamIngressIdWide: element(16, 'unsigned32', 'identifier', 'Wide ingress interface ID'),
  ioamEgressIdWide: element(17, 'unsigned32', 'identifier', 'Wide egress interface ID'),
  ioamNamespaceDataWide: element(18, 'unsigned64', 'identifier', 'Wide namespace data'),
  ioamSchemaId: element(19, 'unsigned32', 'identifier', 'Schema ID of the opaque snapshot'),
  ioamSnapshotData: element(20, 'octetArray', 'default', 'Data of the opaque snapshot'),
  ioamDropReason: element(21, 'string', 'default', 'Why the kernel dropped the packet'),
  ioamPreallocatedTraceData: element(22, 'octetArray', 'default', 'Trace option, from its Namespace-ID on'),
  ioamEmittedTotalCount: element(23, 'unsigned64', 'totalCounter', 'Events that the node emitted'),
  ioamLostTotalCount: element(24, 'unsigned64', 'totalCounter', 'Events lost to a full ring'),
  ioamRateLimitedTotalCount: element(25, 'unsigned64', 'totalCounter', 'Events held back by the rate limit'),
  ioamTunnelEnd: element(26, 'ipv6Address', 'default', 'End of the tunnel, or :: for inline marking'),
  ioamSuspensionCause: element(27, 'unsigned8', 'identifier', 'Why marking is suspended'),
  ioamSuspensionReporter: element(28, 'ipv6Address', 'default', 'Sender of the ICMPv6 error, or ::'),
  ioamSuspensionCount: element(29, 'unsigned32', 'quantity', 'Suspensions in force on the node'),
  ioamInterfaceState: element(
    30,
    'unsigned8',
    'flags',
    '1 up with a carrier, 2 edge of the domain, 4 attached',
  ),
  ioamSampling: element(31, 'unsigned8', 'identifier', '0 first, 1 random, 2 flows'),
  ioamNamespaceList: element(32, 'octetArray', 'default', "The node's namespaces, two bytes each"),
  ioamNodeState: element(33, 'unsigned8', 'flags', '1 does not report what it drops'),

  // Only in summaries.
  ioamMissingDeltaCount: element(
    64,
    'unsigned64',
    'deltaCounter',
    'Sequence numbers that never reached the node',
  ),
  ioamUncertainDeltaCount: element(
    65,
    'unsigned64',
    'deltaCounter',
    'Unseen numbers that are no sign of loss',
  ),
  ioamReorderedDeltaCount: element(
    66,
    'unsigned64',
    'deltaCounter',
    'Numbers that arrived after a higher one',
  ),
  ioamMinTransitDelay: element(67, 'unsigned32', 'quantity', 'Least transit delay, in nanoseconds'),
  ioamMeanTransitDelay: element(68, 'unsigned32', 'quantity', 'Mean transit delay, in nanoseconds'),
  ioamMaxTransitDelay: element(69, 'unsigned32', 'quantity', 'Greatest transit delay, in nanoseconds'),
  ioamMeanQueueDepth: element(70, 'unsigned32', 'quantity', 'Mean of the packets in the egress queues'),
  ioamMaxQueueDepth: element(71, 'unsigned32', 'quantity', 'Most packets in the egress queues'),
  ioamDropReasonCounts: element(72, 'string', 'default', 'REASON=PACKETS, with commas between'),
} as const;

/** The University of Liege's number, under which the paper's exporter sends every field. */
export const ULIEGE_ENTERPRISE_NUMBER = 10_383;

/** The paper's elements, in the order of its templates. Three are little-endian, hence plain octets. */
export const ULIEGE = {
  namespaceId: element(0, 'unsigned16', 'identifier', 'IOAM Namespace-ID'),
  hopLimit: element(1, 'unsigned8', 'quantity', 'Hop limit'),
  nodeId: element(2, 'octetArray', 'default', 'Short node ID, little-endian'),
  ingressId: element(3, 'unsigned16', 'identifier', 'Short ingress interface ID'),
  egressId: element(4, 'unsigned16', 'identifier', 'Short egress interface ID'),
  timestampSeconds: element(5, 'unsigned32', 'quantity', 'POSIX seconds'),
  timestampFraction: element(6, 'unsigned32', 'quantity', 'Microseconds'),
  namespaceData: element(7, 'unsigned32', 'identifier', 'Short namespace data'),
  queueDepth: element(8, 'unsigned32', 'quantity', 'Queue depth'),
  nodeIdWide: element(9, 'octetArray', 'default', 'Wide node ID, little-endian'),
  ingressIdWide: element(10, 'unsigned32', 'identifier', 'Wide ingress interface ID'),
  egressIdWide: element(11, 'unsigned32', 'identifier', 'Wide egress interface ID'),
  namespaceDataWide: element(12, 'unsigned64', 'identifier', 'Wide namespace data'),
  schemaId: element(13, 'octetArray', 'default', 'Schema ID of the opaque snapshot, little-endian'),
  snapshotData: element(14, 'octetArray', 'default', 'Data of the opaque snapshot'),
  flowId: element(15, 'unsigned32', 'identifier', 'DEX Flow ID'),
  sequenceNumber: element(16, 'unsigned32', 'identifier', 'DEX Sequence Number'),
} as const;
