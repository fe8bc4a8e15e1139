import { existsSync, fstatSync, mkdirSync, renameSync, statSync } from 'node:fs';
import { totalmem } from 'node:os';
import { IoamError } from '../../protocol/error';
import { addon, closeAll, closing, type Descriptor, type Descriptors, unless } from '../kernel/addon';
import type { Netns } from '../kernel/netns';
import { checkVisible, isMounted, list, lock, mount, openPin, ROOT, remove, withPin } from './bpffs';
import { type NodeDocument, readDocument, readGeneration } from './document';
import { CONSTANTS, LAYOUT, word } from './layout';
import { createMaps } from './objects';

/** The maps that pass from release to release. The others are compiled anew for each build of the programs. */
const LASTING_MAPS = [
  'generation',
  'document',
  'anchor',
  'rings',
  'cpu_states',
  'shared_state',
  'flow_tables',
  'path_mtus',
  'ledger',
  'suspensions',
  'horizons',
  'follow_sets',
  'followed',
  'follow_clock',
  'follow_timer',
  'ipv4_horizon',
  'given_hashes',
];

const LOOPBACK = 1;
const MEBIBYTE = 1 << 20;

/**
 * 8 MiB for each CPU, since one receive queue puts all events in one ring. Less, down to 512 KiB, where the rings
 * together would take more than both 64 MiB and a 32nd of the memory. The kernel takes only powers of two.
 */
export function ringBytes(cpus: number, memoryBytes: number): number {
  const budget = Math.max(64 * MEBIBYTE, memoryBytes / 32);
  return Math.max(MEBIBYTE / 2, Math.min(8 * MEBIBYTE, 2 ** Math.floor(Math.log2(budget / cpus))));
}

/** Rings are charged to the control group that makes them, so its limit counts too. */
function usableMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

async function createLastingMaps(present: Descriptors): Promise<Descriptors> {
  const created = Object.entries(await createMaps(present));
  closeAll(created.filter(([name]) => !LASTING_MAPS.includes(name)).map(([, map]) => map));
  return Object.fromEntries(created.filter(([name]) => LASTING_MAPS.includes(name)));
}

/** Pins a set under a name that appears only once all are in place. */
export function pinAll(directory: string, descriptors: Descriptors): void {
  const draft = `${directory}-draft`;
  remove(draft);
  mkdirSync(draft, { recursive: true });
  for (const [name, descriptor] of Object.entries(descriptors)) descriptor.pin(`${draft}/${name}`);
  renameSync(draft, directory);
}

export function openAll(directory: string): Descriptors | undefined {
  const descriptors: Descriptors = {};
  for (const name of list(directory)) {
    const descriptor = openPin(`${directory}/${name}`);
    if (!descriptor) return void closeAll(descriptors);
    descriptors[name] = descriptor;
  }
  return Object.keys(descriptors).length ? descriptors : undefined;
}

export interface MapEntry {
  key: Buffer;
  value: Buffer;
}

function isAt(handle: Descriptor, path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.ino === fstatSync(handle.fd).ino;
}

/**
 * One node's pinned state:
 *
 *     maps/       the lasting maps, the flow table, and each CPU's ring
 *     builds/ID/  the programs of one build, and the tables that they read
 *     links/      what is attached where
 *     consumer/   locked by the reader that takes events out of the rings
 */
export class Store {
  readonly directory: string;
  private parsed?: { revision: string; document: NodeDocument };

  constructor(readonly netns: Netns) {
    this.directory = `${ROOT}/${netns.cookie}`;
  }

  /** The lasting maps, for the caller to close, or `undefined` if the node has no state. */
  openMaps(): Descriptors | undefined {
    checkVisible();
    const maps = openAll(`${this.directory}/maps`);
    // A reset may have taken some away between the listing and now.
    if (maps && this.identity() === undefined) return void closeAll(maps);
    return maps;
  }

  /** Changes when the state is removed or made anew. */
  identity(): number | undefined {
    return statSync(`${this.directory}/maps`, { throwIfNoEntry: false })?.ino;
  }

  /** Differs after any change of the node. */
  revision(): string {
    const generation = withPin(`${this.directory}/maps/generation`, (map) =>
      readGeneration({ generation: map }),
    );
    return `${this.identity()} ${generation}`;
  }

  /** Gives `use` one lasting map, or returns `undefined` if the node lacks it. */
  withMap<T>(name: string, use: (map: Descriptor) => T): T | undefined {
    return withPin(`${this.directory}/maps/${name}`, use);
  }

  /** The entries of a lasting hash map, or none if the node lacks it. */
  async dump(name: string, keyBytes: number, valueBytes: number): Promise<MapEntry[]> {
    const table = await this.withMap(name, (map) => addon().mapDump(map));
    if (!table) return [];
    return Array.from({ length: table.keys.length / keyBytes }, (_, index) => ({
      key: table.keys.subarray(index * keyBytes, (index + 1) * keyBytes),
      value: table.values.subarray(index * valueBytes, (index + 1) * valueBytes),
    }));
  }

