import { ROLES, type Role } from '../../protocol/event';
import { withoutUndefined } from '../../protocol/fields';
import type { FlowSummary, SummaryRow } from '../../protocol/summary';
import type { FlowSlots } from './flow-slots';
import * as layouts from './layouts';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FIGURE, FLOW, KEY_FLAGS, REASON_SLOTS } = layouts;

/** Reads one flow of the table after another. */
export class FlowRow implements SummaryRow {
  readonly view: DataView;
  addressesAt = 0;
  namespace = 0;
  flowId: number | undefined;
  protocol = 0;
  srcPort: number | undefined;
  dstPort: number | undefined;
  role: Role = 'transit';
  ingressIndex = 0;
  egressIndex = 0;
  first = 0;
  last = 0;
  packets = 0;
  bytes = 0;
  missing = 0;
  reordered = 0;
  uncertain = 0;
  dropped = 0;
  droppedBytes = 0;
  dropReasons: FlowSummary['dropReasons'];
  transitDelayNs: FlowSummary['transitDelayNs'];
  queueDepth: FlowSummary['queueDepth'];
  private flow = 0;

  constructor(
    private readonly flows: FlowSlots,
    private readonly dropReason: (code: number) => string,
  ) {
    this.view = flows.view;
  }

  moveTo(flow: number): this {
    this.flow = flow;
    this.readKey(flow);
    this.readFigures(flow >> 1);
    this.dropReasons = this.dropped > 0 ? this.reasonsOf(flow) : undefined;
    return this;
  }

  /** A plain object, which stays valid. */
  toSummary(): FlowSummary {
    const { namespace, flowId, protocol, srcPort, dstPort, role } = this;
    const { packets, bytes, missing, reordered, dropped, uncertain } = this;
    const src = this.flows.addressText(this.flow, 'src');
    const dst = this.flows.addressText(this.flow, 'dst');
    const whole = {
      namespace,
      flowId,
      src,
      dst,
      protocol,
      srcPort,
      dstPort,
      packets,
      bytes,
      missing,
      reordered,
      dropped,
      uncertain,
      role,
    };
    const flow: FlowSummary = flowId === undefined || srcPort === undefined ? withoutUndefined(whole) : whole;
    if (this.dropReasons) flow.dropReasons = this.dropReasons;
    if (this.transitDelayNs) flow.transitDelayNs = this.transitDelayNs;
    if (this.queueDepth) flow.queueDepth = this.queueDepth;
    return flow;
  }

  private readKey(flow: number): void {
    const { ints } = this.flows;
    const label = ints[flow + FLOW.label];
    const hasPorts = label & KEY_FLAGS.hasPorts;
    this.addressesAt = 4 * (flow + FLOW.src);
    this.namespace = label & 0xffff;
    this.protocol = (label >> 16) & 0xff;
    this.flowId = label & KEY_FLAGS.hasFlowId ? ints[flow + FLOW.flowId] >>> 0 : undefined;
    this.srcPort = hasPorts ? ints[flow + FLOW.ports] & 0xffff : undefined;
    this.dstPort = hasPorts ? ints[flow + FLOW.ports] >>> 16 : undefined;
    this.role = ROLES[ints[flow + FLOW.role]];
    this.ingressIndex = ints[flow + FLOW.ingress];
    this.egressIndex = ints[flow + FLOW.egress];
  }

  private readFigures(at: number): void {
    const { floats, details } = this.flows;
    this.first = Math.floor(floats[at + FIGURE.first]);
    this.last = Math.floor(floats[at + FIGURE.last]);
    // Rounding makes them small integers again, which V8 keeps in an object without boxing them.
    this.packets = Math.round(floats[at + FIGURE.packets]);
    this.bytes = Math.round(floats[at + FIGURE.bytes]);
    this.missing = Math.round(details[at + DETAIL.missing]);
    this.reordered = Math.round(details[at + DETAIL.reordered]);
    this.uncertain = Math.round(details[at + DETAIL.uncertain]);
    this.dropped = Math.round(details[at + DETAIL.dropped]);
    this.droppedBytes = details[at + DETAIL.droppedBytes];
    const delays = details[at + DETAIL.delays];
    const depths = details[at + DETAIL.depths];
    this.transitDelayNs = delays
      ? {
          min: details[at + DETAIL.delayMin],
          mean: Math.round(details[at + DETAIL.delaySum] / delays),
          max: details[at + DETAIL.delayMax],
        }
      : undefined;
    this.queueDepth = depths
      ? { mean: Math.round(details[at + DETAIL.depthSum] / depths), max: details[at + DETAIL.depthMax] }
      : undefined;
  }

  private reasonsOf(flow: number): Record<string, number> {
    const { detailWords } = this.flows;
    const reasons: [string, number][] = [];
    let others = this.dropped;
    for (let slot = 0; slot < REASON_SLOTS; slot++) {
      const count = detailWords[flow + 2 * DETAIL.reasonCounts + slot];
      if (count > 0)
        reasons.push([this.dropReason(detailWords[flow + 2 * DETAIL.reasonCodes + slot]), count]);
      others -= count;
    }
    if (others > 0) reasons.push(['OTHER', others]);
    return Object.fromEntries(reasons.sort(([, a], [, b]) => b - a));
  }
}
