import { cachedAddress } from '../../protocol/address-cache';
import { ROLES, type Role } from '../../protocol/event';
import type { FlowSummary, SummaryRow } from '../../protocol/summary';
import * as layouts from './layouts';
import type { Slots } from './slots';

// V8 folds the fields of a local constant, but not those of an import.
const { FIGURE, FLOW, KEY_FLAGS, REASON_SLOTS } = layouts;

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

  constructor(
    private readonly flows: Slots,
    private readonly dropReason: (code: number) => string,
  ) {
    this.view = new DataView(flows.ints.buffer);
  }

  moveTo(flow: number): this {
    this.readKey(flow);
    this.readFigures(flow >> 1);
    this.dropReasons = this.dropped > 0 ? this.reasonsOf(flow) : undefined;
    return this;
  }

  /** A plain object, which stays valid. Absent keys are absent, and the others keep their order. */
  toSummary(): FlowSummary {
    const flow = { namespace: this.namespace } as FlowSummary;
    if (this.flowId !== undefined) flow.flowId = this.flowId;
    flow.src = cachedAddress(this.view, this.addressesAt);
    flow.dst = cachedAddress(this.view, this.addressesAt + 16);
    flow.protocol = this.protocol;
    if (this.srcPort !== undefined) {
      flow.srcPort = this.srcPort;
      flow.dstPort = this.dstPort;
    }
    flow.packets = this.packets;
    flow.bytes = this.bytes;
    flow.missing = this.missing;
    flow.reordered = this.reordered;
    flow.dropped = this.dropped;
    flow.uncertain = this.uncertain;
    flow.role = this.role;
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
    const { floats } = this.flows;
    this.first = Math.floor(floats[at + FIGURE.first]);
    this.last = Math.floor(floats[at + FIGURE.last]);
    // Rounding makes them small integers again, which V8 keeps in an object without boxing them.
    this.packets = Math.round(floats[at + FIGURE.packets]);
    this.bytes = Math.round(floats[at + FIGURE.bytes]);
    this.missing = Math.round(floats[at + FIGURE.missing]);
    this.reordered = Math.round(floats[at + FIGURE.reordered]);
    this.uncertain = Math.round(floats[at + FIGURE.uncertain]);
    this.dropped = Math.round(floats[at + FIGURE.dropped]);
    this.droppedBytes = floats[at + FIGURE.droppedBytes];
    const delays = floats[at + FIGURE.delays];
    const depths = floats[at + FIGURE.depths];
    this.transitDelayNs = delays
      ? {
          min: floats[at + FIGURE.delayMin],
          mean: Math.round(floats[at + FIGURE.delaySum] / delays),
          max: floats[at + FIGURE.delayMax],
        }
      : undefined;
    this.queueDepth = depths
      ? { mean: Math.round(floats[at + FIGURE.depthSum] / depths), max: floats[at + FIGURE.depthMax] }
      : undefined;
  }

  private reasonsOf(flow: number): Record<string, number> {
    const { ints } = this.flows;
    const reasons: [string, number][] = [];
    let others = this.dropped;
    for (let slot = 0; slot < REASON_SLOTS; slot++) {
      const count = ints[flow + 2 * FIGURE.reasonCounts + slot] >>> 0;
      if (count > 0) reasons.push([this.dropReason(ints[flow + FLOW.reasons + slot] >>> 0), count]);
      others -= count;
    }
    if (others > 0) reasons.push(['OTHER', others]);
    return Object.fromEntries(reasons.sort(([, a], [, b]) => b - a));
  }
}
