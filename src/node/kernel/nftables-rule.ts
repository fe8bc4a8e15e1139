/** What one nftables rule looks at and does, as far as marking bears on it. */
import { FAMILIES, type Family } from './family';
import { type Attributes, attributesOf, listAttributes, textOf } from './netlink';

/**
 * `family` is a test for IPv4 or IPv6, and `flow` one of addresses, protocol or ports. `decides` is any verdict, and
 * `alters` a change or a copy of the packet.
 */
export type RuleTrait =
  | 'family'
  | 'next-header'
  | 'hop-by-hop'
  | 'flow'
  | 'connection'
  | 'decides'
  | 'drops'
  | 'marks'
  | 'translates'
  | 'alters';

export interface Verdict {
  drops: boolean;
  /** The chain of a jump or goto. */
  target?: string;
}

const EXPRESSION = { name: 1, data: 2 };
const DATA = { value: 1, verdict: 2 };
const VERDICT = { code: 1, chain: 2 };
const DROP = 0;
const IMMEDIATE_DATA = 2;
const LOOKUP = { set: 1, destination: 3 };
const VERDICT_REGISTER = 0;
const COMPARISON = { operator: 2, data: 3 };
const EQUAL = 0;
const PAYLOAD = { base: 2, offset: 3, length: 4, source: 5 };
const [LINK_HEADER, NETWORK_HEADER] = [0, 1];
const [ETHERTYPE_OFFSET, NEXT_HEADER_OFFSET, ADDRESSES_OFFSET] = [12, 6, 8];
const META = { key: 2, source: 3 };
const META_KEY = { protocol: 1, priority: 2, mark: 3, family: 15, transport: 16 };
const EXTENSION = { type: 2, operation: 6, source: 7 };
const [HOP_BY_HOP, IPV6_EXTENSION] = [0, 0];
const CONNECTION = { key: 2, source: 4 };
const CONNECTION_STATE = 0;
const XTABLES_NAME = 1;
const VLAN_ETHERTYPES = ['8100', '88a8'];

/** Expressions whose name says all, and then the matches and targets of iptables and ip6tables. */
const TRAITS_BY_NAME: [RuleTrait, string[]][] = [
  ['drops', ['reject', 'queue', 'synproxy', 'REJECT', 'NFQUEUE', 'SYNPROXY']],
  ['translates', ['nat', 'masq', 'redir', 'tproxy', 'DNAT', 'SNAT', 'MASQUERADE', 'REDIRECT', 'NETMAP']],
  ['translates', ['TPROXY', 'DNPT', 'SNPT']],
  ['alters', ['dup', 'fwd', 'TEE', 'TCPMSS', 'DSCP', 'TOS', 'HL', 'TTL', 'ECN', 'CLASSIFY']],
  ['marks', ['MARK', 'CONNMARK', 'HMARK']],
  ['hop-by-hop', ['hbh']],
  ['flow', ['tcp', 'udp', 'sctp', 'multiport', 'icmp6', 'iprange', 'set']],
  ['connection', ['conntrack', 'state']],
];
const NAMED_TRAITS = new Map(TRAITS_BY_NAME.flatMap(([trait, names]) => names.map((name) => [name, trait])));

export function traitOfName(name: string): RuleTrait | undefined {
  return NAMED_TRAITS.get(name);
}

interface Expression {
  name: string;
  data: Attributes;
}

function numberAt(data: Attributes, key: number): number | undefined {
  return data.get(key)?.readUInt32BE();
}

export function verdictOf(data: Buffer | undefined): Verdict | undefined {
  const verdict = attributesOf(attributesOf(data).get(DATA.verdict));
  if (verdict.size === 0) return undefined;
  return { drops: numberAt(verdict, VERDICT.code) === DROP, target: textOf(verdict.get(VERDICT.chain)) };
}

function traitOfPayload(data: Attributes): RuleTrait | undefined {
  if (data.has(PAYLOAD.source)) return 'alters';
  const [base, offset = 0, length = 0] = [PAYLOAD.base, PAYLOAD.offset, PAYLOAD.length].map((key) =>
    numberAt(data, key),
  );
  if (base === LINK_HEADER) return undefined;
  if (base !== NETWORK_HEADER || offset >= ADDRESSES_OFFSET) return 'flow';
  return offset <= NEXT_HEADER_OFFSET && offset + length > NEXT_HEADER_OFFSET ? 'next-header' : undefined;
}

