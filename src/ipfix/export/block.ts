import { LONG_LENGTH_MARK, VARIABLE_LENGTH } from '../wire';
import type { Field, Template } from './template';

/** A block of the usual records fits one message over TCP. */
export const BLOCK_BYTES = 64_000;
/** More than the records of any one event take. */
const EVENT_BYTES = 2048;

/** Records of one template and one length, next to each other in a block. */
export interface Run {
  template: Template;
  start: number;
  recordLength: number;
  count: number;
  startsMessage: boolean;
}

/** A field with its value. A number goes in network order, and `null` as all ones. */
export type Filled = readonly [...Field, value: number | bigint | Buffer | null];

export function fieldsOf(filled: readonly Filled[]): Field[] {
  return filled.map(([element, length]) => [element, length]);
}

/** Writes a variable-length field (RFC 7011, 7), and returns where it ends. */
export function writeVariable(bytes: Buffer, offset: number, value: Buffer): number {
  const start =
    value.length < LONG_LENGTH_MARK
      ? bytes.writeUInt8(value.length, offset)
      : bytes.writeUInt16BE(value.length, bytes.writeUInt8(LONG_LENGTH_MARK, offset));
  return start + value.copy(bytes, start);
}

function writeField(bytes: Buffer, offset: number, [, length, value]: Filled): number {
  if (value === null) bytes.fill(0xff, offset, offset + length);
  else if (Buffer.isBuffer(value)) {
    if (length === VARIABLE_LENGTH) return writeVariable(bytes, offset, value);
    value.copy(bytes, offset);
  } else if (length <= 4) bytes.writeUIntBE(Number(value), offset, length);
  else bytes.write(value.toString(16).padStart(2 * length, '0'), offset, 'hex');
  return offset + length;
}

/**
 * Data records that are encoded but not yet framed. They are encoded once, and each destination frames them
 * when it sends, with its own message size, templates and sequence numbers.
 */
export class RecordBlock {
  readonly view: DataView;
  runs: Run[] = [];
  length = 0;
  /** The events that the records stand for. */
  events = 0;

  constructor(readonly bytes: Buffer = Buffer.allocUnsafeSlow(BLOCK_BYTES)) {
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get isFull(): boolean {
    return this.length > this.bytes.length - EVENT_BYTES;
  }

  /** Takes in the record that was written from `length` up to `end`. */
  commit(template: Template, end: number, startsMessage = false): void {
    const recordLength = end - this.length;
    const last = this.runs.length > 0 ? this.runs[this.runs.length - 1] : undefined;
    if (last?.template === template && last.recordLength === recordLength && !startsMessage) last.count++;
    else this.runs.push({ template, start: this.length, recordLength, count: 1, startsMessage });
    this.length = end;
  }

  /** The plain way to add a record, for where speed does not matter. */
  add(template: Template, filled: readonly Filled[], startsMessage = false): void {
    const end = filled.reduce((offset, field) => writeField(this.bytes, offset, field), this.length);
    this.commit(template, end, startsMessage);
  }

  /** Adds the records of another block. */
  append({ bytes, length, runs }: RecordBlock): void {
    for (const run of runs) this.runs.push({ ...run, start: this.length + run.start });
    this.length += bytes.copy(this.bytes, this.length, 0, length);
  }

  /** Sends a template that has no record yet. */
  announce(template: Template): void {
    this.runs.push({ template, start: this.length, recordLength: 0, count: 0, startsMessage: false });
  }

  /** A copy that takes no more memory than its records. */
  trimmed(): RecordBlock {
    const bytes = Buffer.allocUnsafeSlow(this.length);
    this.bytes.copy(bytes);
    return Object.assign(new RecordBlock(bytes), {
      runs: this.runs,
      length: this.length,
      events: this.events,
    });
  }

  clear(): void {
    this.runs = [];
    this.length = 0;
    this.events = 0;
  }
}
