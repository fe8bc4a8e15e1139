import {
  addressText,
  parseIpv6Address,
  parsePrefix,
  prefixContains,
  prefixText,
} from '../../protocol/address';
import { invalid, quote } from '../../protocol/error';
import { ONES_16, ONES_32 } from '../../protocol/event';
import { type Fields, fault, fieldsOf, optional, required, withoutUndefined } from '../../protocol/fields';
import { FLOW_ID_FLAG, parseTraceType, SEQUENCE_FLAG } from '../../protocol/trace-type';
import {
  hex,
  parseChoice,
  parseInteger,
  parseProtocol,
  parseWide,
  protocolName,
} from '../../protocol/values';
import { LIMITS } from '../limits';
import { parseInterfaceName, parseNamespaceId } from './items';
import { MODES, type Route, SAMPLINGS, type Sampling } from './types';

export const SELECTOR_KEYS = ['dev', 'from', 'protocol', 'sport', 'dport'] as const;
export const ROUTE_KEYS = [
  'prefix',
  'ns',
  'traceType',
  'extFlags',
  'freq',
  'sample',
  'mode',
  'tunsrc',
  'tundst',
  'optionType',
  ...SELECTOR_KEYS,
  'flowId',
];

/** What tells one route from another. */
export type RouteIdentity = Pick<Route, 'prefix' | (typeof SELECTOR_KEYS)[number]>;

const ICMPV6 = 58;
const PROTOCOLS_WITH_PORTS = [6, 17, 132, 136];
const NEVER_MARKED = ['ff00::/8', 'fe80::/10', '224.0.0.0/4', '169.254.0.0/16'].map((prefix) =>
  parsePrefix(prefix),
);

function isMulticastOrLinkLocal(address: bigint): boolean {
  return NEVER_MARKED.some((prefix) => prefixContains(prefix, address));
}

function parseMarkablePrefix(value: unknown): string {
  const prefix = parsePrefix(value);
  if (isMulticastOrLinkLocal(prefix.address)) {
    throw invalid(
      `${prefixText(prefix)} is multicast or link-local, which is never marked; give a unicast prefix`,
    );
  }
  return prefixText(prefix);
}

function parseTunnelEnd(value: unknown, what: string): string {
  const address = parseIpv6Address(value, what);
  if (address >> 64n === 0n || isMulticastOrLinkLocal(address)) {
    throw invalid(`${what} must be a routable unicast address, not ${addressText(address)}`);
  }
  return addressText(address);
}

function parseFrequency(value: unknown): string {
  const [k, n] = (/^\s*(\d{1,9})\s*\/\s*(\d{1,9})\s*$/.exec(String(value)) ?? []).slice(1).map(Number);
  if (k >= 1 && k <= n && n <= LIMITS.frequency) return `${k}/${n}`;
  throw invalid(
    `freq must be K/N with 1 <= K <= N <= ${LIMITS.frequency}, such as 1/100, not ${quote(value)}`,
  );
}

/** The default is left out, so that such a route is still one that the first release can read. */
function parseSampling(value: unknown): Sampling | undefined {
  const sampling = parseChoice(value, 'sample', SAMPLINGS);
  return sampling === 'first' ? undefined : sampling;
}

function parseExtensionFlags(value: unknown): number {
  const flags = Number(parseWide(value, 'the extension flags', 8));
  if (flags & ~(FLOW_ID_FLAG | SEQUENCE_FLAG)) {
    throw invalid(
      `extension flags ${hex(flags, 2)} include one that RFC 9326 does not define; use 0x00, 0x40, 0x80 or 0xc0`,
    );
  }
  return flags;
}

function parseOptionType(value: unknown): number {
  const type = Number(parseWide(value, 'the option type', 8));
  if (type !== 0x11 && type !== 0x31)
    throw invalid(`the option type must be 0x11 or 0x31, not ${hex(type, 2)}`);
  return type;
}

