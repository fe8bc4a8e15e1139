/** The words of `ip ioam` and `ip -6 route`, as patched for the paper's kernel. */
import type { Netns } from '../node/kernel/netns';
import { addressInside, addressText, parseAddress, parsePrefix } from '../protocol/address';
import { invalid, quote } from '../protocol/error';

/** Keywords and their values. One that takes no value has "". */
export type Words = Partial<Record<string, string>>;

export const wordsArgument = {
  type: 'string',
  array: true,
  describe: "The same in iproute2's words",
} as const;

const ROUTE_OPTIONS = ['ns', 'trace-type', 'ext-flags', 'freq', 'mode', 'tunsrc', 'tundst', 'from'];
const ROUTING_TABLE_ONLY = ['metric', 'proto', 'pref', 'src', 'mtu', 'onlink'];
const ROUTE_KEYWORDS = ['encap', 'dex', ...ROUTE_OPTIONS, 'via', 'dev', ...ROUTING_TABLE_ONLY];
const WITHOUT_VALUE = ['dex', 'onlink'];

/** Reads `KEYWORD VALUE ...` in any order. */
export function readWords(words: readonly string[] = [], keywords: readonly string[]): Words {
  const found: Words = {};
  for (const rest = [...words]; rest.length > 0; ) {
    const keyword = rest.shift() as string;
    if (!keywords.includes(keyword))
      throw invalid(`unexpected word ${quote(keyword)}; give options, or any of ${keywords.join(', ')}`);
    if (keyword in found) throw invalid(`${keyword} is given twice; give it once`);
    found[keyword] = WITHOUT_VALUE.includes(keyword) ? '' : rest.shift();
    if (found[keyword] === undefined) throw invalid(`${keyword} needs a value after it`);
  }
  return found;
}

/** The options, with the named words as if they had been given as options. */
export function withWords<T extends object>(options: T, words: Words, keywords = Object.keys(words)): T {
  const merged = { ...options } as Record<string, unknown>;
  for (const keyword of keywords.filter((keyword) => keyword in words)) {
    const key = keyword.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
    if (merged[key] !== undefined) throw invalid(`${keyword} and --${keyword} are both given; give one`);
    merged[key] = words[keyword];
  }
  return merged as T;
}

export function readRouteWords(given: readonly string[] = []): Words {
  if (given.includes('prealloc'))
    throw invalid('ioamctl marks with DEX only; the kernel itself adds traces, with "ip -6 route"');
  const words = readWords(given, ROUTE_KEYWORDS);
  if ((words.encap ?? 'ioam6') !== 'ioam6') throw invalid(`encap must be ioam6, not ${quote(words.encap)}`);
  if (words.via !== undefined) words.via = addressText(parseAddress(words.via, 'via'));
  return words;
}

export function withRouteWords<T extends { optionType?: string }>(options: T, words: Words): T {
  if (Object.keys(words).length === 0) return options;
  if (!('encap' in words && 'dex' in words))
    throw invalid(
      'the iproute2 form is "PREFIX encap ioam6 ... dex ns ID ..."; or use options, as in --ns ID',
    );
  // The only option type that the paper's kernel understands.
  return { ...withWords(options, words, ROUTE_OPTIONS), optionType: options.optionType ?? '0x31' };
}

function nextHop(netns: Netns, prefix: string): Words | undefined {
  const { listDevices } = require('../node/kernel/devices') as typeof import('../node/kernel/devices');
  const { routeTo } = require('../node/kernel/routing') as typeof import('../node/kernel/routing');
  const route = routeTo(netns, addressInside(parsePrefix(prefix)));
  return (
    route && {
      via: route.via,
      dev: listDevices(netns).find(({ ifindex }) => ifindex === route.ifindex)?.name,
    }
  );
}

/** Where the words describe a route that the routing table does not have. */
export function routingWarnings(netns: Netns, prefix: string, words: Words): string[] {
  const ignored = ROUTING_TABLE_ONLY.filter((keyword) => keyword in words);
  const problems = ignored.length ? [`${ignored.join(', ')} had no effect`] : [];
  const hopText = ({ via, dev }: Words): string =>
    [via && `via ${via}`, dev && `dev ${dev}`].filter(Boolean).join(' ');
  if (words.via || words.dev) {
    const actual = nextHop(netns, prefix);
    if ((['via', 'dev'] as const).some((key) => words[key] && words[key] !== actual?.[key]))
      problems.push(
        `${prefix} ${actual ? `goes ${hopText(actual)}` : 'has no route'}, not ${hopText(words)}`,
      );
  }
  const command = parsePrefix(prefix).ipv4 ? 'ip route' : 'ip -6 route';
  return problems.map((problem) => `${problem}: ioamctl leaves the routing table to "${command}"`);
}
