import { accessSync, closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { dirname } from 'node:path';
import { IoamError, invalid, quote } from '../../protocol/error';
import { IPFIX_VERSION, MAX_MESSAGE_LENGTH } from '../wire';
import type { Connection, Target } from './target';
import { cutTornEnd } from './torn-end';

/** Records name who talks to whom, so other users may not read them. */
const FILE_MODE = 0o640;

function startsAsIpfix(path: string): boolean {
  const descriptor = openSync(path, 'r+');
  const start = Buffer.alloc(2);
  try {
    return readSync(descriptor, start) === 0 || start.readUInt16BE() === IPFIX_VERSION;
  } finally {
    closeSync(descriptor);
  }
}

/** Checks, without changing anything, that messages can be appended to `path`. */
export function checkRecordFile(path: string): void {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) accessSync(dirname(path), constants.W_OK);
    if (!stats || (stats.isFile() && startsAsIpfix(path))) return;
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new IoamError(
      code === 'ENOENT' || code === 'ENOTDIR' ? 'NOT_FOUND' : 'PERMISSION_DENIED',
      `cannot record to ${quote(path)} (${code}); check that its directory exists and can be written`,
      { cause },
    );
  }
  throw invalid(`${quote(path)} exists and is not an IPFIX file; record to another path`);
}

function inodeOf(path: string): number | undefined {
  try {
    return statSync(path).ino;
  } catch {
    return undefined;
  }
}

function connectionTo(file: FileHandle, life: AbortController): Connection {
  const close = (): void => void file.close().catch(() => {});
  if (life.signal.aborted) close();
  life.signal.addEventListener('abort', close);
  let leastSize = 0;
  return {
    // As by logrotate's copytruncate.
    wasEmptied() {
      const [before, { size }] = [leastSize, fstatSync(file.fd)];
      leastSize = size;
      return size < before;
    },
    async write({ bytes }) {
      const { bytesWritten } = await file.write(bytes);
      leastSize += bytesWritten;
      if (bytesWritten === bytes.length) return;
      // Half a message would make everything after it unreadable.
      await file.truncate((await file.stat()).size - bytesWritten);
      throw new Error('no space is left for the file');
    },
  };
}

/** An IPFIX file (RFC 5655), which each session is appended to. */
export function fileTarget(path: string): Target {
  let inode: number | undefined;
  const dial = async (life: AbortController): Promise<Connection> => {
    const file = await open(path, 'a+', FILE_MODE);
    const connection = connectionTo(file, life);
    await cutTornEnd(file);
    inode = inodeOf(path);
    return connection;
  };
  return {
    name: path,
    transport: 'file',
    messageLength: MAX_MESSAGE_LENGTH,
    resolve: async () => [dial],
    hasMoved: () => inode !== undefined && inode !== inodeOf(path),
  };
}