function traitOfMeta(data: Attributes): RuleTrait | undefined {
  const key = numberAt(data, META.key);
  if (!data.has(META.source)) return key === META_KEY.transport ? 'flow' : undefined;
  if (key === META_KEY.mark) return 'marks';
  return key === META_KEY.priority ? 'alters' : undefined;
}

function traitOf({ name, data }: Expression): RuleTrait | undefined {
  switch (name) {
    case 'payload':
      return traitOfPayload(data);
    case 'meta':
      return traitOfMeta(data);
    case 'exthdr':
      if (data.has(EXTENSION.source)) return 'alters';
      if ((numberAt(data, EXTENSION.operation) ?? IPV6_EXTENSION) !== IPV6_EXTENSION) return 'flow';
      return data.get(EXTENSION.type)?.[0] === HOP_BY_HOP ? 'hop-by-hop' : undefined;
    case 'ct':
      return !data.has(CONNECTION.source) && numberAt(data, CONNECTION.key) === CONNECTION_STATE
        ? 'connection'
        : undefined;
    case 'match':
    case 'target':
      return traitOfName(textOf(data.get(XTABLES_NAME)) ?? '');
    default:
      return traitOfName(name);
  }
}

/** What the expression gives for this family, if it loads the packet's family or Ethernet type. */
function valueFor({ name, data }: Expression, family: Family): Buffer | undefined {
  const { number, ethertype } = FAMILIES[family];
  if (name === 'meta' && numberAt(data, META.key) === META_KEY.family) return Buffer.from([number]);
  const loadsType =
    name === 'meta'
      ? numberAt(data, META.key) === META_KEY.protocol
      : name === 'payload' &&
        numberAt(data, PAYLOAD.base) === LINK_HEADER &&
        numberAt(data, PAYLOAD.offset) === ETHERTYPE_OFFSET;
  return loadsType ? Buffer.from([ethertype >> 8, ethertype]) : undefined;
}

/**
 * Whether the family passes the test that these two make, or `undefined` if they make none. In a table for several
 * protocols, `nft` begins a rule on one family's fields with such a test.
 */
function admits(load: Expression, next: Expression | undefined, family: Family): boolean | undefined {
  const value = valueFor(load, family);
  const wanted = next?.name === 'cmp' && attributesOf(next.data.get(COMPARISON.data)).get(DATA.value);
  if (!value || !wanted || VLAN_ETHERTYPES.includes(wanted.toString('hex'))) return undefined;
  return wanted.equals(value) === (numberAt(next.data, COMPARISON.operator) === EQUAL);
}

/** `undefined` for a rule that no packet of the family matches. */
export function readRule(
  list: Buffer | undefined,
  family: Family,
  verdictsOfMap: (set: string) => Verdict[],
): { traits: Set<RuleTrait>; targets: string[] } | undefined {
  const expressions = listAttributes(list).map(([, bytes]): Expression => {
    const fields = attributesOf(bytes);
    return {
      name: textOf(fields.get(EXPRESSION.name)) ?? '',
      data: attributesOf(fields.get(EXPRESSION.data)),
    };
  });
  const tests = expressions.map((load, index) => admits(load, expressions[index + 1], family));
  if (tests.includes(false)) return undefined;
  const verdicts = expressions.flatMap(({ name, data }) => {
    if (name === 'immediate') return verdictOf(data.get(IMMEDIATE_DATA)) ?? [];
    const isMap = name === 'lookup' && numberAt(data, LOOKUP.destination) === VERDICT_REGISTER;
    return isMap ? verdictsOfMap(textOf(data.get(LOOKUP.set)) ?? '') : [];
  });
  const traits = new Set(expressions.flatMap((expression) => traitOf(expression) ?? []));
  if (tests.includes(true)) traits.add('family');
  if (verdicts.length) traits.add('decides');
  if (verdicts.some(({ drops }) => drops)) traits.add('drops');
  return { traits, targets: verdicts.flatMap(({ target }) => target ?? []) };
}
