import { endianness } from 'node:os';
import { type Reports, ROW } from '../rows';

/** Every name has the version of the formats in it, so that releases that differ never read each other's data. */
const VERSION = `v1${endianness() === 'LE' ? '' : 'be'}`;

export const NAMES = {
  stream: `ioamctl-${VERSION}-batches`,
  workers: `ioamctl-${VERSION}-workers`,
  checkpoints: `ioamctl-${VERSION}-checkpoints`,
  batches: (partition: number | '*'): string => `ioamctl.${VERSION}.batches.${partition}`,
  questions: (partition: number): string => `ioamctl.${VERSION}.questions.${partition}`,
} as const;

export const WORKERS_STREAM = `KV_${NAMES.workers}`;

const PARTITION_BITS = 4;
export const PARTITIONS = Array.from({ length: 1 << PARTITION_BITS }, (_, partition) => partition);

/** The top of a flow's `keyHash`; the bottom chooses its bucket. */
export const partitionOf = (hash: number): number => hash >>> (32 - PARTITION_BITS);

export interface Batch extends Reports {
  /** The process that received the events, and its count of batches for this partition. */
  receiver: string;
  number: number;
}

/** The length of a JSON header, the header, and then the rows. */
export function encodeBatch({ rows, ...header }: Batch): Buffer {
  const text = Buffer.from(JSON.stringify(header));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(text.length);
  return Buffer.concat([length, text, Buffer.from(rows.buffer, rows.byteOffset, rows.byteLength)]);
}

/** Undefined if the bytes are not a batch. */
export function decodeBatch(data: Uint8Array): Batch | undefined {
  try {
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
    const end = 4 + bytes.readUInt32BE();
    const { receiver, number, reasons, news, suspensions } = JSON.parse(bytes.toString('utf8', 4, end));
    const rows = new Int32Array(new Uint8Array(bytes.subarray(end)).buffer);
    const sound =
      rows.length % ROW.words === 0 &&
      reasons.every((reason: unknown) => typeof reason === 'string') &&
      news.every(Array.isArray) &&
      (suspensions ?? []).every(Boolean);
    return sound ? { receiver, number, reasons, news, suspensions, rows } : undefined;
  } catch {
    return undefined;
  }
}
