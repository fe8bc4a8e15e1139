import { IANA, IOAM, ULIEGE, ULIEGE_ENTERPRISE_NUMBER } from '../elements';
import { ENTERPRISE_BIT, FIRST_TEMPLATE_ID, LONG_LENGTH_MARK, VARIABLE_LENGTH } from '../wire';

const MAX_TEMPLATE_FIELDS = 128;

/** What the decoder reads, each with its ID among IANA's elements, ours and the paper's. */
const ELEMENTS = {
  src: { iana: IANA.sourceIPv6Address, exactly: 16 },
  dst: { iana: IANA.destinationIPv6Address, exactly: 16 },
  srcIpv4: { iana: IANA.sourceIPv4Address, exactly: 4 },
  dstIpv4: { iana: IANA.destinationIPv4Address, exactly: 4 },
  time: { iana: IANA.observationTimeNanoseconds, exactly: 8 },
  length: { iana: IANA.octetDeltaCount },
  segments: { iana: IANA.packetDeltaCount },
  protocol: { iana: IANA.protocolIdentifier },
  srcPort: { iana: IANA.sourceTransportPort },
  dstPort: { iana: IANA.destinationTransportPort },
  hopLimit: { iana: IANA.ipTTL, paper: ULIEGE.hopLimit },
  ignored: { iana: IANA.ignoredPacketTotalCount },
  notSent: { iana: IANA.notSentFlowTotalCount },
  emitted: { ours: IOAM.ioamEmittedTotalCount },
  kind: { ours: IOAM.ioamEventKind },
  role: { ours: IOAM.ioamNodeRole },
  traceType: { ours: IOAM.ioamTraceType },
  namespace: { ours: IOAM.ioamNamespaceId, paper: ULIEGE.namespaceId },
  flowId: { ours: IOAM.ioamFlowId, paper: ULIEGE.flowId },
  sequence: { ours: IOAM.ioamSequenceNumber, paper: ULIEGE.sequenceNumber },
  nodeId: { ours: IOAM.ioamNodeId, paper: ULIEGE.nodeId },
  ingressId: { ours: IOAM.ioamIngressId, paper: ULIEGE.ingressId },
  egressId: { ours: IOAM.ioamEgressId, paper: ULIEGE.egressId },
  timestampSeconds: { ours: IOAM.ioamTimestampSeconds, paper: ULIEGE.timestampSeconds },
  timestampFraction: { ours: IOAM.ioamTimestampFraction, paper: ULIEGE.timestampFraction },
  transitDelay: { ours: IOAM.ioamTransitDelay },
  namespaceData: { ours: IOAM.ioamNamespaceData, paper: ULIEGE.namespaceData },
  queueDepth: { ours: IOAM.ioamQueueDepth, paper: ULIEGE.queueDepth },
  nodeIdWide: { ours: IOAM.ioamNodeIdWide, paper: ULIEGE.nodeIdWide },
  ingressIdWide: { ours: IOAM.ioamIngressIdWide, paper: ULIEGE.ingressIdWide },
  egressIdWide: { ours: IOAM.ioamEgressIdWide, paper: ULIEGE.egressIdWide },
  namespaceDataWide: { ours: IOAM.ioamNamespaceDataWide, paper: ULIEGE.namespaceDataWide },
  schemaId: { ours: IOAM.ioamSchemaId, paper: ULIEGE.schemaId },
  snapshotData: { ours: IOAM.ioamSnapshotData, paper: ULIEGE.snapshotData, octets: true },
  reason: { ours: IOAM.ioamDropReason, octets: true },
  trace: { ours: IOAM.ioamPreallocatedTraceData, octets: true },
  ingressIndex: { iana: IANA.ingressInterface },
  egressIndex: { iana: IANA.egressInterface },
  sampling: { ours: IOAM.ioamSampling },
  sampleK: { iana: IANA.samplingSize },
  sampleN: { iana: IANA.samplingPopulation },
  nodeName: { iana: IANA.observationDomainName, octets: true },
  namespaces: { ours: IOAM.ioamNamespaceList, octets: true },
  nodeState: { ours: IOAM.ioamNodeState },
  interfaceName: { iana: IANA.interfaceName, octets: true },
  interfaceState: { ours: IOAM.ioamInterfaceState },
  listTime: { iana: IANA.observationTimeMilliseconds },
  tunnelEnd: { ours: IOAM.ioamTunnelEnd, exactly: 16 },
  suspensionCause: { ours: IOAM.ioamSuspensionCause },
  reporter: { ours: IOAM.ioamSuspensionReporter, exactly: 16 },
  suspensionCount: { ours: IOAM.ioamSuspensionCount },
} as const;

