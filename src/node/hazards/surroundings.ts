import { type Classifier, readClassifiers, readQdiscs } from '../kernel/classifiers';
import { type Device, devicesUnder } from '../kernel/devices';
import { type FibRoute, type RoutingRule, readRoutes, readSelectiveRules } from '../kernel/fib';
import { readLegacyChains } from '../kernel/ip6tables';
import { BoundedReader } from '../kernel/netlink';
import { type HookedChain, readHookedChains } from '../kernel/nftables';
import { routeTo } from '../kernel/routing';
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

  get chains(): HookedChain[] {
    return this.once('chains', () => [...readHookedChains(this.reader), ...readLegacyChains(this.reader)]);
  }

  get routingRules(): RoutingRule[] {
    return this.once('rules', () => readSelectiveRules(this.reader));
  }

  get routes(): FibRoute[] {
    return this.once('routes', () => readRoutes(this.reader));
  }

  /** The address that the node would send from. */
  sourceFor(address: string): string | undefined {
    return this.once(`source ${address}`, () => routeTo(this.store.netns, address)?.source);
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
      ...new Attachments(this.store)
        .otherPrograms(device, direction)
        .behind.map((id): Classifier => ({ name: programName(id), reads: 'unknown', acts: false })),
      ...readClassifiers(this.reader, this.qdiscsOn(device), direction),
    ]);
  }

  private once<T>(key: string, read: () => T): T {
    if (!this.known.has(key)) this.known.set(key, read());
    return this.known.get(key) as T;
  }
}
