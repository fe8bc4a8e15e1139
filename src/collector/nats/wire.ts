import { endianness } from 'node:os';
import { type Reports, ROW } from '../receive/rows';

const ORDER = endianness() === 'LE' ? '' : 'be';
/** Every release can read every other's batches, so that they can run side by side during an upgrade. */
const BATCHES = `v1${ORDER}`;
/** Releases whose state differs each share the partitions out among their own workers. */
const STATE = `v2${ORDER}`;

export const NAMES = {
  stream: `ioamctl-${BATCHES}-batches`,
  workers: `ioamctl-${STATE}-workers`,
  checkpoints: `ioamctl-${STATE}-checkpoints`,
  /** Read for a partition that has no newer checkpoint, and never written. */
  firstCheckpoints: `ioamctl-v1${ORDER}-checkpoints`,
  batches: (partition: number | '*'): string => `ioamctl.${BATCHES}.batches.${partition}`,
  questions: (partition: number): string => `ioamctl.${STATE}.questions.${partition}`,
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

const MORE_WORDS = ROW.words - ROW.firstWords;

/** Calls `copy` with the place of each word in the whole rows, and in one of their two parts. */
function eachWord(
  count: number,
  start: number,
  width: number,
  copy: (whole: number, part: number) => void,
): void {
  for (let row = 0; row < count; row++) {
    for (let word = 0; word < width; word++) copy(row * ROW.words + start + word, row * width + word);
  }
}

function columnsOf(rows: Int32Array, start: number, width: number): Buffer {
  const part = new Int32Array((rows.length / ROW.words) * width);
  eachWord(rows.length / ROW.words, start, width, (whole, at) => {
    part[at] = rows[whole];
  });
  return Buffer.from(part.buffer);
}

const wordsOf = (bytes: Buffer): Int32Array => new Int32Array(new Uint8Array(bytes).buffer);

/**
 * The length of a JSON header, the header, and then the rows as the first release has them. Their further words
 * are in the header, where that release skips them.
 */
export function encodeBatch({ rows, ...header }: Batch): Buffer {
  const more = columnsOf(rows, ROW.firstWords, MORE_WORDS).toString('base64');
  const text = Buffer.from(JSON.stringify({ ...header, more }));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(text.length);
  return Buffer.concat([length, text, columnsOf(rows, 0, ROW.firstWords)]);
}

/** Undefined if the bytes are not a batch. */
export function decodeBatch(data: Uint8Array): Batch | undefined {
  try {
    const bytes = Buffer.from(data.buffer, data.byteOffset, data.length);
    const end = 4 + bytes.readUInt32BE();
    const { more = '', ...header } = JSON.parse(bytes.toString('utf8', 4, end));
    const { receiver, number, reasons, news, suspensions, names, lessons } = header;
    const [first, further] = [bytes.subarray(end), Buffer.from(more, 'base64')].map(wordsOf);
    const count = first.length / ROW.firstWords;
    const sound =
      Number.isInteger(count) &&
      [0, count * MORE_WORDS].includes(further.length) &&
      reasons.every((reason: unknown) => typeof reason === 'string') &&
      [
        ...news,
        ...(lessons
          ? [...lessons.links, ...lessons.clocks, ...lessons.exits, ...(lessons.deafPorts ?? [])]
          : []),
      ].every(Array.isArray) &&
      [...(suspensions ?? []), ...(names ?? [])].every(Boolean);
    if (!sound) return undefined;
    const rows = new Int32Array(count * ROW.words);
    for (const [part, start, width] of [
      [first, 0, ROW.firstWords],
      [further, ROW.firstWords, MORE_WORDS],
    ] as const) {
      eachWord(part.length / width, start, width, (whole, at) => {
        rows[whole] = part[at];
      });
    }
    return { receiver, number, reasons, news, suspensions, names, lessons, rows };
  } catch {
    return undefined;
  }
}