interface Known {
  iana?: number;
  ours?: { id: number };
  paper?: { id: number };
  exactly?: number;
  octets?: boolean;
}

const KNOWN: Known[] = Object.values(ELEMENTS);
const UNKNOWN = KNOWN.length;

export const FIELD = Object.fromEntries(
  Object.keys(ELEMENTS).map((name, index) => [name, index]),
) as Readonly<Record<keyof typeof ELEMENTS, number>>;

function fieldOf(id: number, enterprise: number | undefined, ours: number, size: number): number {
  const field = KNOWN.findIndex((known) => {
    if (enterprise === undefined) return known.iana === id;
    if (enterprise === ULIEGE_ENTERPRISE_NUMBER) return known.paper?.id === id;
    return enterprise === ours && known.ours?.id === id;
  });
  if (field < 0) return UNKNOWN;
  const { exactly, octets } = KNOWN[field];
  return octets || (exactly ? size === exactly : size >= 1 && size <= 8) ? field : UNKNOWN;
}

/** `ioamctl` and `paper` records are events, `statistics`, `suspension` and `name` an agent's news. The rest are skipped. */
export type Content = 'ioamctl' | 'paper' | 'statistics' | 'suspension' | 'name' | 'options' | 'foreign';

/** A record's layout, and a reader of the record that it was last placed on. */
export class Template {
  readonly content: Content;
  /** Whether its packet's addresses are those of IPv4. */
  readonly isIpv4: boolean;
  /** The length of the shortest record; what is left of a set below that is padding. */
  readonly minLength: number = 0;
  view: DataView = new DataView(new ArrayBuffer(0));
  private start = 0;
  private readonly variable: boolean;
  private readonly offsets = new Array<number>(UNKNOWN + 1).fill(-1);
  private readonly sizes = new Array<number>(UNKNOWN + 1).fill(0);

  constructor(
    private readonly fields: readonly { field: number; size: number }[],
    readonly isOptions: boolean,
    fromPaper: boolean,
  ) {
    for (const { field, size } of fields) {
      this.offsets[field] = this.minLength;
      this.sizes[field] = size;
      this.minLength += size === VARIABLE_LENGTH ? 1 : size;
    }
    this.variable = fields.some(({ size }) => size === VARIABLE_LENGTH);
    this.isIpv4 = this.has(FIELD.dstIpv4) && !this.has(FIELD.dst);
    const addresses = this.isIpv4 ? [FIELD.srcIpv4, FIELD.dstIpv4] : [FIELD.src, FIELD.dst];
    const whole = [FIELD.kind, FIELD.role, FIELD.namespace, ...addresses, FIELD.time, FIELD.hopLimit];
    const named = [
      [FIELD.nodeName, FIELD.nodeId],
      [FIELD.interfaceName, FIELD.interfaceState],
    ];
    if (isOptions && this.has(FIELD.suspensionCount)) this.content = 'suspension';
    else if (isOptions && named.some((fields) => fields.every((field) => this.has(field))))
      this.content = 'name';
    else if (isOptions) this.content = this.has(FIELD.emitted) ? 'statistics' : 'options';
    else if (whole.every((field) => this.has(field))) this.content = 'ioamctl';
    else this.content = fromPaper && this.has(FIELD.namespace) ? 'paper' : 'foreign';
  }

