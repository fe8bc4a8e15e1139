/** Others' tc filters, and what of a packet each goes by. */
import { isOurFilter } from './clsact';
import type { Family } from './family';
import { type BoundedReader, NETLINK_ROUTE } from './netlink';
import {
  CLSACT,
  familiesOf,
  filterName,
  GET_CLASS,
  GET_FILTER,
  GET_QDISC,
  readTcObject,
  type TcObject,
  tcMessage,
} from './tc';
import type { Direction } from './tcx';

const U32 = { selector: 5, police: 6, actions: 7 };
const SELECTOR = { flags: 0, keyCount: 2, length: 16 };
const VARIABLE_OFFSET = 4;
const KEY = { mask: 0, offset: 8, offsetMask: 12, length: 16 };
const FLOWER = { actions: 3, protocol: 9, ipv6Source: 14, ipv6Destination: 16 };
const IPV6 = { payloadLength: 4, hopLimit: 7, addresses: 8, length: 40 };
const PROGRAMMED_KINDS = ['bpf', 'basic'];
const CLASSFUL_KINDS = ['htb', 'hfsc', 'cbq'];
const MAX_CLASSES = 256;

/**
 * `layout`: Next Header, the length, or bytes at a fixed place behind the IPv6 header. `flow`: addresses, or ports
 * wherever they are. `unknown`: whatever its program likes. `nothing` that marking changes. `ipv4`: packets of
 * that protocol alone, whatever it reads of them.
 */
export type Reads = 'ipv4' | 'layout' | 'flow' | 'unknown' | 'nothing';

export interface Classifier {
  name: string;
  families: readonly Family[];
  reads: Reads;
  /** Whether it may drop, police or redirect, besides choosing a class. */
  acts: boolean;
}

function readsOfU32(selector: Buffer): Reads {
  const bytes: number[] = [];
  for (let index = 0; index < selector[SELECTOR.keyCount]; index++) {
    const key = selector.subarray(SELECTOR.length + index * KEY.length);
    if (key.readInt32LE(KEY.offsetMask)) return 'layout';
    for (let byte = 0; byte < 4; byte++)
      if (key[KEY.mask + byte]) bytes.push(key.readInt32LE(KEY.offset) + byte);
  }
  const moves = (byte: number): boolean =>
    byte >= IPV6.length || (byte >= IPV6.payloadLength && byte < IPV6.hopLimit);
  if (selector[SELECTOR.flags] & VARIABLE_OFFSET || bytes.some(moves)) return 'layout';
  return bytes.some((byte) => byte >= IPV6.addresses) ? 'flow' : 'nothing';
}

function classifiersOf(filter: TcObject): Omit<Classifier, 'families'>[] {
  const { kind = '', options } = filter;
  const name = filterName(filter);
  if (kind === 'u32') {
    const selector = options.get(U32.selector);
    const acts = options.has(U32.actions) || options.has(U32.police);
    // Without one it is a hash table, whose filters are listed too.
    return selector ? [{ name, reads: readsOfU32(selector), acts }] : [];
  }
  if (kind === 'flower') {
    const readsFlow = [FLOWER.protocol, FLOWER.ipv6Source, FLOWER.ipv6Destination].some((key) =>
      options.has(key),
    );
    return [{ name, reads: readsFlow ? 'flow' : 'nothing', acts: options.has(FLOWER.actions) }];
  }
  return [{ name, reads: PROGRAMMED_KINDS.includes(kind) ? 'unknown' : 'nothing', acts: false }];
}

function dump(reader: BoundedReader, type: number, ifindex: number, parent = 0): TcObject[] {
  return reader.dump('tc filters', NETLINK_ROUTE, type, tcMessage(ifindex, 0, parent)).map(readTcObject);
}

export function readQdiscs(reader: BoundedReader): TcObject[] {
  return dump(reader, GET_QDISC, 0);
}

/** Filters hang on qdiscs, and on the inner classes of some. A default qdisc has no handle, and no filters. */
function parentsOf(reader: BoundedReader, qdiscs: readonly TcObject[], direction: Direction): number[] {
  const hooks = qdiscs
    .filter(({ parent, kind }) => parent === CLSACT.parent && (kind === 'clsact' || direction === 'ingress'))
    .map(() => CLSACT[direction]);
  if (direction === 'ingress') return hooks;
  const queues = qdiscs.filter(({ parent, handle }) => parent !== CLSACT.parent && handle !== 0);
  const classful = queues.find(({ kind }) => CLASSFUL_KINDS.includes(kind ?? ''));
  const classes = classful ? dump(reader, GET_CLASS, classful.ifindex) : [];
  const withChildren = new Set(classes.map(({ parent }) => parent));
  const inner = classes.filter(({ handle }) => withChildren.has(handle));
  return [
    ...hooks,
    ...reader.firstOf('tc filters', [...queues, ...inner], MAX_CLASSES).map(({ handle }) => handle),
  ];
}

/** Those for IP on one device, given its qdiscs. */
export function readClassifiers(
  reader: BoundedReader,
  qdiscs: readonly TcObject[],
  direction: Direction,
): Classifier[] {
  return parentsOf(reader, qdiscs, direction)
    .flatMap((parent) => dump(reader, GET_FILTER, qdiscs[0].ifindex, parent))
    .flatMap((filter) => {
      const families = familiesOf(filter);
      if (families.length === 0 || isOurFilter(filter)) return [];
      return classifiersOf(filter).map(
        (found): Classifier => ({ ...found, families, ...(!families.includes('ipv6') && { reads: 'ipv4' }) }),
      );
    });
}
