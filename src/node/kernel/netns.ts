import { readdirSync, readFileSync, statSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { IoamError, invalid, quote } from '../../protocol/error';
import { addon, closing, type Descriptor, hasErrno, unless } from './addon';
import { requireCapabilities } from './privilege';

const OWN = '/proc/thread-self/ns/net';
const NAMED = '/run/netns';

/** A network namespace, which it keeps alive until it is closed. */
export class Netns {
  /** The kernel's number for it, never used again before a reboot. */
  readonly cookie: bigint;
  private listedName?: string | null;

  private constructor(
    readonly name: string | undefined,
    private readonly descriptor: Descriptor | undefined,
  ) {
    this.cookie = this.run(() => addon().netnsCookie());
  }

  /** Takes a name of `ip netns`, a path such as /proc/PID/ns/net, or nothing for the process's own. */
  static open(name?: string): Netns {
    if (name === undefined) return new Netns(undefined, undefined);
    if (typeof name !== 'string' || !/^(?:\/[^\0]+|[^/\0]+)$/.test(name)) {
      throw invalid(`a network namespace is a name from "ip netns" or an absolute path, not ${quote(name)}`);
    }
    requireCapabilities(['CAP_SYS_ADMIN'], 'entering a network namespace');
    const path = name.startsWith('/') ? name : `${NAMED}/${name}`;
    const descriptor = unless(['ENOENT', 'ENOTDIR', 'ENAMETOOLONG'], () => addon().open(path));
    if (!descriptor)
      throw new IoamError('NOT_FOUND', `there is no network namespace ${quote(name)}; "ip netns" lists them`);
    try {
      return new Netns(name, descriptor);
    } catch (error) {
      descriptor.close();
      throw hasErrno(error, 'EINVAL')
        ? invalid(`${quote(path)} is not a network namespace; "ip netns" lists them`)
        : error;
    }
  }

  /** Moves this thread into the namespace, and returns the function that moves it back. */
  enter(): () => void {
    if (!this.descriptor) return () => undefined;
    const home = addon().open(OWN);
    try {
      addon().enterNetns(this.descriptor);
    } catch (error) {
      home.close();
      throw error;
    }
    return () => closing(home, () => addon().enterNetns(home));
  }

  /** Runs `action` inside the namespace. Only what it does synchronously happens there. */
  run<T>(action: () => T): T {
    const leave = this.enter();
    try {
      return action();
    } finally {
      leave();
    }
  }

  /** Its name in `ip netns`, however it was opened, or else the host's name. */
  label(): string {
    if (this.name !== undefined && !this.name.startsWith('/')) return this.name;
    if (this.listedName === undefined) {
      const { ino, dev } = this.run(() => statSync(OWN));
      const isThis = (name: string): boolean => {
        const other = unless(['ENOENT', 'EACCES'], () => statSync(join(NAMED, name)));
        return other?.ino === ino && other.dev === dev;
      };
      this.listedName = unless(['ENOENT', 'EACCES'], () => readdirSync(NAMED).sort())?.find(isThis) ?? null;
    }
    return this.listedName ?? hostname();
  }

  /** A value under /proc/sys/net, or `undefined` if this kernel lacks it. */
  sysctl(path: string): string | undefined {
    return this.run(() => unless(['ENOENT'], () => readFileSync(`/proc/sys/net/${path}`, 'latin1').trim()));
  }

  close(): void {
    this.descriptor?.close();
  }
}
