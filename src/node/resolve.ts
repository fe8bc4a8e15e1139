import { quote } from '../protocol/error';
import { ONES_16, ONES_24, ONES_32, ONES_56 } from '../protocol/event';
import { fault } from '../protocol/fields';
import type { Config } from './config/types';
import { type Device, devicesUnder, isOverlay } from './kernel/devices';
import { isVirtual, needsQueuePerCpu } from './kernel/drivers';
import type { Netns } from './kernel/netns';
import { routesByGivenHash, routesTo } from './kernel/routing';
import { Attachments } from './state/attachments';
import { type Binding, LAYOUT_VERSION, type NodeDocument } from './state/document';
import { CONSTANTS } from './state/layout';
import { buildId } from './state/objects';
import type { Store } from './state/store';

const LISTED_NAMES = 12;

/** The stored document, with each interface under the name that it has now. */
export function followRenames(
  store: Store,
  document: NodeDocument,
  devices: readonly Device[],
): NodeDocument {
  const names = new Map<string, string>();
  for (const { name, ifindex } of document.bindings) {
    const device = devices.find((candidate) => candidate.ifindex === ifindex);
    if (!device || device.name === name) continue;
    // Without our programs it is another device, which has come by the same index.
    const hook = document.config.interfaces.find((item) => item.name === name)?.hook;
    if (!hook || new Attachments(store).methodOn(device, hook)) names.set(name, device.name);
  }
  if (names.size === 0) return document;
  // An interface that is gone gives up its name to the one that has taken it.
  const taken = new Set(names.values());
  const rename = <T extends { name: string }>(items: T[]): T[] =>
    items
      .filter(({ name }) => names.has(name) || !taken.has(name))
      .map((item) => ({ ...item, name: names.get(item.name) ?? item.name }));
  const routes = document.config.routes.map((route) =>
    route.dev && names.has(route.dev) ? { ...route, dev: names.get(route.dev) } : route,
  );
  const interfaces = rename(document.config.interfaces);
  return {
    ...document,
    bindings: rename(document.bindings),
    config: { ...document.config, interfaces, routes },
  };
}

export function noSuchInterface(name: string, devices: readonly Device[]): string {
  const names = devices.slice(0, LISTED_NAMES).map((device) => device.name);
  return `there is no interface ${quote(name)}; this node has ${names.join(', ')}${devices.length > LISTED_NAMES ? ' and more' : ''}`;
}

function flagsOf(device: Device, devices: readonly Device[], { interfaces }: Config): number {
  const isOnAttached = (upper: Device): boolean =>
    devicesUnder(upper, devices).some(
      (lower) => interfaces.some(({ name }) => name === lower.name) || isOnAttached(lower),
    );
  return (
    (isOnAttached(device) ? CONSTANTS.INTERFACE_STACKED : 0) |
    (device.framing === 'raw-ip' ? CONSTANTS.INTERFACE_RAW_IP : 0) |
    (device.kind === 'veth' ? CONSTANTS.INTERFACE_VETH : 0) |
    (isOverlay(device, devices) ? CONSTANTS.INTERFACE_OVERLAY : 0) |
    (isVirtual(device) ? CONSTANTS.INTERFACE_VIRTUAL : 0) |
    (needsQueuePerCpu(device) ? CONSTANTS.INTERFACE_QUEUE_PER_CPU : 0)
  );
}

export function nodeIds(netns: Netns, { node }: Config): { id: number; idWide: bigint } {
  return {
    id: node.id ?? Number(netns.sysctl('ipv6/ioam6_id') ?? ONES_24),
    idWide: node.idWide ?? BigInt(netns.sysctl('ipv6/ioam6_id_wide') ?? ONES_56),
  };
}

