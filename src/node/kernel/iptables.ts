/** The rules of iptables-legacy and ip6tables-legacy, which nftables does not know of. */
import { readFileSync } from 'node:fs';
import { addon, unless } from './addon';
import type { Family } from './family';
import { type BoundedReader, textOf } from './netlink';
import { type HookedChain, IP_HOOKS } from './nftables';
import { type RuleTrait, traitOfName } from './nftables-rule';

const [GET_INFO, GET_ENTRIES] = [64, 65];
const INFO = { hooks: 32, size: 80, length: 84 };
const ENTRIES = { size: 32, length: 40 };
/** `entry` is the layout of a rule. */
const DIALECTS = {
  ipv4: {
    command: 'iptables',
    list: 'ip_tables_names',
    level: 0,
    entry: { addressMasks: 8, devices: 16, protocol: 80, next: 90, reachedFrom: 92, length: 112 },
  },
  ipv6: {
    command: 'ip6tables',
    list: 'ip6_tables_names',
    level: 41,
    entry: { addressMasks: 32, devices: 64, protocol: 128, next: 142, reachedFrom: 144, length: 168 },
  },
} as const;
const EXTENSION = { name: 2, data: 32 };
const DROP = -1;
const MAX_TABLE_BYTES = 1 << 22;

type Dialect = (typeof DIALECTS)[Family];

function traitsOf(entry: Buffer, layout: Dialect['entry']): Set<RuleTrait> {
  const traits = new Set<RuleTrait>();
  const hasAddress = entry.subarray(layout.addressMasks, layout.devices).some(Boolean);
  if (hasAddress || entry.readUInt16LE(layout.protocol) !== 0) traits.add('flow');
  // The matches, and last the target, which has no name if it is a verdict.
  for (let at = layout.length; at < entry.length; at += entry.readUInt16LE(at)) {
    const name = textOf(entry.subarray(at + EXTENSION.name, at + EXTENSION.data - 1));
    const trait = name ? traitOfName(name) : 'decides';
    if (trait) traits.add(trait);
    if (!name && entry.readInt32LE(at + EXTENSION.data) === DROP) traits.add('drops');
  }
  return traits;
}

function readTable(
  reader: BoundedReader,
  table: string,
  { command, level, entry: layout }: Dialect,
): HookedChain[] {
  const ask = (option: number, query: Buffer): Buffer => {
    query.write(table);
    reader.netns.run(() => addon().socketOption(level, option, query));
    return query;
  };
  const info = ask(GET_INFO, Buffer.alloc(INFO.length));
  const size = info.readUInt32LE(INFO.size);
  // The kernel gives a table whole or not at all.
  if (size > MAX_TABLE_BYTES) {
    reader.cutShort.add(`${command} rules`);
    return [];
  }
  const query = Buffer.alloc(ENTRIES.length + size);
  query.writeUInt32LE(size, ENTRIES.size);
  const entries: Buffer[] = [];
  for (let rest = ask(GET_ENTRIES, query).subarray(ENTRIES.length); rest.length > 0; ) {
    const length = rest.readUInt16LE(layout.next);
    entries.push(rest.subarray(0, length));
    rest = rest.subarray(length);
  }
  return IP_HOOKS.flatMap((hook, number) => {
    if (!(info.readUInt32LE(INFO.hooks) & (1 << number))) return [];
    const name = `${command}-legacy ${table} ${hook.toUpperCase()}`;
    // The kernel has noted in each rule which hooks lead to it. A chain's policy is its last rule.
    const rules = entries
      .filter((entry) => entry.readUInt32LE(layout.reachedFrom) & (1 << number))
      .map((entry) => ({ chain: name, traits: traitsOf(entry, layout) }));
    return [{ name, hook, hasOneFamily: true, dropsByDefault: false, rules }];
  });
}

/** Only tables that exist are asked for, since asking would create one. None if the rules cannot be read. */
export function readLegacyChains(reader: BoundedReader, family: Family): HookedChain[] {
  const dialect = DIALECTS[family];
  const tables = reader.netns.run(() =>
    unless(['ENOENT', 'EACCES'], () => readFileSync(`/proc/thread-self/net/${dialect.list}`, 'latin1')),
  );
  return (tables?.match(/\S+/g) ?? []).flatMap(
    (table) => unless(['EPERM'], () => readTable(reader, table, dialect)) ?? [],
  );
}
