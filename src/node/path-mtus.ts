import { formatAddress } from '../protocol/address';
import { addon } from './kernel/addon';
import { LAYOUT } from './state/layout';
import type { MapEntry, Store } from './state/store';

/** What a Packet Too Big message taught the node. A packet that the mark would make larger goes unmarked. */
export interface PathMtu {
  /** For a tunnel, its end. */
  destination: string;
  mtu: number;
  expiresAt: string;
}

const ADDRESS_BYTES = 16;

function readEntries(store: Store): Promise<MapEntry[]> {
  return store.dump('path_mtus', ADDRESS_BYTES, LAYOUT.path_mtu.size);
}

/** Those that have not expired, the narrowest first. */
function livingMtus(entries: readonly MapEntry[]): PathMtu[] {
  const taiOffsetMs = addon().clock().taiOffset * 1000;
  const now = Date.now();
  return entries
    .map(({ key, value }) => ({
      destination: formatAddress(key),
      mtu: value.readUInt32LE(LAYOUT.path_mtu.mtu),
      expires: Number(value.readBigUInt64LE(LAYOUT.path_mtu.expires)) / 1e6 - taiOffsetMs,
    }))
    .filter(({ expires }) => expires > now)
    .sort((a, b) => a.mtu - b.mtu || a.expires - b.expires)
    .map(({ expires, ...learnt }) => ({ ...learnt, expiresAt: new Date(expires).toISOString() }));
}

export async function readPathMtus(store: Store): Promise<PathMtu[]> {
  return livingMtus(await readEntries(store));
}

/** Forgets all, or that of one address, and gives what it forgot. */
export async function clearPathMtus(store: Store, address?: string): Promise<PathMtu[]> {
  const entries = (await readEntries(store)).filter(({ key }) => !address || formatAddress(key) === address);
  store.withMap('path_mtus', (map) => {
    for (const { key } of entries) addon().mapDelete(map, key);
  });
  return livingMtus(entries);
}
