/** The cases that are measured, and the frames that drive them. Both testbeds run those of the paper. */
import type { ConfigInput, Hook } from '../src';
import { dexHeader, inner, ipv4, ipv6, udp } from '../test/support/packet';

export type BenchRole = 'encap' | 'transit' | 'decap';
export type BenchMode = 'inline' | 'tunnel' | 'tunnel-tunsrc';
/** A router's real traffic: to DESTINATIONS with a kernel route each, over one next hop or two, or of IPv4. */
export type Mix = 'ipv6' | 'two-paths' | 'ipv4';

export interface Case {
  role: BenchRole;
  mode: BenchMode;
  traceType: number;
  extFlags: number;
  /** The share of packets that are marked. */
  percent: number;
  frameBytes: number;
  flows: number;
  /** Those that mark. */
  routes: number;
  mix?: Mix;
}

/** One line of the results. `router` is a hook, that of the first release, or one of the peer's two listeners. */
export interface Result extends Case {
  router: string;
  /** To plain forwarding in the same run. */
  ratio: number;
  /** The standard deviation of the ratio, over slices or runs. */
  deviation: number;
  nanoseconds: number;
  plainNanoseconds: number;
}

export const ROLES: BenchRole[] = ['encap', 'transit', 'decap'];
export const MODES: BenchMode[] = ['inline', 'tunnel', 'tunnel-tunsrc'];
export const MIXES: Mix[] = ['ipv6', 'two-paths', 'ipv4'];
export const DESTINATIONS = 1000;
export const PERCENTS = [0.001, 0.01, 0.1, 1, 5, 10, 25, 50, 100];
export const EXT_FLAGS = [0x00, 0x80, 0xc0];
export const TRACE_TYPES = [
  0x800000, 0x400000, 0x200000, 0x100000, 0x040000, 0x020000, 0x008000, 0x004000, 0x002000,
];

export function caseOf(role: BenchRole, changes: Partial<Case> = {}): Case {
  const mode = role === 'decap' ? 'tunnel' : 'inline';
  return {
    role,
    mode,
    traceType: 0xf00000,
    extFlags: 0xc0,
    percent: 100,
    frameBytes: 1500,
    flows: 1,
    routes: 1,
    ...changes,
  };
}

export function mixCase(role: BenchRole, percent: number, mix: Mix = 'ipv6'): Case {
  const flows = percent === 100 ? 100_000 : 10_000;
  return caseOf(role, { percent, flows, mix, ...(mix === 'ipv4' && { mode: 'tunnel' }) });
}

/** The marking router of the mix, where every packet is of a new flow, and where each destination has a route that marks. */
export const FLOOD: Case = { ...mixCase('encap', 100), flows: 10_000_000 };
export const ROUTE_EACH = [100, 1].map((percent) => ({ ...mixCase('encap', percent), routes: DESTINATIONS }));

export function keyOf({
  role,
  mode,
  traceType,
  extFlags,
  percent,
  frameBytes,
  flows,
  routes,
  mix,
}: Case): string {
  return `${role} ${mode} 0x${traceType.toString(16)} flags 0x${extFlags.toString(16)} ${percent}% ${frameBytes} B ${flows} flows ${routes} routes${mix ? ` ${mix} mix` : ''}`;
}

export function distinct(cases: Case[]): Case[] {
  return [...new Map(cases.map((item) => [keyOf(item), item])).values()];
}

/** The paper's whole grid, or a few points on each of its curves. */
export function paperGrid(full: boolean): Case[] {
  const at = (percents: number[], role: BenchRole, changes: Partial<Case>): Case[] =>
    (full ? PERCENTS : percents).map((percent) => caseOf(role, { ...changes, percent }));
  return distinct([
    ...ROLES.flatMap((role) => [
      ...at([0.01, 1, 10, 50, 100], role, {}),
      ...EXT_FLAGS.flatMap((extFlags) => at([1, 100], role, { extFlags })),
      ...(full ? TRACE_TYPES : [0x800000, 0x020000, 0x008000]).flatMap((traceType) =>
        at([1, 100], role, { traceType }),
      ),
    ]),
    ...MODES.flatMap((mode) => at([1, 10, 100], 'encap', { mode })),
  ]);
}

