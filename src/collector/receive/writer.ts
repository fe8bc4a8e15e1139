import type { Envelope, RecordSink } from '../../ipfix/decode/decoder';
import { readReason } from '../../ipfix/decode/events';
import type { NameRecord } from '../../ipfix/decode/names';
import type { SuspensionRecord } from '../../ipfix/decode/suspensions';
import type { Template } from '../../ipfix/decode/template';
import * as templates from '../../ipfix/decode/template';
import { hasTime, nanosecondsOf, secondsOf } from '../../ipfix/decode/time';
import { EVENT_KINDS, ONES_16, ONES_24, ROLES } from '../../protocol/event';
import * as rowLayout from './rows';
import { type Reports, reasonCode } from './rows';
import { MAX_TRACE_ROWS, spreadTrace } from './traces';

// V8 folds the fields of a local constant, but not those of an import.
const { FIELD } = templates;
const { FACT, IPV4_MARK, KEY_HAS, ROLE, ROW } = rowLayout;

const BATCH_ROWS = 256;
const DROP = EVENT_KINDS.indexOf('drop');
const TRACE = EVENT_KINDS.indexOf('trace');
/** The ioamSampling that takes whole flows. */
const BY_FLOW = 2;
/** Both times are cut to whole seconds. */
const STALE_SECONDS = 2;

/** The node of a record in the paper's format; -1 if it has no ID, or only one wider than 32 bits. */
function paperNode(record: Template): number {
  const short = record.uint(FIELD.nodeId, ONES_24) & ONES_24;
  if (short !== ONES_24) return ((short & 0xff) << 16) | (short & 0xff00) | (short >>> 16);
  const wide = record.has(FIELD.nodeIdWide) ? record.identifier(FIELD.nodeIdWide) : -1n;
  return wide < 1n << 32n ? Number(wide) : -1;
}

function weightOf(record: Template): number {
  const weight = record.uint(FIELD.sampleN) / record.uint(FIELD.sampleK);
  if (!(weight >= 1 && weight <= ONES_24)) return 0;
  return record.uint(FIELD.sampling) === BY_FLOW ? -weight : weight;
}

/** Gathers the decoder's records into batches. A batch is valid only while `deliver` runs. */
export class ReportWriter implements RecordSink {
  /** Events that do not say which node they are from. */
  ignored = 0;
  private readonly rows = new Int32Array((BATCH_ROWS + MAX_TRACE_ROWS) * ROW.words);
  private readonly floats = new Float32Array(this.rows.buffer);
  private end = 0;
  private traces = 0;
  private reasons: string[] = [];
  private gathered: [number, number][] = [];
  private suspensions?: SuspensionRecord[];
  private names?: NameRecord[];

  /** `begun` is told whenever something has been gathered that a `flush` must yet deliver. */
  constructor(
    private readonly deliver: (reports: Reports) => void,
    private readonly begun: () => void = () => {},
  ) {}

  event(record: Template, envelope: Envelope): boolean {
    const ours = record.content === 'ioamctl';
    const kind = record.uint(FIELD.kind);
    const role = record.uint(FIELD.role);
    const segments = record.uint(FIELD.segments, 1);
    if (kind >= EVENT_KINDS.length || role >= ROLES.length || segments < 1 || segments > ONES_16)
      return false;
    let node = ours ? record.uint(FIELD.nodeId, ONES_24) : paperNode(record);
    if (ours && node === ONES_24) node = envelope.domain;
    if (node < 0) {
      this.ignored++;
      return true;
    }

    const { rows, end: at } = this;
    const seconds = secondsOf(record);
    const timed = hasTime(record);
    this.writeKey(record, ours);
    this.writeMeasures(record);
    rows[at + ROW.exporter] = envelope.exporter;
    rows[at + ROW.sequence] = record.uint(FIELD.sequence);
    rows[at + ROW.node] = node;
    rows[at + ROW.seconds] = seconds;
    rows[at + ROW.nanoseconds] = nanosecondsOf(record);
    rows[at + ROW.facts] =
      segments |
      ((record.uint(FIELD.hopLimit) & 0xff) << 16) |
      ((ours ? role : ROLE.unknown) << 24) |
      (kind === DROP ? FACT.drop : 0) |
      (record.has(FIELD.sequence) ? FACT.sequence : 0) |
      (timed ? FACT.time : 0) |
      // An agent can speak the paper's format too, and still reports the hop limit as sent.
      (ours || envelope.inSequence ? 0 : FACT.asReceived) |
      (timed && envelope.exportTime - seconds >= STALE_SECONDS ? FACT.stale : 0);
    rows[at + ROW.reason] = kind === DROP ? reasonCode(this.reasons, readReason(record)) : 0;

    if (at === 0) this.begun();
    this.end +=
      ROW.words * (kind === TRACE ? spreadTrace(rows, at, record.octets(FIELD.trace), this.traces++) : 1);
    if (this.end >= BATCH_ROWS * ROW.words) this.flush();
    return true;
  }

