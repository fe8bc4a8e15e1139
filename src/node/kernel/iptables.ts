/** The rules of ip6tables-legacy, which nftables does not know of. */
import { readFileSync } from 'node:fs';
import { addon, unless } from './addon';
import { type BoundedReader, textOf } from './netlink';
import { type HookedChain, IP_HOOKS } from './nftables';
import { type RuleTrait, traitOfName } from './nftables-rule';

const IPV6_LEVEL = 41;
const [GET_INFO, GET_ENTRIES] = [64, 65];
const INFO = { hooks: 32, size: 80, length: 84 };
const ENTRIES = { size: 32, length: 40 };
const ENTRY = { addressMasks: 32, devices: 64, flags: 131, next: 142, reachedFrom: 144, length: 168 };
const NAMES_PROTOCOL = 1;
const EXTENSION = { name: 2, data: 32 };
const DROP = -1;
const MAX_TABLE_BYTES = 1 << 22;
const WHAT = 'ip6tables rules';

function traitsOf(entry: Buffer): Set<RuleTrait> {
  const traits = new Set<RuleTrait>();
  const hasAddress = entry.subarray(ENTRY.addressMasks, ENTRY.devices).some(Boolean);
  if (hasAddress || entry[ENTRY.flags] & NAMES_PROTOCOL) traits.add('flow');
  // The matches, and last the target, which has no name if it is a verdict.
  for (let at = ENTRY.length; at < entry.length; at += entry.readUInt16LE(at)) {
    const name = textOf(entry.subarray(at + EXTENSION.name, at + EXTENSION.data - 1));
    const trait = name ? traitOfName(name) : 'decides';
    if (trait) traits.add(trait);
    if (!name && entry.readInt32LE(at + EXTENSION.data) === DROP) traits.add('drops');
  }
  return traits;
}

function readTable(reader: BoundedReader, table: string): HookedChain[] {
  const ask = (option: number, query: Buffer): Buffer => {
    query.write(table);
    reader.netns.run(() => addon().socketOption(IPV6_LEVEL, option, query));
    return query;
  };
  const info = ask(GET_INFO, Buffer.alloc(INFO.length));
  const size = info.readUInt32LE(INFO.size);
  // The kernel gives a table whole or not at all.
  if (size > MAX_TABLE_BYTES) {
    reader.cutShort.add(WHAT);
    return [];
  }
  const query = Buffer.alloc(ENTRIES.length + size);
  query.writeUInt32LE(size, ENTRIES.size);
  const entries: Buffer[] = [];
  for (let rest = ask(GET_ENTRIES, query).subarray(ENTRIES.length); rest.length > 0; ) {
    const length = rest.readUInt16LE(ENTRY.next);
    entries.push(rest.subarray(0, length));
    rest = rest.subarray(length);
  }
  return IP_HOOKS.flatMap((hook, number) => {
    if (!(info.readUInt32LE(INFO.hooks) & (1 << number))) return [];
    const name = `ip6tables-legacy ${table} ${hook.toUpperCase()}`;
    // The kernel has noted in each rule which hooks lead to it. A chain's policy is its last rule.
    const rules = entries
      .filter((entry) => entry.readUInt32LE(ENTRY.reachedFrom) & (1 << number))
      .map((entry) => ({ chain: name, traits: traitsOf(entry) }));
    return [{ name, hook, dropsByDefault: false, rules }];
  });
}

/** Only tables that exist are asked for, since asking would create one. None if the rules cannot be read. */
export function readLegacyChains(reader: BoundedReader): HookedChain[] {
  const tables = reader.netns.run(() =>
    unless(['ENOENT', 'EACCES'], () => readFileSync('/proc/thread-self/net/ip6_tables_names', 'latin1')),
  );
  return (tables?.match(/\S+/g) ?? []).flatMap(
    (table) => unless(['EPERM'], () => readTable(reader, table)) ?? [],
  );
}