  /** Places the reader on the record at `start`. Returns where it ends, or -1 if that is past `limit`. */
  place(view: DataView, start: number, limit: number): number {
    this.view = view;
    this.start = start;
    if (!this.variable) return start + this.minLength;
    let at = start;
    for (const { field, size } of this.fields) {
      let length = size;
      if (size === VARIABLE_LENGTH) {
        if (at >= limit) return -1;
        length = view.getUint8(at++);
        if (length === LONG_LENGTH_MARK) {
          if (at + 2 > limit) return -1;
          length = view.getUint16(at);
          // The paper's exporter writes this length little-endian, and one record a set.
          if (this.content === 'paper' && at + 2 + length > limit) length = view.getUint16(at, true);
          at += 2;
        }
      }
      this.offsets[field] = at - start;
      this.sizes[field] = length;
      at += length;
    }
    return at > limit ? -1 : at;
  }

  has(field: number): boolean {
    return this.offsets[field] >= 0;
  }

  offset(field: number): number {
    return this.start + this.offsets[field];
  }

  /** An unsigned integer of any reduced size; of a longer one, the low 32 bits. */
  uint(field: number, absent = 0): number {
    const size = this.sizes[field];
    const at = this.start + this.offsets[field];
    if (size >= 4) return this.view.getUint32(at + size - 4);
    if (size === 1) return this.view.getUint8(at);
    if (size === 2) return this.view.getUint16(at);
    return size === 3 ? (this.view.getUint8(at) << 16) | this.view.getUint16(at + 1) : absent;
  }

  wide(field: number): bigint {
    return BigInt(`0x0${this.octets(field).toString('hex')}`);
  }

  /** A node or schema ID, which the paper's exporter sends little-endian. */
  identifier(field: number): bigint {
    if (this.content !== 'paper') return this.wide(field);
    return this.octets(field).reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);
  }

  /** The bytes in place: valid only as long as the message is. */
  octets(field: number): Buffer {
    if (!this.has(field)) return Buffer.alloc(0);
    return Buffer.from(this.view.buffer, this.view.byteOffset + this.offset(field), this.sizes[field]);
  }
}

export interface TemplateRecord {
  id: number;
  /** Absent in a withdrawal, and if the template has too many fields. */
  template?: Template;
  withdrawn: boolean;
}

/** The records of a template set, or undefined if it is malformed. */
export function readTemplates(
  view: DataView,
  start: number,
  end: number,
  isOptions: boolean,
  ourEnterprise: number,
): TemplateRecord[] | undefined {
  const records: TemplateRecord[] = [];
  let at = start;
  while (at + 4 <= end && view.getUint32(at) !== 0) {
    const id = view.getUint16(at);
    const count = view.getUint16(at + 2);
    at += isOptions && count > 0 ? 6 : 4;
    const fields: { field: number; size: number }[] = [];
    let fromPaper = false;
    while (fields.length < count) {
      if (at + 4 > end) return undefined;
      const element = view.getUint16(at);
      const size = view.getUint16(at + 2);
      at += element & ENTERPRISE_BIT ? 8 : 4;
      if (at > end) return undefined;
      const enterprise = element & ENTERPRISE_BIT ? view.getUint32(at - 4) : undefined;
      fromPaper ||= enterprise === ULIEGE_ENTERPRISE_NUMBER;
      fields.push({ field: fieldOf(element & ~ENTERPRISE_BIT, enterprise, ourEnterprise, size), size });
    }
    if (count > 0 && (id < FIRST_TEMPLATE_ID || fields.every(({ size }) => size === 0))) return undefined;
    const usable = count > 0 && count <= MAX_TEMPLATE_FIELDS;
    const template = usable ? new Template(fields, isOptions, fromPaper) : undefined;
    records.push({ id, template, withdrawn: count === 0 });
  }
  return records;
}