/** Interfaces in `mayBeGone` were there once. They stay in the configuration, for when they come back. */
function bind(
  netns: Netns,
  config: Config,
  devices: readonly Device[],
  mayBeGone: ReadonlySet<string>,
): Binding[] {
  const bindings = new Map<string, Binding>();
  const add = (
    name: string,
    path: (string | number)[],
    ids: { id?: number; idWide?: number },
  ): Device | undefined => {
    const device = devices.find((candidate) => candidate.name === name);
    if (!device && !mayBeGone.has(name)) throw fault('NOT_FOUND', path, noSuchInterface(name, devices));
    if (!device || bindings.has(name)) return device;
    const id = ids.id ?? Number(netns.sysctl(`ipv6/conf/${name}/ioam6_id`) ?? ONES_16);
    const idWide = ids.idWide ?? Number(netns.sysctl(`ipv6/conf/${name}/ioam6_id_wide`) ?? ONES_32);
    bindings.set(name, {
      name,
      ifindex: device.ifindex,
      id,
      idWide,
      flags: flagsOf(device, devices, config),
    });
    return device;
  };
  config.interfaces.forEach((item, index) => {
    const { framing, kind } = add(item.name, ['interfaces', index, 'name'], item) ?? {};
    if (framing === 'other')
      throw fault(
        'UNSUPPORTED',
        ['interfaces', index, 'name'],
        `${item.name} carries neither Ethernet nor bare IP; leave it unattached`,
      );
    if (framing === 'raw-ip' && item.hook !== 'tc') {
      throw fault(
        'UNSUPPORTED',
        ['interfaces', index, 'hook'],
        `${item.name} has no Ethernet header, which XDP needs; use --hook tc`,
      );
    }
    if (kind === 'bond' && item.hook !== 'tc') {
      throw fault(
        'UNSUPPORTED',
        ['interfaces', index, 'hook'],
        `${item.name} is a bond, and XDP sees only its members; attach those, or use --hook tc`,
      );
    }
  });
  config.routes.forEach(({ dev }, index) => {
    if (dev && !bindings.has(dev)) add(dev, ['routes', index, 'dev'], {});
  });
  return [...bindings.values()];
}

/** The first release left the cards' hashes alone. Where the kernel routes by them, an upgrade must not move flows. */
function withRehashing(netns: Netns, bindings: Binding[], earlier: readonly Binding[]): Binding[] {
  const inUse = earlier.filter(({ flags }) => !(flags & CONSTANTS.INTERFACE_REHASHES));
  const kept = inUse.length && routesByGivenHash(netns) ? inUse.map(({ ifindex }) => ifindex) : [];
  return bindings.map((binding) =>
    kept.includes(binding.ifindex)
      ? binding
      : { ...binding, flags: binding.flags | CONSTANTS.INTERFACE_REHASHES },
  );
}

function chooseTunnelSources(
  netns: Netns,
  config: Config,
  earlier: NodeDocument['tunnelSources'],
): NodeDocument['tunnelSources'] {
  const known = new Map(earlier.map(({ tundst, tunsrc }) => [tundst, tunsrc]));
  const chosen = new Map<string, string>();
  const routes = routesTo(
    netns,
    config.routes.flatMap(({ tundst }) => tundst ?? []),
  );
  config.routes.forEach(({ tundst, tunsrc }, index) => {
    if (!tundst) return;
    const route = routes.get(tundst);
    const path = ['routes', index, 'tundst'];
    if (route?.local && !known.has(tundst))
      throw fault(
        'INVALID_ARGUMENT',
        path,
        `tundst ${tundst} is this node's own address; give the tunnel's far end`,
      );
    const routable = route?.source && !/^fe[89ab].:/.test(route.source) ? route.source : undefined;
    const source = routable ?? known.get(tundst) ?? tunsrc;
    if (!source)
      throw fault(
        'INVALID_ARGUMENT',
        path,
        `this node has no route or no source address for tundst ${tundst}; add one, or give tunsrc`,
      );
    chosen.set(tundst, source);
  });
  return [...chosen].map(([tundst, tunsrc]) => ({ tundst, tunsrc }));
}

function randomToken(): bigint {
  const [token] = crypto.getRandomValues(new BigUint64Array(1));
  // Never zero, and with the two low bits free for a role.
  return (token | (1n << 63n)) & ~3n;
}

/** Looks up all that a configuration leaves to the system: ifindexes, default IDs and tunnel sources. */
export function resolve(
  netns: Netns,
  config: Config,
  devices: readonly Device[],
  previous: NodeDocument | undefined,
  mayBeGone: ReadonlySet<string>,
): NodeDocument {
  return {
    layout: LAYOUT_VERSION,
    build: buildId(),
    config,
    collectors: previous?.collectors ?? [],
    ...nodeIds(netns, config),
    token: previous?.token ?? randomToken(),
    bindings: withRehashing(netns, bind(netns, config, devices, mayBeGone), previous?.bindings ?? []),
    tunnelSources: chooseTunnelSources(netns, config, previous?.tunnelSources ?? []),
    hasTunnelDevice: devices.some(({ kind, up }) => kind === 'ip6tnl' && up),
  };
}
