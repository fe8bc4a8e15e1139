/** Which packets a route marks, and what they become. */
import {
  dex,
  dexHeader,
  type Header,
  HOP_BY_HOP,
  ICMP,
  ICMPV6,
  IPV4,
  IPV6,
  inner,
  ipv6,
  pad,
  UDP,
} from '../../support/packet';
import { type Dissection, isPadding } from './dissect';
import type { dissectIpv4 } from './ipv4';

export type Route = {
  prefix: string;
  extFlags: number;
  optionType: number;
  tunsrc?: string;
  tundst?: string;
};
/** What the model cannot know. Other tests check how the node chooses these. */
export type Choices = { flowId?: number; sequence?: number; flowLabel?: number };

type Ipv4Dissection = ReturnType<typeof dissectIpv4>;

const LEAST_TUNNELLED_TTL = 16;

const between = (value: number, least: number, most: number) => value >= least && value <= most;

function isNeverMarked(bytes: Buffer, seen: Dissection) {
  const { flow, payload, payloadLength, carriesDex } = seen;
  const isScoped = (at: number) => bytes[at] === 0xff || (bytes.readUInt16BE(at) & 0xffc0) === 0xfe80;
  if (carriesDex || isScoped(8) || isScoped(24)) return true;
  if (flow.protocol === ICMPV6 && payload) {
    const type = payloadLength > 0 ? payload[0] : 0;
    return type < 128 || between(type, 130, 137) || between(type, 141, 143) || between(type, 148, 153);
  }
  return isExport(seen);
}

function isNeverTunnelled(bytes: Buffer, seen: Ipv4Dissection) {
  const isScoped = (at: number) =>
    bytes[at] === 0 ||
    between(bytes[at], 224, 239) ||
    bytes.readUInt16BE(at) === 0xa9fe ||
    bytes.readInt32BE(at) === -1;
  const type = seen.flow.protocol === ICMP && seen.payloadLength > 0 ? seen.payload?.[0] : 0;
  const isControl = isScoped(12) || isScoped(16) || between(type, 3, 5) || between(type, 9, 12);
  return seen.malformed || seen.hasOptions || bytes[8] < LEAST_TUNNELLED_TTL || isControl || isExport(seen);
}

function isExport({ flow, payload, payloadLength }: Dissection | Ipv4Dissection) {
  if ([flow.srcPort, flow.dstPort].some((port) => port === 4739 || port === 4740)) return true;
  return (
    flow.protocol === UDP &&
    payload !== undefined &&
    payloadLength >= 12 &&
    payload.readUInt16BE(8) === 10 &&
    payload.readUInt16BE(10) === ((payload.readUInt16BE(4) - 8) & 0xffff)
  );
}

/** Linux drops a packet with more than eight options, or more than seven bytes of padding in a row. */
function takesAnotherOption({ headers: [first] }: Dissection) {
  if (first?.type !== HOP_BY_HOP) return true;
  let padding = 0;
  const overPadded = first.options.some((option) => {
    padding = isPadding(option) ? padding + option.end - option.start : 0;
    return padding > 7;
  });
  return (
    !overPadded && first.options.filter((option) => !isPadding(option)).length < 8 && first.end - 40 <= 2024
  );
}

function fieldsOf({ extFlags, optionType: type }: Route, { flowId, sequence }: Choices) {
  const words = [...(extFlags & 0x80 ? [flowId] : []), ...(extFlags & 0x40 ? [sequence] : [])];
  return { extFlags, type, words };
}

function wrap(bytes: Buffer, end: number, header: Header, route: Route, choices: Choices) {
  // A label of 0 is no choice.
  const outer = { ...header, src: route.tunsrc, dst: route.tundst, flowLabel: choices.flowLabel || 1 };
  return Buffer.concat([
    ipv6(outer, dexHeader(fieldsOf(route, choices)), inner(bytes.subarray(0, end))),
    bytes.subarray(end),
  ]);
}

/** `undefined` if the packet goes on unmarked. */
export function markIpv4(bytes: Buffer, seen: Ipv4Dissection, route: Route, choices: Choices) {
  if (isNeverTunnelled(bytes, seen)) return undefined;
  return wrap(bytes, seen.end, { trafficClass: bytes[1], hopLimit: bytes[8] }, route, choices);
}

/** Likewise. */
export function mark(bytes: Buffer, seen: Dissection, route: Route, choices: Choices) {
  if (isNeverMarked(bytes, seen) || seen.malformed || seen.badOption || seen.jumbo || seen.tunnelled)
    return undefined;
  if (route.tundst) {
    if (seen.options.some((option) => option.type === 4)) return undefined;
    return wrap(bytes, seen.end, { trafficClass: (bytes.readUInt16BE(0) >> 4) & 0xff }, route, choices);
  }

  if ([IPV4, IPV6].includes(seen.protocol) || seen.authenticated || !takesAnotherOption(seen))
    return undefined;
  const appends = bytes[6] === HOP_BY_HOP;
  const fields = fieldsOf(route, choices);
  const option = dex(fields);
  const added = appends
    ? Buffer.concat([option, pad(-option.length & 7)])
    : dexHeader(fields).build(bytes[6], bytes);
  const at = appends ? seen.headers[0].end : 40;
  const marked = Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at)]);
  marked.writeUInt16BE(bytes.readUInt16BE(4) + added.length, 4);
  marked[6] = HOP_BY_HOP;
  if (appends) marked[41] += added.length / 8;
  return marked;
}
