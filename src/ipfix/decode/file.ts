import { createReadStream } from 'node:fs';
import { IoamError, invalid, quote } from '../../protocol/error';
import { Decoder, type DecoderCounts } from './decoder';
import { type RecordedEvent, readEvent } from './events';
import { Framer } from './framer';

/** The messages of an IPFIX file (RFC 5655). A damaged or unfinished end counts as malformed. */
export async function* readMessages(path: string, counts: DecoderCounts): AsyncGenerator<Buffer> {
  const framer = new Framer();
  let any = false;
  try {
    for await (const chunk of createReadStream(path)) {
      for (const message of framer.push(chunk)) {
        any = true;
        yield message;
      }
      if (framer.broken) break;
    }
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new IoamError(
      code === 'EACCES' ? 'PERMISSION_DENIED' : 'NOT_FOUND',
      `cannot read ${quote(path)} (${code}); check the path and its permissions`,
      { cause },
    );
  }
  if (framer.clean) return;
  if (!any) throw invalid(`${quote(path)} is not an IPFIX file; give one that an agent recorded`);
  counts.malformed++;
}

/** The events of an IPFIX file, in its order. `counts` says what was skipped so far. */
export function readRecording(
  path: string,
  enterpriseNumber?: number,
): AsyncIterable<RecordedEvent> & { counts: DecoderCounts } {
  const events: RecordedEvent[] = [];
  const decoder = new Decoder(
    {
      event: (record) => {
        const event = readEvent(record);
        if (event) events.push(event);
        return event !== undefined;
      },
    },
    enterpriseNumber,
  );
  return {
    counts: decoder.counts,
    async *[Symbol.asyncIterator]() {
      const stream = decoder.stream(path);
      for await (const message of readMessages(path, decoder.counts)) {
        stream.decode(message);
        yield* events.splice(0);
      }
    },
  };
}

/** Decodes the files as they were written: merged by export time, of which `before` is told in seconds. */
export async function replayFiles(
  paths: readonly string[],
  decoder: Decoder,
  before: (exportTime: number) => void,
): Promise<void> {
  const files = paths.map((path) => ({
    messages: readMessages(path, decoder.counts),
    stream: decoder.stream(path),
    next: undefined as Buffer | undefined,
  }));
  try {
    for (const file of files) file.next = (await file.messages.next()).value;
    for (;;) {
      const times = files.map(({ next }) => next?.readUInt32BE(4) ?? Number.POSITIVE_INFINITY);
      const earliest = Math.min(...times);
      const file = files[times.indexOf(earliest)];
      if (!file?.next) return;
      before(earliest);
      file.stream.decode(file.next);
      file.next = (await file.messages.next()).value;
    }
  } finally {
    for (const { messages, stream } of files) {
      stream.close();
      await messages.return(undefined);
    }
  }
}
