import type { EventBatch } from '../../protocol/batch';
import { type IoamEvent, type NodeData, ONES_24 } from '../../protocol/event';
import { timestampFraction } from '../../protocol/timestamp';
import { type Element, ULIEGE, ULIEGE_ENTERPRISE_NUMBER } from '../elements';
import { VARIABLE_LENGTH } from '../wire';
import { type Filled, fieldsOf, type RecordBlock } from './block';
import type { Format } from './format';
import { makeTemplate, type Template } from './template';

const FIRST_TEMPLATE_ID = 293;

type Value = Filled[2] | undefined;

function littleEndian(value: number | bigint | null | undefined, length: number): Value {
  if (value === null || value === undefined) return value;
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64LE(BigInt(value));
  return bytes.subarray(0, length);
}

function recordOf(event: IoamEvent, data: NodeData): Filled[] {
  // An empty snapshot is left out of a DEX record, but the hops of a trace share one template.
  const snapshot =
    data.snapshot === null && event.kind === 'trace' ? { schemaId: ONES_24, data: '' } : data.snapshot;
  const fields: [Element, number, Value][] = [
    [ULIEGE.namespaceId, 2, event.namespace],
    [ULIEGE.hopLimit, 1, data.hopLimit],
    [ULIEGE.nodeId, 3, littleEndian(data.nodeId, 3)],
    [ULIEGE.ingressId, 2, data.ingressId],
    [ULIEGE.egressId, 2, data.egressId],
    [ULIEGE.timestampSeconds, 4, data.timestampSeconds],
    [ULIEGE.timestampFraction, 4, data.timestampFraction],
    [ULIEGE.namespaceData, 4, data.namespaceData],
    [ULIEGE.queueDepth, 4, data.queueDepth],
    [ULIEGE.nodeIdWide, 7, littleEndian(data.nodeIdWide, 7)],
    [ULIEGE.ingressIdWide, 4, data.ingressIdWide],
    [ULIEGE.egressIdWide, 4, data.egressIdWide],
    [ULIEGE.namespaceDataWide, 8, data.namespaceDataWide],
    [ULIEGE.schemaId, 3, littleEndian(snapshot?.schemaId, 3)],
    [ULIEGE.snapshotData, VARIABLE_LENGTH, snapshot ? Buffer.from(snapshot.data, 'hex') : undefined],
    [ULIEGE.flowId, 4, event.flowId],
    [ULIEGE.sequenceNumber, 4, event.sequence],
  ];
  return fields.filter(([, , value]) => value !== undefined) as Filled[];
}

/** The format knows only POSIX timestamps, whatever the namespace uses. */
function withPosixTime(data: NodeData, seconds: number, nanoseconds: number): NodeData {
  if ('timestampSeconds' in data) data.timestampSeconds = seconds;
  if ('timestampFraction' in data) data.timestampFraction = timestampFraction('posix', nanoseconds);
  return data;
}

/** The wire format of the paper's exporter: one message an event, with its template, and one record a hop. */
export class UliegeFormat implements Format {
  readonly repeatsTemplates = true;
  /** By the elements present, of which there are a few thousand combinations at most. */
  private readonly templates = new Map<number, Template>();

  encode(batch: EventBatch, index: number, block: RecordBlock): boolean {
    // Nothing in the format tells a drop from a packet that passed.
    if (batch.kind(index) === 'drop') return false;
    const event = batch.at(index);
    const hops = event.hops ?? [withPosixTime(event.data, batch.seconds(index), batch.nanoseconds(index))];
    hops.forEach((data, position) => {
      const record = recordOf(event, data);
      block.add(this.templateOf(record), record, position === 0);
    });
    return hops.length > 0;
  }

  private templateOf(record: readonly Filled[]): Template {
    const key = record.reduce((bits, [element]) => bits | (1 << (element as Element).id), 0);
    const template =
      this.templates.get(key) ??
      makeTemplate(FIRST_TEMPLATE_ID + this.templates.size, fieldsOf(record), ULIEGE_ENTERPRISE_NUMBER);
    this.templates.set(key, template);
    return template;
  }
}
