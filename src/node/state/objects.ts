import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { IoamError } from '../../protocol/error';
import { addon, closing, type Descriptors, hasErrno, unless } from '../kernel/addon';
import { btfPath, hasDirectReads, hasSoftirqLock, isAllowed } from '../kernel/features';
import { FEATURES, word } from './layout';

/** Reached through the package's root, so that it is the same wherever this file is compiled to. */
const DIRECTORY = join(require.resolve('ioamctl/package.json'), '../dist/bpf');

/** A test run wants a packet, though the probe reads none. */
const PROBE = { frameBytes: 60, contextBytes: 192 };

function hashOfObjects(): string {
  const names = unless(['ENOENT'], () => readdirSync(DIRECTORY).sort()) ?? [];
  if (names.length === 0)
    throw new IoamError('UNSUPPORTED', 'the BPF programs are not built; run "make build"');
  const digest = (require('node:crypto') as typeof import('node:crypto')).createHash('sha256');
  for (const name of names) digest.update(readFileSync(join(DIRECTORY, name)));
  return digest.digest('hex').slice(0, 12);
}

let hash: string | undefined;

/** Names this release's programs. A node that runs others gets these at its next change. */
export function buildId(): string {
  hash ??= hashOfObjects();
  return hash;
}

/** Another release's programs would misread the tables that this process writes. */
function pathOf(file: string): string {
  if (buildId() === hashOfObjects()) return join(DIRECTORY, file);
  throw new IoamError('INCOMPATIBLE_STATE', 'ioamctl was upgraded while this process ran; restart it');
}

function refusal(object: string, cause: Error & { log?: string }): IoamError {
  const { log = '', message } = cause;
  const field = /failed to resolve CO-RE relocation <\w+> \[\d+\] (?:struct )?([\w.]+)/.exec(log)?.[1];
  const verdict = /([^\n]+)\nprocessed \d+ insns/.exec(log)?.[1] ?? log.split('\n')[0];
  const text = field
    ? `this kernel has no ${field}, which the ${object} program needs; use a newer ioamctl, or an older kernel`
    : `the kernel refused the ${object} program (${verdict || message}); ioamctl needs Linux 6.1 or later with BTF, and --verbose shows the verifier's log`;
  return new IoamError('UNSUPPORTED', text, { cause });
}

async function load(
  object: string,
  file: string,
  maps: Descriptors,
  constants?: Buffer,
): Promise<Descriptors> {
  try {
    return (await addon().load(pathOf(file), maps, true, constants, btfPath())).programs;
  } catch (cause) {
    if (cause instanceof IoamError || hasErrno(cause, 'EPERM', 'ENOMEM')) throw cause;
    throw refusal(object, cause as Error);
  }
}

/** Creates the maps of the datapath, but for those given. */
export async function createMaps(given: Descriptors): Promise<Descriptors> {
  return (await addon().load(pathOf('tc-probed.o'), given, false)).maps;
}

/** The FEATURES that this kernel allows, as bits. */
export async function probeFeatures(): Promise<number> {
  const { ioam_features: probe } = await load('probing', 'features.o', {});
  const { verdict } = closing(probe, () =>
    addon().testRun(probe, Buffer.alloc(PROBE.frameBytes), Buffer.alloc(PROBE.contextBytes), 1),
  );
  return (
    verdict |
    (hasSoftirqLock() ? FEATURES['softirq-lock'] : 0) |
    (isAllowed('buffer-addresses') ? FEATURES['buffer-addresses'] : 0)
  );
}

export type ObjectName = 'tc' | 'xdp' | 'drop';

/** In the build that suits this kernel. */
export function loadPrograms(object: ObjectName, maps: Descriptors, features: number): Promise<Descriptors> {
  const file = object !== 'drop' && hasDirectReads() ? `${object}.o` : `${object}-probed.o`;
  return load(object, file, maps, word(features));
}
