import {
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmdirSync,
  statfsSync,
  unlinkSync,
} from 'node:fs';
import { IoamError } from '../../protocol/error';
import { addon, closing, type Descriptor, unless } from '../kernel/addon';
import { requireCapabilities } from '../kernel/privilege';

/** A BPF file system of our own: `ip netns exec` hides the usual one, under /sys. */
export const ROOT = '/run/ioamctl';

const BPF_FS_MAGIC = 0xcafe4a11;
const LOCK_POLL_MS = 5;
const LOCK_WAIT_MS = 60_000;

export function isMounted(): boolean {
  return unless(['ENOENT'], () => statfsSync(ROOT).type >>> 0) === BPF_FS_MAGIC;
}

/** Whether a mount made here would be seen by this process's relatives alone, and end with them. */
function inPassingMountNamespace(): boolean {
  const receivesOnly = readFileSync('/proc/self/mountinfo', 'latin1')
    .split('\n')
    .some((line) => ['/run', '/run/netns'].includes(line.split(' ')[4]) && / master:\d+ /.test(line));
  const parents = unless(['ENOENT', 'EACCES', 'EPERM'], () => readlinkSync(`/proc/${process.ppid}/ns/mnt`));
  return receivesOnly || (parents !== undefined && parents !== readlinkSync('/proc/self/ns/mnt'));
}

/** Refuses to go on where state could exist out of sight, or would vanish. */
export function checkVisible(): void {
  if (isMounted() || !inPassingMountNamespace()) return;
  throw new IoamError(
    'UNSUPPORTED',
    `state lives in ${ROOT}, which is not mounted here, and a mount made in this private mount namespace (as under "ip netns exec") would vanish with it; ` +
      'use "ioamctl --netns NAME" or "nsenter --net" from outside. After the first change made that way, "ip netns exec" works too',
  );
}

/** Waits for an exclusive lock, which the kernel lifts when its holder ends, however it ends. */
export async function lock(descriptor: Descriptor, waitMs = LOCK_WAIT_MS): Promise<boolean> {
  const deadline = performance.now() + waitMs;
  while (!descriptor.tryLock('exclusive')) {
    if (performance.now() > deadline) return false;
    await new Promise((resolve) => setTimeout(resolve, LOCK_POLL_MS));
  }
  return true;
}

export async function mount(): Promise<void> {
  if (isMounted()) return;
  checkVisible();
  requireCapabilities(['CAP_SYS_ADMIN'], `mounting ${ROOT}, once after each boot,`);
  mkdirSync(ROOT, { recursive: true, mode: 0o700 });
  const mountPoint = addon().open(ROOT);
  try {
    if (!isMounted()) await lock(mountPoint);
    if (!isMounted()) addon().mountBpf(ROOT);
  } finally {
    mountPoint.close();
  }
}

export function list(directory: string): string[] {
  return unless(['ENOENT'], () => readdirSync(directory)) ?? [];
}

/** Removes a pin, or a directory with all in it. */
export function remove(path: string): void {
  const names = unless(['ENOENT', 'ENOTDIR'], () => readdirSync(path));
  for (const name of names ?? []) remove(`${path}/${name}`);
  unless(['ENOENT'], () => (names ? rmdirSync(path) : unlinkSync(path)));
}

export function openPin(path: string): Descriptor | undefined {
  return unless(['ENOENT'], () => addon().openPinned(path));
}

export function withPin<T>(path: string, use: (descriptor: Descriptor) => T): T | undefined {
  const descriptor = openPin(path);
  return descriptor && closing(descriptor, use);
}
