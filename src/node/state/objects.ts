import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { IoamError } from '../../protocol/error';
import { addon, type Descriptors, hasErrno, unless } from '../kernel/addon';

/** Reached through the package's root, so that it is the same wherever this file is compiled to. */
const DIRECTORY = join(require.resolve('ioamctl/package.json'), '../dist/bpf');

let hash: string | undefined;

/** Names this release's programs. A node that runs others gets these at its next change. */
export function buildId(): string {
  if (hash) return hash;
  const names = unless(['ENOENT'], () => readdirSync(DIRECTORY).sort()) ?? [];
  if (names.length === 0)
    throw new IoamError('UNSUPPORTED', 'the BPF programs are not built; run "make build"');
  const digest = (require('node:crypto') as typeof import('node:crypto')).createHash('sha256');
  for (const name of names) digest.update(readFileSync(join(DIRECTORY, name)));
  hash = digest.digest('hex').slice(0, 12);
  return hash;
}

/** Creates the maps of the datapath, but for those given. */
export async function createMaps(given: Descriptors): Promise<Descriptors> {
  return (await addon().load(join(DIRECTORY, 'tc-probed.o'), given, false)).maps;
}

export async function loadPrograms(
  object: string,
  maps: Descriptors,
  constants?: Buffer,
): Promise<Descriptors> {
  try {
    return (await addon().load(join(DIRECTORY, `${object}.o`), maps, true, constants)).programs;
  } catch (cause) {
    if (hasErrno(cause, 'EPERM', 'ENOMEM')) throw cause;
    const { log = '', message } = cause as Error & { log?: string };
    const verdict = /([^\n]+)\nprocessed \d+ insns/.exec(log)?.[1] ?? log.split('\n')[0];
    const text = `the kernel refused the ${object} program (${verdict || message}); ioamctl needs Linux 6.1 or later with BTF, and --verbose shows the verifier's log`;
    throw new IoamError('UNSUPPORTED', text, { cause });
  }
}
