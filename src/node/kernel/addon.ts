import { constants } from 'node:os';
import { IoamError, type IoamErrorCode } from '../../protocol/error';

export interface Descriptor {
  readonly fd: number;
  /** Safe to call twice. */
  close(): void;
  pin(path: string): void;
  tryLock(kind: 'shared' | 'exclusive'): boolean;
  unlock(): void;
}

export type Descriptors = Record<string, Descriptor>;

export interface RingReader {
  skipToEnd(nextSerials: number[]): void;
  read(bytes: Buffer, offsets: Uint32Array, taiOffset: number): number;
  takeMissed(): number;
  release(): void;
  isCrowded(): boolean;
  makeRoom(): void;
  oldestSerials(): (number | null)[];
  watch(
    milliseconds: number,
    onNews: () => void,
    directory: Descriptor,
    map?: Descriptor,
    word?: number,
  ): void;
  unwatch(): void;
  close(): void;
}

export interface FilterPlace {
  ifindex: number;
  egress: boolean;
  priority: number;
  handle: number;
}

/** For `createLink`. The first two are tcx. */
export const ATTACH_TYPES = { ingress: 46, egress: 47, xdp: 37 };

/** The functions of native/. A failed call throws an Error with `errno`, `syscall` and `log`. */
export interface Addon {
  open(path: string): Descriptor;
  openPinned(path: string): Descriptor;

  enterNetns(netns: Descriptor): void;
  netnsCookie(): bigint;
  mountBpf(path: string): void;
  clock(): { taiOffset: number; synchronised: boolean };
  netlink(protocol: number, request: Buffer, limit?: number): Buffer[];
  subscribe(protocol: number, groups: number): Descriptor;
  discardNotices(subscription: Descriptor): boolean;
  socketOption(level: number, name: number, bytes: Buffer): void;
  kernelEnum(name: string): Record<string, number>;
  kernelHasFunction(name: string): boolean;

  udpSocket(ipVersion: number): { descriptor: Descriptor; fd: number };
  bindUdp(socket: Descriptor, address: string, port: number): void;
  sendDatagrams(socket: Descriptor, bytes: Buffer, start: number, end: number, size: number): boolean;
  receiveDatagrams(
    socket: Descriptor,
    bytes: Buffer,
    lengths: Uint32Array,
  ): { address: string; port: number }[];

  mapLookup(map: Descriptor, key: Buffer): Buffer | undefined;
  mapUpdate(map: Descriptor, key: Buffer, value: Buffer): void;
  mapDelete(map: Descriptor, key: Buffer): boolean;
  mapFill(map: Descriptor, firstKey: number, values: Buffer): Promise<void>;
  mapDump(map: Descriptor): Promise<{ keys: Buffer; values: Buffer }>;
  mapId(map: Descriptor): number;
  createHash(name: string, keyBytes: number, valueBytes: number, entries: number): Descriptor;
  createRing(bytes: number): Descriptor;
  possibleCpus(): number;
  RingReader: new (rings: Descriptor[]) => RingReader;

  load(
    path: string,
    maps: Descriptors,
    withPrograms: boolean,
    constants?: Buffer,
    btfPath?: string,
  ): Promise<{ maps: Descriptors; programs: Descriptors }>;
  programId(program: Descriptor): number;
  testRun(
    program: Descriptor,
    frame: Buffer,
    context: Buffer,
    repeat: number,
    flags?: number,
  ): { verdict: number; frame: Buffer };

  createLink(program: Descriptor, ifindex: number, attachType: number, flags: number): Descriptor;
  linkTracepoint(program: Descriptor): Descriptor;
  updateLink(link: Descriptor, program: Descriptor): void;
  detachLink(link: Descriptor): void;
  linkInfo(link: Descriptor): { programId: number; ifindex: number };
  programsAt(ifindex: number, attachType: number): number[];
  attachFilter(place: FilterPlace, program: Descriptor, replaces?: boolean): void;
  detachFilter(place: FilterPlace): void;
}

function explainLoadFailure(cause: Error): string {
  if (/libbpf\.so|libelf\.so/.test(cause.message))
    return 'libbpf is missing; install it (Debian: apt install libbpf1)';
  if (/Could not locate the bindings file/.test(cause.message)) {
    return 'the addon was not built, perhaps because install scripts were skipped; allow them and run "npm rebuild ioamctl" (with -g if it is global), or "make build" in a clone';
  }
  return `the addon does not load (${cause.message.split('\n')[0]}); run "npm rebuild ioamctl"`;
}

/** One that was compiled on this machine, or else the one that the package carries. */
const PLACES = [
  ['module_root', 'build', 'Release', 'bindings'],
  ['module_root', 'dist', 'addon', `${process.platform}-${process.arch}`, 'bindings'],
];

let loaded: Addon | undefined;

/** Loaded on first use, so that decoding and collecting work without it. */
export function addon(): Addon {
  if (loaded) return loaded;
  if (process.platform !== 'linux') {
    throw new IoamError(
      'UNSUPPORTED',
      `an IOAM node needs Linux 6.1 or later; on ${process.platform} only "decode" and "collect" work`,
    );
  }
  try {
    loaded = (require('bindings') as typeof import('bindings'))({
      bindings: 'ioamctl',
      try: PLACES,
    }) as Addon;
    return loaded;
  } catch (cause) {
    throw new IoamError('UNSUPPORTED', explainLoadFailure(cause as Error), { cause });
  }
}

type Errno = keyof typeof constants.errno;

/** For errors of the addon, and of Node's own modules, which negate the number. */
export function hasErrno(error: unknown, ...names: Errno[]): boolean {
  const errno = Math.abs((error as { errno?: number } | undefined)?.errno ?? 0);
  return names.some((name) => constants.errno[name] === errno);
}

/** Runs `action`, and gives `undefined` if it fails in one of the named ways. */
export function unless<T>(names: Errno[], action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (hasErrno(error, ...names)) return undefined;
    throw error;
  }
}

/** Turns any failure into the one error class. `doing` completes "cannot ...". */
export function asIoamError(error: unknown, doing: string): IoamError {
  if (error instanceof IoamError) return error;
  const { message, syscall } = error as NodeJS.ErrnoException;
  const code: IoamErrorCode = hasErrno(error, 'EPERM', 'EACCES') ? 'PERMISSION_DENIED' : 'SYSTEM';
  const detail = syscall && !message.includes(syscall) ? `${syscall}: ${message}` : message;
  const remedy = code === 'PERMISSION_DENIED' ? '; run as root' : '';
  return new IoamError(code, `cannot ${doing} (${detail})${remedy}`, { cause: error });
}

/** Gives the descriptor to `use`, and closes it afterwards. */
export function closing<T>(descriptor: Descriptor, use: (descriptor: Descriptor) => T): T {
  try {
    return use(descriptor);
  } finally {
    descriptor.close();
  }
}

export function closeAll(descriptors: Descriptors | Descriptor[]): void {
  for (const descriptor of Object.values(descriptors)) descriptor.close();
}
