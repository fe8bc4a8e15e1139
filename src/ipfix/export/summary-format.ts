import { isIpv4At } from '../../protocol/address';
import { ROLES } from '../../protocol/event';
import type { SummaryRow } from '../../protocol/summary';
import { type RecordBlock, writeVariable } from './block';
import type { SessionFormat } from './format';
import { typeRecords, typeTemplate } from './options-records';
import { SUMMARY_SHAPE, summaryTemplate } from './summary-template';
import type { Template } from './template';

function shapeOf(row: SummaryRow): number {
  return (
    (isIpv4At(row.view, row.addressesAt) && isIpv4At(row.view, row.addressesAt + 16)
      ? SUMMARY_SHAPE.ipv4
      : 0) |
    (row.flowId === undefined ? 0 : SUMMARY_SHAPE.flowId) |
    (row.transitDelayNs ? SUMMARY_SHAPE.delay : 0) |
    (row.queueDepth ? SUMMARY_SHAPE.queue : 0) |
    (row.dropReasons ? SUMMARY_SHAPE.drops : 0)
  );
}

// The writers follow the order of summary-template.ts, and return where they stopped.

function writeWord(out: DataView, to: number, value: number): number {
  out.setUint32(to, value);
  return to + 4;
}

function writeWide(out: DataView, to: number, value: number): void {
  out.setUint32(to, value / 2 ** 32);
  out.setUint32(to + 4, value);
}

function writeAddresses(
  { view, addressesAt }: SummaryRow,
  isIpv4: boolean,
  out: DataView,
  start: number,
): number {
  let to = start;
  // An IPv4 address is the last word of its sixteen bytes.
  for (let from = isIpv4 ? 12 : 0; from < 32; from += isIpv4 ? 16 : 4)
    to = writeWord(out, to, view.getInt32(addressesAt + from));
  return to;
}

function writeAlways(row: SummaryRow, out: DataView, to: number): number {
  writeWide(out, to, row.first);
  writeWide(out, to + 8, row.last);
  writeWide(out, to + 16, row.bytes);
  writeWide(out, to + 24, row.packets);
  writeWide(out, to + 32, row.droppedBytes);
  writeWide(out, to + 40, row.dropped);
  writeWide(out, to + 48, row.missing);
  writeWide(out, to + 56, row.uncertain);
  writeWide(out, to + 64, row.reordered);
  out.setUint32(to + 72, row.ingressIndex);
  out.setUint32(to + 76, row.egressIndex);
  out.setUint16(to + 80, row.srcPort ?? 0);
  out.setUint16(to + 82, row.dstPort ?? 0);
  out.setUint8(to + 84, row.protocol);
  out.setUint8(to + 85, ROLES.indexOf(row.role));
  out.setUint16(to + 86, row.namespace);
  return to + 88;
}

function writeGroups(row: SummaryRow, { view, bytes }: RecordBlock, start: number): number {
  const { flowId, transitDelayNs: delay, queueDepth: depth, dropReasons } = row;
  let to = flowId === undefined ? start : writeWord(view, start, flowId);
  if (delay) for (const value of [delay.min, delay.mean, delay.max]) to = writeWord(view, to, value);
  if (depth) for (const value of [depth.mean, depth.max]) to = writeWord(view, to, value);
  if (!dropReasons) return to;
  const counts = Object.entries(dropReasons).map(([reason, packets]) => `${reason}=${packets}`);
  return writeVariable(bytes, to, Buffer.from(counts.join(',')));
}

/** A flow's summary as an ordinary flow record. docs/summaries.md describes it. */
export class SummaryFormat implements SessionFormat {
  readonly repeatsTemplates = false;
  private readonly templates = new Map<number, Template>();

  constructor(readonly enterpriseNumber: number) {
    this.templateOf(SUMMARY_SHAPE.flowId);
  }

  /** The block must not be full. */
  encode(row: SummaryRow, block: RecordBlock): void {
    const shape = shapeOf(row);
    const afterAddresses = writeAddresses(row, (shape & SUMMARY_SHAPE.ipv4) !== 0, block.view, block.length);
    const end = writeGroups(row, block, writeAlways(row, block.view, afterAddresses));
    block.commit(this.templateOf(shape), end);
  }

  /** Type records come only before the first flow, since nfcapd takes any later ones for a loss of records. */
  describe(block: RecordBlock, isRepeat = false): void {
    // libfixbuf gives a template's elements the types that it knows by then.
    if (!isRepeat) this.addTypeRecords(block);
    for (const template of this.templates.values()) block.announce(template);
  }

  private addTypeRecords(block: RecordBlock): void {
    const records = typeRecords(this.enterpriseNumber);
    const template = typeTemplate(records[0], this.enterpriseNumber);
    for (const record of records) block.add(template, record);
  }

  private templateOf(shape: number): Template {
    let template = this.templates.get(shape);
    if (!template) {
      template = summaryTemplate(shape, this.enterpriseNumber);
      this.templates.set(shape, template);
    }
    return template;
  }
}
