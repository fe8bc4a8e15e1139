/** What the router of ../../support/router.ts is to do with any packet, under every hook. */
import { ipv4Of } from '../../support/ipv4';
import { address, isIpv4, withHopLimit, withIpv4Bytes } from '../../support/packet';
import { BEHIND, ROUTER, SIDES, type Side } from '../../support/router';
import { type Dissection, dissect, fragmentBits, isDex, isIoam, isIpv6, NAMESPACES } from './dissect';
import { dissectIpv4, hasIpv4Header } from './ipv4';
import { type Choices, mark, markIpv4, type Route } from './mark';
import { strip } from './strip';

/** Their prefixes divide the networks behind the east neighbour. */
export const ROUTES: Route[] = [
  { prefix: 'fd00:9::/112', extFlags: 0xc0, optionType: 0x11 },
  { prefix: 'fd00:9::1:0/112', extFlags: 0x80, optionType: 0x31 },
  { prefix: 'fd00:9::2:0/112', extFlags: 0x40, optionType: 0x11 },
  { prefix: 'fd00:9::3:0/112', extFlags: 0x00, optionType: 0x11 },
  { prefix: 'fd00:9::4:0/112', extFlags: 0xc0, optionType: 0x11, tunsrc: ROUTER, tundst: SIDES.east },
  { prefix: 'fd00:9::5:0/112', extFlags: 0x00, optionType: 0x31, tunsrc: ROUTER, tundst: SIDES.east },
  { prefix: '10.9.0.0/24', extFlags: 0xc0, optionType: 0x11, tunsrc: ROUTER, tundst: SIDES.east },
  { prefix: '10.9.1.0/24', extFlags: 0x00, optionType: 0x31, tunsrc: ROUTER, tundst: SIDES.east },
  // These hold the addresses that must stay on their link.
  ...['0.0.0.0/5', '128.0.0.0/1'].map((prefix) => ({
    prefix,
    extFlags: 0x40,
    optionType: 0x11,
    tunsrc: ROUTER,
    tundst: SIDES.east,
  })),
];

/** `packet` is `undefined` if it was dropped. */
export type Outcome = {
  packet: Buffer | undefined;
  events: object[];
  unwrapped?: boolean;
  /** The packet as it came, if the node keeps its mark from the kernel. */
  hidden?: Buffer;
};

/** Whether a packet's destination is in the prefix, and of its family. */
function holder(prefix: string) {
  const [text, length] = prefix.split('/');
  const ipv4 = !text.includes(':');
  const free = length ? BigInt((ipv4 ? 32 : 128) - Number(length)) : 0n;
  const startOf = (bytes: Buffer) => BigInt(`0x0${bytes.toString('hex')}`) >> free;
  const wanted = startOf(address(text).subarray(ipv4 ? 12 : 0));
  return (packet: Buffer) =>
    isIpv4(packet) === ipv4 && startOf(ipv4 ? packet.subarray(16, 20) : packet.subarray(24, 40)) === wanted;
}

const MARKING = ROUTES.map((route) => ({ route, holds: holder(route.prefix) }));
const ROUTING = [SIDES, BEHIND].flatMap((hosts) =>
  Object.entries(hosts).flatMap(([side, host]) =>
    [`${host}/64`, ipv4Of(`${host}/64`)].map((prefix) => ({ side: side as Side, holds: holder(prefix) })),
  ),
);
/** A router also answers to each subnet's anycast address. */
const OWN = [
  'fe80::',
  ...[1, 2, 3].flatMap((link) => [`fd00:${link}::2`, `fd00:${link}::`, `10.${link}.0.2`]),
].map(holder);

const isOwn = (packet: Buffer) => OWN.some((holds) => holds(packet));

/** The side that the kernel would forward the packet to. IPv4 has a default route. */
export function wayOf(packet: Buffer): Side | undefined {
  if (!(isIpv6(packet) || hasIpv4Header(packet)) || isOwn(packet)) return undefined;
  return ROUTING.find(({ holds }) => holds(packet))?.side ?? (isIpv4(packet) ? 'east' : undefined);
}

function report(
  kind: string,
  role: string,
  { flow }: Pick<Dissection, 'flow'>,
  option?: { namespace: number },
) {
  return NAMESPACES.includes(option?.namespace)
    ? [{ kind, role, flowId: undefined, sequence: undefined, ...option, ...flow }]
    : [];
}

const journeyEnd = (seen: Dissection) => [
  ...report('trace', 'decap', seen, seen.trace),
  ...report('dex', 'decap', seen, seen.dex),
];

function crossEdge(packet: Buffer, seen: Dissection, canCut: boolean) {
  return seen.hidesHeaders ? undefined : strip(packet, seen, isIoam, canCut);
}

