/** The node's nftables rules, which include those that iptables-nft and ip6tables-nft make. */
import { FAMILIES, type Family } from './family';
import {
  type Attributes,
  attribute,
  attributesOf,
  type BoundedReader,
  listAttributes,
  textOf,
} from './netlink';
import { type RuleTrait, readRule, type Verdict, verdictOf } from './nftables-rule';

const NETLINK_NETFILTER = 12;
const GET = { tables: 0x0a01, chains: 0x0a04, rules: 0x0a07, elements: 0x0a0d };
const HEADER_LENGTH = 4;
const [INET, NETDEV] = [1, 5];
const TABLE_FAMILIES = new Map([
  [INET, 'inet'],
  [NETDEV, 'netdev'],
  [FAMILIES.ipv4.number, 'ip'],
  [FAMILIES.ipv6.number, 'ip6'],
]);
const TABLE = { name: 1, flags: 2 };
const DORMANT = 1;
const CHAIN = { name: 3, hook: 4, policy: 5 };
const HOOK = { number: 1, device: 3, devices: 4 };
export const IP_HOOKS = ['prerouting', 'input', 'forward', 'output', 'postrouting', 'ingress'] as const;
const DEVICE_HOOKS = ['ingress', 'egress'] as const;
const RULE = { chain: 2, expressions: 4 };
const ELEMENTS = { set: 2, list: 3, data: 2 };
const DROP = 0;
const MAX_VERDICT_MAPS = 256;

/** A chain on a hook, with all the chains that it leads to. */
export interface HookedChain {
  /** As `nft list chain` takes it. */
  name: string;
  hook: (typeof IP_HOOKS)[number] | (typeof DEVICE_HOOKS)[number];
  /** Only at ingress and egress. */
  devices?: string[];
  /** Whether its table is for one family alone. */
  hasOneFamily: boolean;
  dropsByDefault: boolean;
  rules: { chain: string; traits: ReadonlySet<RuleTrait> }[];
}

interface Entry {
  family: number;
  /** With its family, as in "inet filter". */
  table: string;
  fields: Attributes;
}

interface Rule {
  chain: string;
  traits: ReadonlySet<RuleTrait>;
  leadsTo: string[];
}

function dump(reader: BoundedReader, type: number, family: number, ...parts: Buffer[]): Entry[] {
  const header = Buffer.from([family, 0, 0, 0]);
  return reader
    .dump('nftables rules', NETLINK_NETFILTER, type, header, ...parts)
    .filter(([of]) => TABLE_FAMILIES.has(of))
    .map((message) => {
      const fields = attributesOf(message, HEADER_LENGTH);
      return {
        family: message[0],
        table: `${TABLE_FAMILIES.get(message[0])} ${textOf(fields.get(TABLE.name))}`,
        fields,
      };
    });
}

/** Each family is asked for by itself, so that the rules of one do not use up the reader's limit for the other. */
function dumpFor(reader: BoundedReader, type: number, family: Family): Entry[] {
  return [INET, NETDEV, FAMILIES[family].number].flatMap((number) =>
    dump(reader, type, number).filter((entry) => entry.family === number),
  );
}

function verdictsOfMap(reader: BoundedReader, { family, fields }: Entry, set: string): Verdict[] {
  const query = [attribute(TABLE.name, textOf(fields.get(TABLE.name)) ?? ''), attribute(ELEMENTS.set, set)];
  return dump(reader, GET.elements, family, ...query)
    .flatMap((reply) => listAttributes(reply.fields.get(ELEMENTS.list)))
    .flatMap(([, element]) => verdictOf(attributesOf(element).get(ELEMENTS.data)) ?? []);
}

function rulesByChain(reader: BoundedReader, family: Family): Map<string, Rule[]> {
  const chains = new Map<string, Rule[]>();
  const maps = new Map<string, Verdict[]>();
  for (const entry of dumpFor(reader, GET.rules, family)) {
    const lookUp = (set: string): Verdict[] => {
      const key = `${entry.table} ${set}`;
      if (!maps.has(key) && maps.size >= MAX_VERDICT_MAPS) reader.cutShort.add('nftables rules');
      else if (!maps.has(key)) maps.set(key, verdictsOfMap(reader, entry, set));
      return maps.get(key) ?? [];
    };
    const rule = readRule(entry.fields.get(RULE.expressions), family, lookUp);
    if (!rule) continue;
    const chain = `${entry.table} ${textOf(entry.fields.get(RULE.chain))}`;
    if (!chains.has(chain)) chains.set(chain, []);
    chains
      .get(chain)
      ?.push({ chain, traits: rule.traits, leadsTo: rule.targets.map((to) => `${entry.table} ${to}`) });
  }
  return chains;
}

function reachedFrom(start: string, chains: ReadonlyMap<string, Rule[]>): Rule[] {
  const reached = new Set([start]);
  for (const chain of reached)
    for (const { leadsTo } of chains.get(chain) ?? []) for (const next of leadsTo) reached.add(next);
  return [...reached].flatMap((chain) => chains.get(chain) ?? []);
}

function devicesOf(hook: Attributes): string[] {
  const names = [hook.get(HOOK.device), ...listAttributes(hook.get(HOOK.devices)).map(([, name]) => name)];
  return names.flatMap((name) => textOf(name) ?? []);
}

/** Those that the family's packets pass. None if the rules cannot be read. */
export function readHookedChains(reader: BoundedReader, family: Family): HookedChain[] {
  const awake = new Set(
    dumpFor(reader, GET.tables, family)
      .filter(({ fields }) => !((fields.get(TABLE.flags)?.readUInt32BE() ?? 0) & DORMANT))
      .map(({ table }) => table),
  );
  if (awake.size === 0) return [];
  const rules = rulesByChain(reader, family);
  return dumpFor(reader, GET.chains, family)
    .filter(({ table, fields }) => awake.has(table) && fields.has(CHAIN.hook))
    .map(({ family: tableFamily, table, fields }) => {
      const name = `${table} ${textOf(fields.get(CHAIN.name))}`;
      const place = attributesOf(fields.get(CHAIN.hook));
      const hook = (tableFamily === NETDEV ? DEVICE_HOOKS : IP_HOOKS)[
        place.get(HOOK.number)?.readUInt32BE() ?? 0
      ];
      return {
        name,
        hook,
        devices: hook === 'ingress' || hook === 'egress' ? devicesOf(place) : undefined,
        hasOneFamily: tableFamily === FAMILIES[family].number,
        dropsByDefault: fields.get(CHAIN.policy)?.readUInt32BE() === DROP,
        rules: reachedFrom(name, rules),
      };
    });
}
