import { type Classifier, readClassifiers, readQdiscs } from '../kernel/classifiers';
import { type Device, devicesUnder } from '../kernel/devices';
import type { Family } from '../kernel/family';
import { type FibRoute, ROUTE_TABLES, type RoutingRule, readRoutes, readSelectiveRules } from '../kernel/fib';
import { readLegacyChains } from '../kernel/iptables';
import { BoundedReader } from '../kernel/netlink';
import { type HookedChain, readHookedChains } from '../kernel/nftables';
import { routesTo } from '../kernel/routing';
import type { TcObject } from '../kernel/tc';
import { type Direction, programName } from '../kernel/tcx';
import { Attachments } from '../state/attachments';
import type { Store } from '../state/store';

/** Of each of the kernel's tables, so that a change takes no longer on a router with a million routes. */
export const MAX_ENTRIES = 10_000;

/** What others have set up on the node. Each part is read when a check first needs it, and only once. */
export class Surroundings {
  readonly forwards: boolean;
  readonly hashPolicy: string | undefined;
  private readonly reader: BoundedReader;
  private readonly known = new Map<string, unknown>();
  private readonly sources = new Map<string, string | undefined>();

  constructor(
    private readonly store: Store,
    readonly devices: readonly Device[],
  ) {
    this.reader = new BoundedReader(store.netns, MAX_ENTRIES);
    this.forwards = store.netns.sysctl('ipv6/conf/all/forwarding') === '1';
    this.hashPolicy = store.netns.sysctl('ipv6/fib_multipath_hash_policy');
  }

  /** The tables that were too long to read to their end. */
  get cutShort(): ReadonlySet<string> {
    return this.reader.cutShort;
  }

  chains(family: Family): HookedChain[] {
    return this.once(`chains ${family}`, () => [
      ...readHookedChains(this.reader, family),
      ...readLegacyChains(this.reader, family),
    ]);
  }

  routingRules(family: Family): RoutingRule[] {
    return this.once(`rules ${family}`, () => readSelectiveRules(this.reader, family));
  }

  routes(family: Family): FibRoute[] {
    return this.once(`routes ${family}`, () => readRoutes(this.reader, family));
  }

  /** Those that forward by one of the named interfaces, or may. `undefined` if there are too many to tell. */
  routesBy(names: readonly string[], family: Family): FibRoute[] | undefined {
    const routes = this.routes(family);
    if (this.cutShort.has(ROUTE_TABLES[family])) return undefined;
    const indexes = new Set(
      this.devices.filter(({ name }) => names.includes(name)).map(({ ifindex }) => ifindex),
    );
    return routes.filter(
      ({ unicast, ifindex }) => unicast && (ifindex === undefined || indexes.has(ifindex)),
    );
  }

  get ipv4HashPolicy(): string | undefined {
    return this.store.netns.sysctl('ipv4/fib_multipath_hash_policy');
  }

  /** One of an interface's settings for IPv4, or with `all` that of the node. */
  ipv4Setting(name: string, key: 'forwarding' | 'rp_filter'): number {
    return Number(this.store.netns.sysctl(`ipv4/conf/${name}/${key}`) ?? 0);
  }

  /** For each address, the one that the node would send from. */
  sourcesFor(addresses: readonly string[]): ReadonlyMap<string, string | undefined> {
    const unknown = addresses.filter((address) => !this.sources.has(address));
    for (const [address, route] of routesTo(this.store.netns, unknown))
      this.sources.set(address, route?.source);
    return this.sources;
  }

  /** The named devices, and those under them, which their frames pass too. */
  withLower(names: readonly string[]): Device[] {
    const found = new Set(this.devices.filter(({ name }) => names.includes(name)));
    for (const device of found) for (const lower of devicesUnder(device, this.devices)) found.add(lower);
    return [...found];
  }

  qdiscsOn(device: Device): TcObject[] {
    return this.once('qdiscs', () => readQdiscs(this.reader)).filter(
      ({ ifindex }) => ifindex === device.ifindex,
    );
  }

  /** Others' filters, and the tcx programs that run after ours. */
  classifiersOn(device: Device, direction: Direction): Classifier[] {
    return this.once(`classifiers ${device.ifindex} ${direction}`, () => [
      ...new Attachments(this.store).otherPrograms(device, direction).behind.map(
        (id): Classifier => ({
          name: programName(id),
          families: ['ipv4', 'ipv6'],
          reads: 'unknown',
          acts: false,
        }),
      ),
      ...readClassifiers(this.reader, this.qdiscsOn(device), direction),
    ]);
  }

  private once<T>(key: string, read: () => T): T {
    if (!this.known.has(key)) this.known.set(key, read());
    return this.known.get(key) as T;
  }
}