  news(exporter: number, news: number): void {
    this.gather(this.gathered, [exporter, news]);
  }

  suspension(record: SuspensionRecord): void {
    this.suspensions ??= [];
    this.gather(this.suspensions, record);
  }

  name(record: NameRecord): void {
    this.names ??= [];
    this.gather(this.names, record);
  }

  flush(): void {
    const { reasons, gathered: news, suspensions, names } = this;
    if (this.end === 0 && news.length === 0 && !suspensions && !names) return;
    this.deliver({ rows: this.rows.subarray(0, this.end), reasons, news, suspensions, names });
    this.suspensions = this.names = undefined;
    this.end = 0;
    this.reasons = [];
    this.gathered = [];
  }

  private gather<T>(list: T[], item: T): void {
    this.begun();
    if (list.push(item) === BATCH_ROWS) this.flush();
  }

  private writeKey(record: Template, ours: boolean): void {
    const { rows, end: at } = this;
    rows[at + ROW.head] =
      (record.uint(FIELD.namespace) & ONES_16) |
      ((record.uint(FIELD.protocol) & 0xff) << 16) |
      (record.has(FIELD.flowId) ? KEY_HAS.flowId : 0) |
      (ours ? KEY_HAS.packet : 0) |
      (record.has(FIELD.srcPort) ? KEY_HAS.ports : 0);
    rows[at + ROW.flowId] = record.uint(FIELD.flowId);
    rows[at + ROW.ports] = (record.uint(FIELD.srcPort) << 16) | (record.uint(FIELD.dstPort) & ONES_16);
    if (ours && record.isIpv4) {
      this.writeIpv4(at + ROW.src, record, FIELD.srcIpv4);
      this.writeIpv4(at + ROW.dst, record, FIELD.dstIpv4);
      return;
    }
    const src = record.offset(FIELD.src);
    const dst = record.offset(FIELD.dst);
    for (let word = 0; word < 4; word++) {
      rows[at + ROW.src + word] = ours ? record.view.getInt32(src + 4 * word, true) : 0;
      rows[at + ROW.dst + word] = ours ? record.view.getInt32(dst + 4 * word, true) : 0;
    }
  }

  private writeIpv4(at: number, record: Template, field: number): void {
    const { rows } = this;
    rows[at] = rows[at + 1] = 0;
    rows[at + 2] = IPV4_MARK;
    rows[at + 3] = record.view.getInt32(record.offset(field), true);
  }

  private writeMeasures(record: Template): void {
    const { rows, end: at } = this;
    rows[at + ROW.interfaces] =
      (record.uint(FIELD.ingressId, ONES_16) << 16) | (record.uint(FIELD.egressId, ONES_16) & ONES_16);
    rows[at + ROW.ingressIndex] = record.uint(FIELD.ingressIndex);
    rows[at + ROW.egressIndex] = record.uint(FIELD.egressIndex);
    rows[at + ROW.length] = record.uint(FIELD.length);
    // All ones is "unavailable", and so becomes 0.
    rows[at + ROW.queueDepth] = record.has(FIELD.queueDepth) ? record.uint(FIELD.queueDepth) + 1 : 0;
    rows[at + ROW.transitDelay] = record.has(FIELD.transitDelay) ? record.uint(FIELD.transitDelay) + 1 : 0;
    this.floats[at + ROW.weight] = record.has(FIELD.sampleN) ? weightOf(record) : 0;
  }
}
