/** The node's routes and routing rules. */
import { type Prefix, prefixOfBytes } from '../../protocol/address';
import { FAMILIES, type Family } from './family';
import { attributesOf, type BoundedReader, NETLINK_ROUTE } from './netlink';

const [GET_ROUTE, GET_RULE, GET_NEXT_HOP] = [26, 34, 106];
const [MESSAGE_LENGTH, NEXT_HOP_MESSAGE_LENGTH] = [12, 8];
const ROUTE = { destination: 1, device: 4, multipath: 9, table: 15, nextHop: 30 };
const UNICAST = 1;
/** What the kernel has learnt of one destination, such as its MTU. */
const CLONED = 0x200;
const NEXT_HOP = { id: 1, group: 2 };
const GROUP_MEMBER_LENGTH = 8;
const RULE = { to: 1, from: 2, priority: 6, table: 15, protocol: 22, sport: 23, dport: 24 };
const OTHER_SELECTORS = { iif: 3, fwmark: 10, tun_id: 12, oif: 17, uidrange: 20, dscp: 25, flowlabel: 26 };
const [TO_TABLE, GOTO, NO_ACTION] = [1, 2, 3];
const INVERTED = 2;

/** What a reader calls the routes, if it cannot read them all. */
export const ROUTE_TABLES = { ipv4: 'IPv4 routes', ipv6: 'routes' } as const;

export interface FibRoute {
  table: number;
  prefix: Prefix;
  unicast: boolean;
  multipath: boolean;
  /** Absent for a route with several next hops. */
  ifindex?: number;
}

export interface RoutingRule {
  family: Family;
  priority: number;
  /** Whether it chooses a route, and does not refuse the packet. */
  steers: boolean;
  table?: number;
  inverted: boolean;
  /** Its selectors, by their words in `ip rule`. */
  selectors: string[];
  from: Prefix;
  to: Prefix;
  protocol?: number;
  sport?: [number, number];
  dport?: [number, number];
}

function query(family: Family): Buffer {
  return Buffer.alloc(MESSAGE_LENGTH).fill(FAMILIES[family].number, 0, 1);
}

/** A route names its group's members itself only while `nexthop_compat_mode` is on. */
function multipathGroups(reader: BoundedReader): Set<number | undefined> {
  const groups = reader
    .dump('routes', NETLINK_ROUTE, GET_NEXT_HOP, Buffer.alloc(NEXT_HOP_MESSAGE_LENGTH))
    .map((message) => attributesOf(message, NEXT_HOP_MESSAGE_LENGTH))
    .filter((fields) => (fields.get(NEXT_HOP.group)?.length ?? 0) > GROUP_MEMBER_LENGTH);
  return new Set(groups.map((fields) => fields.get(NEXT_HOP.id)?.readUInt32LE()));
}

export function readRoutes(reader: BoundedReader, family: Family): FibRoute[] {
  let groups: Set<number | undefined> | undefined;
  const isGroup = (id: Buffer): boolean => {
    groups ??= multipathGroups(reader);
    return groups.has(id.readUInt32LE());
  };
  return reader
    .dump(ROUTE_TABLES[family], NETLINK_ROUTE, GET_ROUTE, query(family))
    .filter((message) => message[0] === FAMILIES[family].number && !(message.readUInt32LE(8) & CLONED))
    .map((message) => {
      const fields = attributesOf(message, MESSAGE_LENGTH);
      const nextHop = fields.get(ROUTE.nextHop);
      return {
        table: fields.get(ROUTE.table)?.readUInt32LE() ?? message[4],
        prefix: prefixOfBytes(fields.get(ROUTE.destination), message[1], family === 'ipv4'),
        unicast: message[7] === UNICAST,
        multipath: nextHop ? isGroup(nextHop) : fields.has(ROUTE.multipath),
        ifindex: fields.get(ROUTE.device)?.readUInt32LE(),
      };
    });
}

function readRule(message: Buffer, family: Family): RoutingRule {
  const fields = attributesOf(message, MESSAGE_LENGTH);
  const [, toLength, fromLength, tos, , , , action] = message;
  const range = (key: number): [number, number] | undefined => {
    const bytes = fields.get(key);
    return bytes && [bytes.readUInt16LE(0), bytes.readUInt16LE(2)];
  };
  const { to, from, protocol: ipproto, sport, dport } = RULE;
  const selectors = Object.entries({ from, to, ipproto, sport, dport, ...OTHER_SELECTORS })
    .filter(([, key]) => fields.has(key))
    .map(([word]) => word);
  return {
    family,
    priority: fields.get(RULE.priority)?.readUInt32LE() ?? 0,
    steers: action === TO_TABLE || action === GOTO,
    table: action === TO_TABLE ? fields.get(RULE.table)?.readUInt32LE() : undefined,
    inverted: (message.readUInt32LE(8) & INVERTED) !== 0,
    selectors: tos ? [...selectors, 'tos'] : selectors,
    from: prefixOfBytes(fields.get(from), fromLength, family === 'ipv4'),
    to: prefixOfBytes(fields.get(to), toLength, family === 'ipv4'),
    protocol: fields.get(ipproto)?.[0],
    sport: range(sport),
    dport: range(dport),
  };
}

/** Those that treat some packets otherwise than others, so not the kernel's own or a VRF's. */
export function readSelectiveRules(reader: BoundedReader, family: Family): RoutingRule[] {
  return reader
    .dump('routing rules', NETLINK_ROUTE, GET_RULE, query(family))
    .filter((message) => message[0] === FAMILIES[family].number && message[7] !== NO_ACTION)
    .map((message) => readRule(message, family))
    .filter(({ selectors }) => selectors.length > 0);
}
