import type { RecordSink } from '../ipfix/decode/decoder';
import { readReason } from '../ipfix/decode/events';
import type { SuspensionRecord } from '../ipfix/decode/suspensions';
import { FIELD, type Template } from '../ipfix/decode/template';
import { hasTime, nanosecondsOf, secondsOf } from '../ipfix/decode/time';
import { EVENT_KINDS, ONES_16, ONES_24, ROLES } from '../protocol/event';

/** An event as the collector needs it: a row of 32-bit words, of which the first are its flow's key. */
export const ROW = {
  /** The namespace, then the protocol at bit 16, and KEY_HAS. */
  head: 0,
  flowId: 1,
  ports: 2,
  src: 3,
  dst: 7,
  keyWords: 11,
  exporter: 11,
  sequence: 12,
  node: 13,
  seconds: 14,
  nanoseconds: 15,
  /** The segments, then the hop limit at bit 16, the role at bit 24, and FACT. */
  facts: 16,
  /** Ingress in the upper half, egress in the lower. */
  interfaces: 17,
  /** A position in the batch's reasons. */
  reason: 18,
  words: 19,
} as const;

export const KEY_HAS = { flowId: 1 << 24, packet: 1 << 25, ports: 1 << 26 } as const;
export const FACT = { drop: 1 << 26, sequence: 1 << 27, time: 1 << 28 } as const;
export const ROLE = { encap: 0, transit: 1, decap: 2, unknown: 3 } as const;

export const segmentsOf = (facts: number): number => facts & ONES_16;
export const hopLimitOf = (facts: number): number => (facts >>> 16) & 0xff;
export const roleOf = (facts: number): number => (facts >>> 24) & 3;

export const MAX_REASONS = 256;

/** The position of a reason in a list, which takes new ones until it is full and then calls them OTHER. */
export function reasonCode(reasons: string[], reason: string): number {
  const known = reasons.indexOf(reason);
  if (known >= 0) return known;
  if (reasons.length < MAX_REASONS) reasons.push(reasons.length === MAX_REASONS - 1 ? 'OTHER' : reason);
  return reasons.length - 1;
}

/** A batch of events, and what became known about their exporters meanwhile. */
export interface Reports {
  rows: Int32Array;
  reasons: string[];
  /** Each an exporter and its NEWS. */
  news: [number, number][];
  /** Absent if there are none, as in every batch of the first release. */
  suspensions?: SuspensionRecord[];
}

const BATCH_ROWS = 256;
const DROP = EVENT_KINDS.indexOf('drop');
const TRACE = EVENT_KINDS.indexOf('trace');

/** The node of a record in the paper's format; -1 if it has no ID, or only one wider than 32 bits. */
function paperNode(record: Template): number {
  const short = record.uint(FIELD.nodeId, ONES_24) & ONES_24;
  if (short !== ONES_24) return ((short & 0xff) << 16) | (short & 0xff00) | (short >>> 16);
  const wide = record.has(FIELD.nodeIdWide) ? record.identifier(FIELD.nodeIdWide) : -1n;
  return wide < 1n << 32n ? Number(wide) : -1;
}

/** Gathers the decoder's records into batches. A batch is valid only while `deliver` runs. */
export class ReportWriter implements RecordSink {
  /** Pre-allocated traces, and events that do not say which node they are from. */
  ignored = 0;
  private readonly rows = new Int32Array(BATCH_ROWS * ROW.words);
  private end = 0;
  private reasons: string[] = [];
  private gathered: [number, number][] = [];
  private suspensions?: SuspensionRecord[];

  constructor(private readonly deliver: (reports: Reports) => void) {}

  event(record: Template, exporter: number, domain: number): boolean {
    const ours = record.content === 'ioamctl';
    const kind = record.uint(FIELD.kind);
    const role = record.uint(FIELD.role);
    const segments = record.uint(FIELD.segments, 1);
    if (kind >= EVENT_KINDS.length || role >= ROLES.length || segments < 1 || segments > ONES_16)
      return false;
    let node = ours ? record.uint(FIELD.nodeId, ONES_24) : paperNode(record);
    if (ours && node === ONES_24) node = domain;
    if (kind === TRACE || node < 0) {
      this.ignored++;
      return true;
    }

    const { rows, end: at } = this;
    rows[at + ROW.head] =
      (record.uint(FIELD.namespace) & ONES_16) |
      ((record.uint(FIELD.protocol) & 0xff) << 16) |
      (record.has(FIELD.flowId) ? KEY_HAS.flowId : 0) |
      (ours ? KEY_HAS.packet : 0) |
      (record.has(FIELD.srcPort) ? KEY_HAS.ports : 0);
    rows[at + ROW.flowId] = record.uint(FIELD.flowId);
    rows[at + ROW.ports] = (record.uint(FIELD.srcPort) << 16) | (record.uint(FIELD.dstPort) & ONES_16);
    const src = record.offset(FIELD.src);
    const dst = record.offset(FIELD.dst);
    for (let word = 0; word < 4; word++) {
      rows[at + ROW.src + word] = ours ? record.view.getInt32(src + 4 * word, true) : 0;
      rows[at + ROW.dst + word] = ours ? record.view.getInt32(dst + 4 * word, true) : 0;
    }
    rows[at + ROW.exporter] = exporter;
    rows[at + ROW.sequence] = record.uint(FIELD.sequence);
    rows[at + ROW.node] = node;
    rows[at + ROW.seconds] = secondsOf(record);
    rows[at + ROW.nanoseconds] = nanosecondsOf(record);
    rows[at + ROW.facts] =
      segments |
      ((record.uint(FIELD.hopLimit) & 0xff) << 16) |
      ((ours ? role : ROLE.unknown) << 24) |
      (kind === DROP ? FACT.drop : 0) |
      (record.has(FIELD.sequence) ? FACT.sequence : 0) |
      (hasTime(record) ? FACT.time : 0);
    rows[at + ROW.interfaces] =
      (record.uint(FIELD.ingressId, ONES_16) << 16) | (record.uint(FIELD.egressId, ONES_16) & ONES_16);
    rows[at + ROW.reason] = kind === DROP ? reasonCode(this.reasons, readReason(record)) : 0;
    this.end += ROW.words;
    if (this.end === rows.length) this.flush();
    return true;
  }

  news(exporter: number, news: number): void {
    if (this.gathered.push([exporter, news]) === BATCH_ROWS) this.flush();
  }

  suspension(record: SuspensionRecord): void {
    this.suspensions ??= [];
    if (this.suspensions.push(record) === BATCH_ROWS) this.flush();
  }

  flush(): void {
    const { reasons, gathered: news, suspensions } = this;
    if (this.end === 0 && news.length === 0 && !suspensions) return;
    this.deliver({ rows: this.rows.subarray(0, this.end), reasons, news, suspensions });
    this.suspensions = undefined;
    this.end = 0;
    this.reasons = [];
    this.gathered = [];
  }
}

/** A hash of `count` words. */
export function hashWords(words: Int32Array, start: number, count: number, seed: number): number {
  let hash = seed;
  for (let at = start; at < start + count; at++) {
    hash = Math.imul(hash ^ words[at], 0xcc9e2d51);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0x85ebca6b);
  return hash ^ (hash >>> 13);
}
