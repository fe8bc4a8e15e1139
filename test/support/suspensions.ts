/** Fills a node's real maps, for states that traffic would take minutes to bring about. */
import type { IoamNode } from '../../src';
import { addon } from '../../src/node/kernel/addon';
import { LAYOUT, word } from '../../src/node/state/layout';
import { addressBytes, parseAddress } from '../../src/protocol/address';
import { SUSPENSION_CAUSES } from '../../src/protocol/suspension';

const bytesOf = (address: string) => addressBytes(parseAddress(address));
const monotonic = (seconds: number) => process.hrtime.bigint() + BigInt(seconds * 1e9);
const put = (node: IoamNode, name: string, key: Buffer, value: Buffer) =>
  node.store.withMap(name, (map) => addon().mapUpdate(map, key, value));

export const horizonsOf = (node: IoamNode) =>
  node.store.withMap('horizons', (map) => addon().mapLookup(map, word(0)));

/** Times are in seconds from now. The clock starts at boot, so keep those of the past within seconds. */
export function suspend(
  node: IoamNode,
  {
    dst = '::',
    end = '::',
    cause = 'resent',
    until = 300,
    forgotten = 900,
    times = 1,
    reporter = '::',
    icmp = [0, 0],
  },
) {
  const at = LAYOUT.suspension;
  const value = Buffer.alloc(at.size);
  value.writeBigUInt64LE(monotonic(Math.min(0, until) - 1), at.since);
  value.writeBigUInt64LE(monotonic(until), at.until);
  value.writeBigUInt64LE(monotonic(forgotten), at.forgotten);
  value.set(bytesOf(reporter), at.reporter);
  value.writeUInt32LE(times, at.times);
  value.set([(SUSPENSION_CAUSES as readonly string[]).indexOf(cause), ...icmp], at.cause);
  put(node, 'suspensions', Buffer.concat([bytesOf(dst), bytesOf(end)]), value);
  const horizons = Buffer.alloc(LAYOUT.horizons.size);
  for (const offset of [LAYOUT.horizons.suspensions, LAYOUT.horizons.doubts])
    horizons.writeBigUInt64LE(monotonic(1000), offset);
  put(node, 'horizons', word(0), horizons);
}

export function learnMtu(node: IoamNode, dst: string, mtu: number, seconds = 600) {
  const value = Buffer.alloc(LAYOUT.path_mtu.size);
  const expires = BigInt(Date.now() + 1000 * (seconds + addon().clock().taiOffset)) * 1_000_000n;
  value.writeBigUInt64LE(expires, LAYOUT.path_mtu.expires);
  value.writeUInt32LE(mtu, LAYOUT.path_mtu.mtu);
  put(node, 'path_mtus', bytesOf(dst), value);
}