export const GROWTH = distinct([
  ...[1, 1000, 100_000, 1_000_000].map((flows) => caseOf('encap', { flows })),
  // As many flows in both, so that only the routes differ.
  caseOf('encap', { flows: 10_000 }),
  caseOf('encap', { flows: 10_000, routes: 10_000 }),
  ...ROLES.flatMap((role) => [caseOf(role), caseOf(role, { frameBytes: 64 })]),
]);

/** The router is ROUTER_IN towards the generator and ROUTER_OUT towards the sink, with FAR behind the sink. */
export const ADDRESSES = {
  routerIn: 'fd00:1::2',
  routerOut: 'fd00:2::1',
  sink: 'fd00:2::2',
  far: 'fd00:9::/48',
};
/** Room for a tunnel around a packet of 1500 bytes. */
export const MTU = 1600;

const NAMESPACE = 123;
const ETHERNET_BYTES = 14;
const UDP_BYTES = 8;
const TUNNEL_END = 'fd00:9::99';

/** The prefix of the destination that the load tool gives this number. */
export function destinationPrefix(index: number, mix?: Mix): string {
  return mix === 'ipv4'
    ? `10.${64 + (index >> 8)}.${index & 0xff}.0/24`
    : `fd00:9:0:${index.toString(16)}::/64`;
}

/** With its header. */
export function datagramBytes({ frameBytes, mix }: Case): number {
  return frameBytes - ETHERNET_BYTES - (mix === 'ipv4' ? 20 : 40);
}

export function userPacket(item: Case, ...headers: Parameters<typeof ipv6>[1][]): Buffer {
  const datagram = udp({ payload: Buffer.alloc(datagramBytes(item) - UDP_BYTES) });
  return item.mix === 'ipv4'
    ? ipv4({ src: '11.0.0.0', dst: '10.64.0.2' }, datagram)
    : ipv6({ src: 'fd00:8::1', dst: 'fd00:9::2' }, ...headers, datagram);
}

/** What the generator sends in place of a user packet, one time in `everyOf`. The router marks its own. */
export function markedPacket(item: Case): Buffer | undefined {
  if (item.role === 'encap') return undefined;
  const words = [...(item.extFlags & 0x80 ? [1] : []), ...(item.extFlags & 0x40 ? [0] : [])];
  const header = dexHeader({ ns: NAMESPACE, traceType: item.traceType, extFlags: item.extFlags, words });
  const dst = item.role === 'decap' ? ADDRESSES.routerIn : TUNNEL_END;
  return item.mode === 'inline'
    ? userPacket(item, header)
    : ipv6({ src: 'fd00:8::9', dst }, header, inner(userPacket(item)));
}

export function everyOf({ percent }: Case): number {
  return Math.round(100 / percent);
}

export function configOf(item: Case, hook: Hook, inputs: string[], outputs: string[]): ConfigInput {
  const tunnel = item.mode === 'inline' ? {} : { mode: 'encap' as const, tundst: TUNNEL_END };
  const route = {
    ns: NAMESPACE,
    traceType: item.traceType,
    extFlags: item.extFlags,
    freq: `1/${everyOf(item)}`,
    ...tunnel,
  };
  const prefixes =
    item.routes === 1
      ? [item.mix === 'ipv4' ? '10.64.0.0/10' : ADDRESSES.far]
      : Array.from({ length: item.routes }, (_, index) => destinationPrefix(index, item.mix));
  return {
    version: 1,
    node: { id: 1, idWide: 1, eventRateLimit: 0 },
    namespaces: [{ id: NAMESPACE, data: 1, wide: 1 }],
    interfaces: [
      ...inputs.map((name) => ({ name, hook, id: 1, idWide: 1, edge: item.role === 'encap' })),
      ...outputs.map((name) => ({ name, hook, id: 2, idWide: 2, edge: item.role === 'decap' })),
    ],
    routes:
      item.role !== 'encap'
        ? []
        : prefixes.map((prefix) => ({
            prefix,
            ...route,
            tunsrc: item.mode === 'tunnel-tunsrc' ? ADDRESSES.routerOut : undefined,
          })),
  };
}
