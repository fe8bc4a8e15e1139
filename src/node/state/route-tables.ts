import { addressBytes, hostMask, parseAddress, parsePrefix } from '../../protocol/address';
import { ONES_32 } from '../../protocol/event';
import { fault } from '../../protocol/fields';
import { selectorsOf } from '../config/route';
import { MODES, type Route, SAMPLINGS } from '../config/types';
import { LIMITS } from '../limits';
import type { NodeDocument } from './document';
import { CONSTANTS, LAYOUT } from './layout';

const NONE = ONES_32;
const LAST_ADDRESS = hostMask(0);

interface Entry {
  route: Route;
  /** Its position in the configuration, and in the routes map. */
  index: number;
  first: bigint;
  last: bigint;
  ipv4: boolean;
  selectors: number;
  selectorText: string;
  /** The route to try if this one's selectors do not match. */
  next?: Entry;
  chain: number;
}

type Range = [start: bigint, innermost: Entry | undefined];

function compare<T>(a: T, b: T): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

/** Outer prefixes before those inside them, and within one prefix the route to try last first. */
function sortedEntries(routes: readonly Route[]): Entry[] {
  return routes
    .map((route, index): Entry => {
      const { address, length, ipv4 = false } = parsePrefix(route.prefix);
      const selectors = selectorsOf(route);
      return {
        route,
        index,
        first: address,
        last: address | hostMask(length),
        ipv4,
        selectors: selectors.length,
        selectorText: selectors.join(' '),
        chain: 1,
      };
    })
    .sort(
      (a, b) =>
        compare(a.first, b.first) ||
        compare(b.last, a.last) ||
        a.selectors - b.selectors ||
        compare(b.selectorText, a.selectorText),
    );
}

/** Links each route to the next one out, and cuts the address space wherever the innermost route changes. */
function cutIntoRanges(entries: Entry[]): Range[] {
  const ranges: Range[] = [[0n, undefined]];
  // Cuts come in the order of their addresses, and the last at an address counts.
  const cut = (start: bigint, entry: Entry | undefined): void => {
    if (ranges.at(-1)?.[0] === start) ranges.pop();
    ranges.push([start, entry]);
  };
  const open: Entry[] = [];
  const closeBefore = (address: bigint): void => {
    for (let inner = open.at(-1); inner && inner.last < address; inner = open.at(-1)) {
      open.pop();
      if (inner.last < LAST_ADDRESS) cut(inner.last + 1n, open.at(-1));
    }
  };
  for (const entry of entries) {
    closeBefore(entry.first);
    entry.next = entry.selectors ? open.at(-1) : undefined;
    entry.chain += entry.next?.chain ?? 0;
    if (entry.chain > LIMITS.routeChain) {
      const message = `more than ${LIMITS.routeChain} routes with selectors apply to ${entry.route.prefix}; merge or remove some`;
      throw fault('LIMIT_EXCEEDED', ['routes', entry.index], message);
    }
    open.push(entry);
    cut(entry.first, entry);
  }
  closeBefore(LAST_ADDRESS + 1n);
  return ranges;
}

function writeRoute(
  bytes: Buffer,
  { route, selectors, ipv4 }: Entry,
  ifindex: number,
  tunsrc: string | undefined,
): void {
  const at = LAYOUT.route;
  const [k, n] = route.freq.split('/').map(Number);
  bytes.writeUInt32LE(k, at.sample_k);
  bytes.writeUInt32LE(n, at.sample_n);
  bytes.writeUInt32LE(Number(route.traceType), at.trace_type);
  bytes.writeUInt32LE(route.flowId ?? 0, at.flow_id);
  bytes.writeUInt32LE(ifindex, at.ifindex);
  bytes.writeUInt16LE(route.ns, at.namespace_id);
  bytes.writeUInt16LE(route.sport ?? 0, at.src_port);
  bytes.writeUInt16LE(route.dport ?? 0, at.dst_port);
  bytes[at.protocol] = route.protocol ?? 0;
  bytes[at.flags] =
    (selectors ? CONSTANTS.ROUTE_HAS_SELECTORS : 0) |
    (route.protocol === undefined ? 0 : CONSTANTS.ROUTE_HAS_PROTOCOL) |
    (route.flowId === undefined ? 0 : CONSTANTS.ROUTE_HAS_FLOW_ID);
  bytes[at.mode] = MODES.indexOf(ipv4 ? 'encap' : route.mode);
  bytes[at.sampling] = SAMPLINGS.indexOf(route.sample ?? 'first');
  bytes[at.ext_flags] = Number(route.extFlags);
  bytes[at.option_type] = Number(route.optionType);
  if (route.from) {
    const { address, length } = parsePrefix(route.from);
    bytes.set(addressBytes(address), at.from);
    bytes.set(addressBytes(LAST_ADDRESS ^ hostMask(length)), at.from_mask);
  }
  if (route.tundst) {
    bytes.set(addressBytes(parseAddress(tunsrc)), at.tunnel_src);
    bytes.set(addressBytes(parseAddress(route.tundst)), at.tunnel_dst);
  }
}

/** The values of one bank of the `routes` and `ranges` maps. */
interface RouteTables {
  routes: Buffer;
  /** Those of IPv6, and then those of IPv4. */
  ranges: Buffer;
  rangeCounts: { ipv6: number; ipv4: number };
}

export function compileRoutes(document: NodeDocument, bank: number): RouteTables {
  const entries = sortedEntries(document.config.routes);
  const ipv4Entries = entries.filter(({ ipv4 }) => ipv4);
  const ipv6Starts = entries.length ? cutIntoRanges(entries.filter(({ ipv4 }) => !ipv4)) : [];
  const ipv4Starts = ipv4Entries.length ? cutIntoRanges(ipv4Entries) : [];
  const starts = [...ipv6Starts, ...ipv4Starts];
  const keyOf = (entry: Entry | undefined): number => (entry ? bank * LIMITS.routes + entry.index : NONE);
  const ifindexes = new Map(document.bindings.map(({ name, ifindex }) => [name, ifindex]));
  const sources = new Map(document.tunnelSources.map(({ tundst, tunsrc }) => [tundst, tunsrc]));

  const routes = Buffer.alloc(entries.length * LAYOUT.route.size);
  for (const entry of entries) {
    const { dev, tunsrc, tundst } = entry.route;
    const bytes = routes.subarray(entry.index * LAYOUT.route.size);
    bytes.writeUInt32LE(keyOf(entry.next), LAYOUT.route.next);
    // A route whose interface is gone matches nothing.
    writeRoute(bytes, entry, dev ? (ifindexes.get(dev) ?? NONE) : 0, tunsrc ?? sources.get(tundst ?? ''));
  }

  const ranges = Buffer.alloc(starts.length * LAYOUT.range.size);
  starts.forEach(([start, entry], index) => {
    const offset = index * LAYOUT.range.size;
    ranges.writeBigUInt64LE(start >> 64n, offset + LAYOUT.range.start_high);
    ranges.writeBigUInt64LE(BigInt.asUintN(64, start), offset + LAYOUT.range.start_low);
    ranges.writeUInt32LE(keyOf(entry), offset + LAYOUT.range.route);
  });
  return { routes, ranges, rangeCounts: { ipv6: ipv6Starts.length, ipv4: ipv4Starts.length } };
}