export function parseRouteIdentity(fields: Fields): RouteIdentity {
  const port = (key: string): number | undefined =>
    optional(fields, key, (value) => parseInteger(value, key, 1, ONES_16));
  return withoutUndefined({
    prefix: required(fields, 'prefix', parseMarkablePrefix),
    dev: optional(fields, 'dev', parseInterfaceName),
    from: optional(fields, 'from', (value) => prefixText(parsePrefix(value, 'from'))),
    protocol: optional(fields, 'protocol', parseProtocol),
    sport: port('sport'),
    dport: port('dport'),
  });
}

/** Of a prefix as a route holds it, which need not be parsed again for this. */
export function isIpv4Prefix(prefix: string): boolean {
  return !prefix.includes(':');
}

function checkConsistent(route: Route): void {
  const refuse = (key: string, message: string): never => {
    throw fault('INVALID_ARGUMENT', [key], message);
  };
  const ipv4 = isIpv4Prefix(route.prefix);
  if (ipv4 && route.mode === 'inline') {
    refuse(
      'mode',
      `mode inline needs an IPv6 prefix, since IPv4 has no Hop-by-Hop header; for ${route.prefix} use mode encap, with the far edge's IPv6 address as tundst`,
    );
  }
  if (route.from && isIpv4Prefix(route.from) !== ipv4)
    refuse(
      'from',
      `from ${route.from} would match no packet to ${route.prefix}; give an ${ipv4 ? 'IPv4' : 'IPv6'} prefix`,
    );
  if (ipv4 && route.protocol === ICMPV6) refuse('protocol', 'IPv4 carries no ICMPv6; use protocol icmp');
  for (const end of ['tundst', 'tunsrc'] as const) {
    if (route.mode === 'inline' && route[end])
      refuse(end, `mode inline makes no tunnel; leave out ${end}, or use mode encap or auto`);
  }
  if (route.mode !== 'inline' && !route.tundst)
    refuse('mode', `mode ${route.mode} needs tundst, the address of the node that unwraps the tunnel`);
  if (route.tunsrc && route.tunsrc === route.tundst)
    refuse('tunsrc', 'tunsrc and tundst are the same; give an address of this node as tunsrc');
  if (route.flowId !== undefined && !(Number(route.extFlags) & FLOW_ID_FLAG)) {
    refuse('flowId', `extension flags ${route.extFlags} carry no flow ID; use 0x80 or 0xc0`);
  }
  if (
    (route.sport || route.dport) &&
    route.protocol !== undefined &&
    !PROTOCOLS_WITH_PORTS.includes(route.protocol)
  ) {
    refuse('protocol', `${protocolName(route.protocol)} has no ports; leave out sport and dport`);
  }
}

export function parseRoute(value: unknown): Route {
  const fields = fieldsOf(value, 'a route', ROUTE_KEYS);
  const { prefix, ...selectors } = parseRouteIdentity(fields);
  const route: Route = withoutUndefined({
    prefix,
    ns: required(fields, 'ns', parseNamespaceId),
    traceType: hex(optional(fields, 'traceType', parseTraceType) ?? 0xf00000, 6),
    extFlags: hex(optional(fields, 'extFlags', parseExtensionFlags) ?? FLOW_ID_FLAG | SEQUENCE_FLAG, 2),
    freq: optional(fields, 'freq', parseFrequency) ?? '1/1',
    sample: optional(fields, 'sample', parseSampling),
    mode: optional(fields, 'mode', (mode) => parseChoice(mode, 'mode', MODES)) ?? 'inline',
    tunsrc: optional(fields, 'tunsrc', (address) => parseTunnelEnd(address, 'tunsrc')),
    tundst: optional(fields, 'tundst', (address) => parseTunnelEnd(address, 'tundst')),
    optionType: hex(optional(fields, 'optionType', parseOptionType) ?? 0x11, 2),
    ...selectors,
    flowId: optional(fields, 'flowId', (id) => parseInteger(id, 'the flow ID', 0, ONES_32)),
  });
  checkConsistent(route);
  return route;
}

export function selectorsOf(route: RouteIdentity): string[] {
  return SELECTOR_KEYS.filter((key) => route[key] !== undefined).map((key) => `${key} ${route[key]}`);
}

export function routeKey(route: RouteIdentity): string {
  let text = route.prefix;
  for (const key of SELECTOR_KEYS) if (route[key] !== undefined) text += ` ${key} ${route[key]}`;
  return text;
}