  /** Gives `use` the maps and the document, or returns `undefined` if the node has no state. */
  async read<T>(use: (maps: Descriptors, document: NodeDocument) => T | Promise<T>): Promise<T | undefined> {
    const maps = this.openMaps();
    if (!maps) return undefined;
    try {
      const document = readDocument(maps);
      return document && (await use(maps, document));
    } finally {
      closeAll(maps);
    }
  }

  /** The document, parsed once for each revision. All callers share it, so none may change it or hand it out. */
  async document(revision = this.revision()): Promise<NodeDocument | undefined> {
    if (revision === this.parsed?.revision) return this.parsed.document;
    const document = await this.read((_maps, stored) => stored);
    this.parsed = document && revision === this.revision() ? { revision, document } : undefined;
    return document;
  }

  /** Runs `change` while no other process changes this node. */
  async locked<T>(change: () => Promise<T>): Promise<T> {
    await mount();
    this.sweep();
    const handle = await this.lockDirectory();
    try {
      return await change();
    } finally {
      if (this.identity() === undefined) remove(this.directory);
      handle.close();
    }
  }

  /** Removes the state of network namespaces that no longer exist, and what killed commands began. */
  sweep(): void {
    for (const name of list(ROOT).filter(
      (entry) => /^\d+$/.test(entry) && entry !== String(this.netns.cookie),
    )) {
      const directory = `${ROOT}/${name}`;
      const isAlive = (): unknown =>
        withPin(`${directory}/maps/anchor`, (anchor) => addon().mapLookup(anchor, word(0)));
      const handle = isAlive() ? undefined : unless(['ENOENT'], () => addon().open(directory));
      if (!handle) continue;
      closing(handle, () => {
        if (handle.tryLock('exclusive') && isAt(handle, directory) && !isAlive()) remove(directory);
      });
    }
  }

  private async lockDirectory(): Promise<Descriptor> {
    for (;;) {
      unless(['EEXIST'], () => mkdirSync(this.directory, { mode: 0o700 }));
      const handle = unless(['ENOENT'], () => addon().open(this.directory));
      if (!handle) continue;
      const held = await lock(handle);
      // Whoever had the lock may have removed the directory.
      if (held && isAt(handle, this.directory)) return handle;
      handle.close();
      if (!held)
        throw new IoamError(
          'IN_USE',
          'another command has been changing this node for a minute; end it, and try again',
        );
    }
  }

  /** Makes the lasting maps, under the lock. The caller closes them. */
  async create(): Promise<Descriptors> {
    for (const name of list(this.directory)) remove(`${this.directory}/${name}`);
    const maps = await createLastingMaps({});
    try {
      const cpus = Math.min(addon().possibleCpus(), CONSTANTS.MAX_CPUS);
      const bytes = ringBytes(cpus, usableMemoryBytes());
      for (let cpu = 0; cpu < cpus; cpu++) maps[`ring${cpu}`] = addon().createRing(bytes);
      await addon().mapFill(maps.rings, 0, Buffer.concat(ringsOf(maps).map(({ fd }) => word(fd))));
      this.netns.run(() => addon().mapUpdate(maps.anchor, word(0), word(LOOPBACK)));
      // From a random start, so that two nodes are unlikely to hand out the same flow IDs.
      const shared = Buffer.alloc(LAYOUT.shared_state.size);
      shared.writeUInt32LE(Math.floor(Math.random() * 2 ** 32), LAYOUT.shared_state.next_flow_id);
      addon().mapUpdate(maps.shared_state, word(0), shared);
      for (const name of ['links', 'consumer']) mkdirSync(`${this.directory}/${name}`);
      pinAll(`${this.directory}/maps`, maps);
      return maps;
    } catch (error) {
      closeAll(maps);
      throw error;
    }
  }

  /** Adds the lasting maps that an earlier release did not have, under the lock. That release ignores them. */
  async migrate(maps: Descriptors): Promise<void> {
    if (LASTING_MAPS.every((name) => maps[name])) return;
    const added = await createLastingMaps(maps);
    Object.assign(maps, added);
    for (const [name, map] of Object.entries(added)) map.pin(`${this.directory}/maps/${name}`);
  }

  /** Under the lock, with nothing attached. The rest goes when the lock is given up. */
  destroy(): void {
    if (existsSync(`${this.directory}/maps`))
      renameSync(`${this.directory}/maps`, `${this.directory}/removed`);
  }

  exists(): boolean {
    checkVisible();
    return isMounted() && existsSync(this.directory);
  }
}

export function ringsOf(maps: Descriptors): Descriptor[] {
  const rings: Descriptor[] = [];
  while (maps[`ring${rings.length}`]) rings.push(maps[`ring${rings.length}`]);
  return rings;
}

/** Returns once every program run that began before the call has ended: the kernel waits so after such a write. */
export function waitForPrograms(maps: Descriptors): Promise<void> {
  return addon().mapFill(maps.rings, 0, word(maps.ring0.fd));
}
