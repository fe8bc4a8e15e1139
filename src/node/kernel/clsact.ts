/** Our filters in a clsact qdisc, for kernels without tcx. */
import { IoamError } from '../../protocol/error';
import { addon, type Descriptor, unless } from './addon';
import type { Device } from './devices';
import { ACKNOWLEDGE, attribute, DUMP, NETLINK_ROUTE, request, textOf } from './netlink';
import type { Netns } from './netns';
import {
  ALL_PROTOCOLS,
  CLSACT,
  DELETE_QDISC,
  filtersIpv6,
  GET_FILTER,
  GET_QDISC,
  KIND,
  NEW_QDISC,
  readTcObject,
  type TcObject,
  tcMessage,
} from './tc';

const CREATE_IF_ABSENT = 0x600;
const BPF = { name: 7, programId: 11 };

/** The first release knows its filters by this alone. We take a later handle only while this one is in use. */
const OUR_HANDLE = 0x10a4de;
const OUR_HANDLES = 64;
/** As libbpf names a filter. Whoever replaces ours keeps its handle, but not this. */
const OUR_NAME = /^ioam_(?:in|e)gress:\[\d+\]$/;

export function isOurFilter({ kind, handle, options }: TcObject): boolean {
  const isOurHandle = handle >= OUR_HANDLE && handle < OUR_HANDLE + OUR_HANDLES;
  return kind === 'bpf' && isOurHandle && OUR_NAME.test(textOf(options.get(BPF.name)) ?? '');
}

/** In the order in which they run. */
function listFilters(netns: Netns, ifindex: number, egress: boolean): TcObject[] {
  const query = tcMessage(ifindex, 0, egress ? CLSACT.egress : CLSACT.ingress);
  return request(netns, NETLINK_ROUTE, GET_FILTER, DUMP, query).map(readTcObject);
}

/** One priority holds one kind of filter, for one protocol. Within it, the BPF filter added last runs first. */
function earliestPriority(filters: readonly TcObject[]): number {
  const closed = new Set(
    filters
      .filter(({ kind, protocol }) => kind !== 'bpf' || protocol !== ALL_PROTOCOLS)
      .map(({ priority }) => priority),
  );
  let priority = 1;
  while (closed.has(priority)) priority++;
  return priority;
}

function freeHandle(filters: readonly TcObject[], priority: number): number {
  const taken = new Set(filters.filter((filter) => filter.priority === priority).map(({ handle }) => handle));
  let handle = OUR_HANDLE;
  while (taken.has(handle)) handle++;
  return handle;
}

/** The filters of one direction of one device. */
export class FilterChain {
  constructor(
    private readonly netns: Netns,
    private readonly ifindex: number,
    private readonly egress: boolean,
  ) {}

  hasOurs(): boolean {
    return this.list().some(isOurFilter);
  }

  /** The filters that see IPv6 before ours does, one for each priority, and whether ours could go in front of it. */
  ahead(filters: readonly TcObject[] = this.list()): { filter: TcObject; passable: boolean }[] {
    const earliest = earliestPriority(filters);
    return filters
      .slice(0, Math.max(0, filters.findIndex(isOurFilter)))
      .filter(filtersIpv6)
      .filter(({ priority }, index, all) => priority !== all[index - 1]?.priority)
      .map((filter) => ({ filter, passable: filter.priority >= earliest }));
  }

  /** Leaves one filter of ours, with this program and as early as it can stand. At no time is there none. */
  async put(program: Descriptor, waitForPackets: () => Promise<void>): Promise<void> {
    const add = async (filters: readonly TcObject[], priority: number): Promise<void> => {
      this.attach({ priority, handle: freeHandle(filters, priority) }, program, false);
      const earlier = filters.filter(isOurFilter);
      // A packet that is past the new filter's place still needs the old one.
      if (earlier.length) await waitForPackets();
      this.detach(earlier);
    };
    let filters = this.list();
    const [ours, ...leftOver] = filters.filter(isOurFilter);
    if (!ours || this.ahead(filters).some(({ passable }) => passable)) {
      await add(filters, earliestPriority(filters));
    } else {
      if (ours.options.get(BPF.programId)?.readUInt32LE() !== addon().programId(program))
        this.attach(ours, program, true);
      this.detach(leftOver);
    }
    filters = this.list();
    const placed = filters.find(isOurFilter);
    if (placed && freeHandle(filters, placed.priority) < placed.handle) await add(filters, placed.priority);
  }

  removeOurs(): void {
    this.detach(this.list().filter(isOurFilter));
  }

  /** Other chains run only when a filter of the first sends a packet there. */
  private list(): TcObject[] {
    return listFilters(this.netns, this.ifindex, this.egress).filter(({ chain }) => chain === 0);
  }

  private attach(
    { priority, handle }: Pick<TcObject, 'priority' | 'handle'>,
    program: Descriptor,
    replaces: boolean,
  ): void {
    const { ifindex, egress } = this;
    this.netns.run(() => addon().attachFilter({ ifindex, egress, priority, handle }, program, replaces));
  }

  private detach(filters: readonly TcObject[]): void {
    const { ifindex, egress } = this;
    for (const { priority, handle } of filters)
      this.netns.run(() => addon().detachFilter({ ifindex, egress, priority, handle }));
  }
}

export function hasClsact(netns: Netns, device: Device): boolean {
  const qdisc = request(netns, NETLINK_ROUTE, GET_QDISC, DUMP, tcMessage(0, 0, 0))
    .map(readTcObject)
    .find(({ ifindex, parent }) => ifindex === device.ifindex && parent === CLSACT.parent);
  if (qdisc && qdisc.kind !== 'clsact') {
    throw new IoamError(
      'IN_USE',
      `${device.name} has an ingress qdisc, which has no egress hook; replace it with a clsact qdisc`,
    );
  }
  return qdisc !== undefined;
}

function changeClsact(netns: Netns, type: number, flags: number, ifindex: number): void {
  request(
    netns,
    NETLINK_ROUTE,
    type,
    ACKNOWLEDGE | flags,
    tcMessage(ifindex, CLSACT.handle, CLSACT.parent),
    attribute(KIND, 'clsact'),
  );
}

export function addClsact(netns: Netns, ifindex: number): void {
  changeClsact(netns, NEW_QDISC, CREATE_IF_ABSENT, ifindex);
}

export function removeClsactIfEmpty(netns: Netns, ifindex: number): void {
  if ([false, true].some((egress) => listFilters(netns, ifindex, egress).length > 0)) return;
  unless(['ENOENT', 'ENODEV', 'EINVAL'], () => changeClsact(netns, DELETE_QDISC, 0, ifindex));
}
