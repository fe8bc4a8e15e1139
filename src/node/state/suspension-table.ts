/** The maps `suspensions` and `horizons`. A node that still has the first release's state lacks both. */
import { addressBytes, formatAddressIfSet, parseAddress } from '../../protocol/address';
import {
  ALL_IPV4,
  causeOf,
  SUSPENSION_CAUSES,
  type Suspended,
  type SuspensionCause,
} from '../../protocol/suspension';
import { addon } from '../kernel/addon';
import { CONSTANTS, LAYOUT, word } from './layout';
import type { Store } from './store';

const KEY = LAYOUT.suspension_key;
const VALUE = LAYOUT.suspension;
const MEMORY_MS = CONSTANTS.SUSPENSION_MEMORY_SECONDS * 1000;
/** Leaves the datapath time to write while the horizon is being raised. */
const HORIZON_SLACK_MS = 1000;

/** `struct suspension` with its key. Times are those of `monotonicNow`. */
export interface SuspensionEntry {
  key: Buffer;
  value: Buffer;
  cause: SuspensionCause;
  since: number;
  until: number;
  forgotten: number;
  times: number;
}

/** CLOCK_MONOTONIC, in milliseconds. */
export function monotonicNow(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}

function readTime(bytes: Buffer, offset: number): number {
  return (bytes.readUInt32LE(offset + 4) * 2 ** 32 + bytes.readUInt32LE(offset)) / 1e6;
}

function writeTime(bytes: Buffer, offset: number, milliseconds: number): void {
  bytes.writeBigUInt64LE(BigInt(Math.round(milliseconds * 1e6)), offset);
}

function entryOf(key: Buffer, value: Buffer): SuspensionEntry {
  return {
    key,
    value,
    cause: causeOf(value[VALUE.cause]),
    since: readTime(value, VALUE.since),
    until: readTime(value, VALUE.until),
    forgotten: readTime(value, VALUE.forgotten),
    times: value.readUInt32LE(VALUE.times),
  };
}

export function suspendedOf({ key, value, cause }: SuspensionEntry): Suspended {
  return {
    destination: formatAddressIfSet(key, KEY.dst),
    tunnelEnd: formatAddressIfSet(key, KEY.tunnel_end),
    cause,
    reporter: formatAddressIfSet(value, VALUE.reporter),
  };
}

/** How long a suspension lasts that is the `times`th in a row. */
export function backOffMs(times: number): number {
  return 1000 * CONSTANTS.FIRST_SUSPENSION_SECONDS * 2 ** Math.min(times - 1, CONSTANTS.MAX_DOUBLINGS);
}

const WHOLE_TUNNELS = ['::', ALL_IPV4].map((dst) => addressBytes(parseAddress(dst)));

function isWholeTunnel({ key }: SuspensionEntry): boolean {
  return WHOLE_TUNNELS.some((dst) => key.compare(dst, 0, dst.length, KEY.dst, KEY.dst + dst.length) === 0);
}

/** All that goes into a tunnel, or with `ipv4` all IPv4 that does. */
export interface WholeTunnel {
  end: string;
  ipv4?: boolean;
}

function tunnelKey({ end, ipv4 }: WholeTunnel): Buffer {
  const key = Buffer.alloc(KEY.size);
  key.set(WHOLE_TUNNELS[ipv4 ? 1 : 0], KEY.dst);
  key.set(addressBytes(parseAddress(end)), KEY.tunnel_end);
  return key;
}

/** Whole tunnels first, since they cover most, and then what has failed most often and longest. */
export function byImportance(entries: readonly SuspensionEntry[]): SuspensionEntry[] {
  const sorted = entries.toSorted((a, b) => b.times - a.times || a.since - b.since);
  return [...sorted.filter(isWholeTunnel), ...sorted.filter((entry) => !isWholeTunnel(entry))];
}

export class SuspensionTable {
  constructor(private readonly store: Store) {}

  /** Also those that are over, which are remembered for the back-off. */
  async all(): Promise<SuspensionEntry[]> {
    const entries = await this.store.dump('suspensions', KEY.size, VALUE.size);
    return entries.map(({ key, value }) => entryOf(key, value));
  }

  /** Costs one look-up on a node that has suspended nothing lately. */
  async inForce(now: number): Promise<SuspensionEntry[]> {
    const horizons = this.readHorizons();
    if (!horizons || readTime(horizons, LAYOUT.horizons.suspensions) <= now) return [];
    return (await this.all()).filter(({ until }) => now < until);
  }

  ofTunnel(tunnel: WholeTunnel): SuspensionEntry | undefined {
    const key = tunnelKey(tunnel);
    const value = this.store.withMap('suspensions', (map) => addon().mapLookup(map, key));
    return value && entryOf(key, value);
  }

  /** Writes the suspension of a whole tunnel, which no ICMPv6 error caused. */
  putTunnel(
    tunnel: WholeTunnel,
    { cause, since, until, times }: Pick<SuspensionEntry, 'since' | 'until' | 'times'> & { cause: 'silent' },
  ): void {
    const value = Buffer.alloc(VALUE.size);
    writeTime(value, VALUE.since, since);
    writeTime(value, VALUE.until, until);
    writeTime(value, VALUE.forgotten, until + MEMORY_MS);
    value.writeUInt32LE(times, VALUE.times);
    value[VALUE.cause] = SUSPENSION_CAUSES.indexOf(cause);
    this.store.withMap('suspensions', (map) => addon().mapUpdate(map, tunnelKey(tunnel), value));
    this.raiseHorizon(until + MEMORY_MS);
  }

  delete(entries: readonly SuspensionEntry[]): void {
    this.store.withMap('suspensions', (map) => {
      for (const { key } of entries) addon().mapDelete(map, key);
    });
  }

  /** Makes the datapath disregard all that it has suspended or doubted so far. */
  clearHorizons(): void {
    this.writeHorizons(Buffer.alloc(LAYOUT.horizons.size));
  }

  /** The write is not atomic, so it goes past any time to which the datapath could raise the horizon meanwhile. */
  private raiseHorizon(atLeast: number): void {
    const horizons = this.readHorizons();
    if (!horizons || readTime(horizons, LAYOUT.horizons.suspensions) >= atLeast) return;
    const farthest = monotonicNow() + backOffMs(Number.POSITIVE_INFINITY) + MEMORY_MS + HORIZON_SLACK_MS;
    writeTime(horizons, LAYOUT.horizons.suspensions, farthest);
    this.writeHorizons(horizons);
  }

  private readHorizons(): Buffer | undefined {
    return this.store.withMap('horizons', (map) => addon().mapLookup(map, word(0)));
  }

  private writeHorizons(horizons: Buffer): void {
    this.store.withMap('horizons', (map) => addon().mapUpdate(map, word(0), horizons));
  }
}