/** With ECN as in figure 4 of RFC 6040. */
function unwrap(packet: Buffer, seen: Dissection, canCut: boolean): Outcome {
  const [NOT_ECT, ECT_1, ECT_0, CONGESTED] = [0, 1, 2, 3];
  const user = Buffer.from(packet.subarray(seen.transport));
  const [outer, inner] = [packet, user].map((bytes) => (isIpv4(bytes) ? bytes[1] : bytes[1] >> 4) & 3);
  if (inner === NOT_ECT && outer === CONGESTED)
    return {
      packet: undefined,
      events: [...report('trace', 'decap', seen, seen.trace), ...report('drop', 'decap', seen, seen.dex)],
    };
  const change = outer === CONGESTED || (inner === ECT_0 && outer === ECT_1) ? inner ^ outer : 0;
  const unwrapped = isIpv4(user)
    ? withIpv4Bytes(user, { 1: user[1] ^ change, 8: Math.min(user[8], packet[7]) })
    : Object.assign(user, { 1: user[1] ^ (change << 4) });
  return { packet: canCut ? unwrapped : packet, events: journeyEnd(seen), unwrapped: true };
}

/** Whether the Hop-by-Hop header is laid out as ioamctl's own, with nothing but the mark. */
function hasOwnHeader(packet: Buffer) {
  const header = packet.toString('hex', 41, 40 + 8 * (packet[41] + 1));
  return /^(010100[13]10a..04.{6}00.{8}|020100[13]1(12..04.{6}c0.{24}|0e..04.{6}[48]0.{16}01020000))$/.test(
    header,
  );
}

export function withoutFirstHeader(packet: Buffer) {
  const length = 8 * (packet[41] + 1);
  const rest = Buffer.concat([packet.subarray(0, 40), packet.subarray(40 + length)]);
  rest.writeUInt16BE(packet.readUInt16BE(4) - length, 4);
  rest[6] = packet[40];
  return rest;
}

/**
 * `canCut` is false where no hook can shorten the frame, and `canHide` where tc cannot. `filters`: netfilter has a hook
 * before routing, and so might pass on a packet that is for the node.
 */
export function arrive(
  packet: Buffer,
  from: Side,
  { canCut = true, canHide = true, filters = false } = {},
): Outcome {
  const unchanged = { packet, events: [] };
  if (!isIpv6(packet)) return unchanged;
  const seen = dissect(packet);
  if (from === 'outside') return { packet: crossEdge(packet, seen, canCut), events: [] };
  if (seen.malformed) return unchanged;
  const isHere = !seen.sourceRouted && isOwn(packet);
  if (isHere && seen.dex && seen.tunnelled) return unwrap(packet, seen, canCut);
  const mayLoseMark = seen.dex && !seen.tunnelled && !seen.authenticated;
  const ends = mayLoseMark && NAMESPACES.includes(seen.dex.namespace);
  // Unless it leaves by an interface, its journey ends here.
  if (mayLoseMark && (!isHere || (ends && filters)) && canHide && !seen.jumbo && hasOwnHeader(packet))
    return { packet: withoutFirstHeader(packet), events: journeyEnd(seen), hidden: packet };
  if (!isHere) return unchanged;
  return {
    packet: ends ? strip(packet, seen, (option) => isDex(option, packet), canCut) : packet,
    events: journeyEnd(seen),
  };
}

/** `own`: the node itself sent it. `room`: the bytes that a mark may take. */
export function leave(
  packet: Buffer,
  to: Side,
  choices: Choices,
  { tagged = false, unwrapped = false, fromCore = false, own = false, room = Number.POSITIVE_INFINITY } = {},
): Outcome {
  const route = tagged || to === 'outside' ? undefined : MARKING.find(({ holds }) => holds(packet))?.route;
  const isForNeighbour = own && [1, 255].includes(packet[isIpv4(packet) ? 8 : 7]);
  // Of a fragment, the others of its datagram might have no room, or forbid the tunnel.
  const takes = (isFragment: boolean) =>
    route && !(route.tundst && (unwrapped || fromCore || isForNeighbour || isFragment));
  const ifItFits = (marked: Buffer | undefined, seen: Pick<Dissection, 'flow'>): Outcome | undefined => {
    if (!marked || marked.length - packet.length > room) return undefined;
    const { flowId, sequence } = choices;
    return { packet: marked, events: report('dex', 'encap', seen, { namespace: 123, flowId, sequence }) };
  };

  const unchanged = { packet, events: [] };
  if (hasIpv4Header(packet)) {
    const seen = dissectIpv4(packet);
    return (takes(seen.isFragment) && ifItFits(markIpv4(packet, seen, route, choices), seen)) || unchanged;
  }
  if (!isIpv6(packet)) return unchanged;
  const seen = dissect(packet);
  if (to === 'outside')
    return { packet: crossEdge(packet, seen, !tagged), events: seen.malformed ? [] : journeyEnd(seen) };
  const isFragment = seen.headers.some((header) => fragmentBits(header, packet));
  const events = seen.malformed ? [] : report('dex', own ? 'encap' : 'transit', seen, seen.dex);
  return (takes(isFragment) && ifItFits(mark(packet, seen, route, choices), seen)) || { packet, events };
}

/** The rest of the way through the router, for a packet that has arrived. */
export function onward(arrived: Outcome, to: Side, choices: Choices, from: Side, room?: number): Outcome {
  if (arrived.hidden && to !== 'outside')
    return leave(withHopLimit(arrived.hidden, -1), to, choices, { room });
  const left = leave(withHopLimit(arrived.packet, -1), to, choices, {
    unwrapped: arrived.unwrapped,
    fromCore: from !== 'outside',
    room,
  });
  return { packet: left.packet, events: [...arrived.events, ...left.events] };
}
