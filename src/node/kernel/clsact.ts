import { IoamError } from '../../protocol/error';
import { addon, type Descriptor, type FilterPlace, unless } from './addon';
import type { Device } from './devices';
import { ACKNOWLEDGE, attribute, attributesOf, DUMP, NETLINK_ROUTE, request, textOf } from './netlink';
import type { Netns } from './netns';

const [NEW_QDISC, DELETE_QDISC, GET_QDISC, GET_FILTER] = [36, 37, 38, 46];
const CREATE_IF_ABSENT = 0x600;
const TC_MESSAGE_LENGTH = 20;
const [KIND, OPTIONS, BPF_PROGRAM_ID] = [1, 2, 11];
const CLSACT = { handle: 0xffff0000, parent: 0xfffffff1, ingress: 0xfffffff2, egress: 0xfffffff3 };
const ALL_PROTOCOLS = 0x0300;

/** Tells our filters from everyone else's. */
const OUR_HANDLE = 0x10a4de;

interface Filter {
  kind?: string;
  handle: number;
  priority: number;
  protocol: number;
  programId?: number;
}

function tcMessage(ifindex: number, handle: number, parent: number): Buffer {
  const message = Buffer.alloc(TC_MESSAGE_LENGTH);
  for (const [index, word] of [ifindex, handle, parent].entries()) message.writeUInt32LE(word, 4 + 4 * index);
  return message;
}

function listFilters(netns: Netns, ifindex: number, egress: boolean): Filter[] {
  const query = tcMessage(ifindex, 0, egress ? CLSACT.egress : CLSACT.ingress);
  return request(netns, NETLINK_ROUTE, GET_FILTER, DUMP, query).map((reply) => {
    const attributes = attributesOf(reply, TC_MESSAGE_LENGTH);
    const kind = textOf(attributes.get(KIND));
    return {
      kind,
      handle: reply.readUInt32LE(8),
      protocol: reply.readUInt16LE(16),
      priority: reply.readUInt16LE(18),
      programId:
        kind === 'bpf'
          ? attributesOf(attributes.get(OPTIONS)).get(BPF_PROGRAM_ID)?.readUInt32LE()
          : undefined,
    };
  });
}

export function findOurFilter(netns: Netns, ifindex: number, egress: boolean): Filter | undefined {
  return listFilters(netns, ifindex, egress).find(
    ({ kind, handle }) => kind === 'bpf' && handle === OUR_HANDLE,
  );
}

export function hasClsact(netns: Netns, device: Device): boolean {
  const qdisc = request(netns, NETLINK_ROUTE, GET_QDISC, DUMP, tcMessage(0, 0, 0)).find(
    (reply) => reply.readUInt32LE(4) === device.ifindex && reply.readUInt32LE(12) === CLSACT.parent,
  );
  if (qdisc && textOf(attributesOf(qdisc, TC_MESSAGE_LENGTH).get(KIND)) !== 'clsact') {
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

/** Adds our filter as early as it can stand, or replaces its program. One priority holds one kind of filter. */
export function putOurFilter(netns: Netns, ifindex: number, egress: boolean, program: Descriptor): void {
  const ours = findOurFilter(netns, ifindex, egress);
  if (ours?.programId === addon().programId(program)) return;
  const taken = listFilters(netns, ifindex, egress).filter(
    ({ kind, protocol }) => kind !== 'bpf' || protocol !== ALL_PROTOCOLS,
  );
  const place: FilterPlace = { ifindex, egress, priority: ours?.priority ?? 1, handle: OUR_HANDLE };
  while (taken.some(({ priority }) => priority === place.priority)) place.priority++;
  netns.run(() => addon().attachFilter(place, program));
}

export function removeOurFilter(netns: Netns, ifindex: number, egress: boolean): void {
  const ours = findOurFilter(netns, ifindex, egress);
  if (ours)
    netns.run(() => addon().detachFilter({ ifindex, egress, priority: ours.priority, handle: OUR_HANDLE }));
}
