/** Builds whole packets from readable parts, with nothing from the code under test but address parsing. */
import { addressBytes, parseAddress } from '../../src/protocol/address';

export const [HOP_BY_HOP, TCP, UDP, IPV6, ROUTING, FRAGMENT, ESP, AH, ICMPV6, NO_NEXT, DESTINATION] = [
  0, 6, 17, 41, 43, 44, 50, 51, 58, 59, 60,
];

export const [ICMP, IPV4] = [1, 4];
export const [DONT_FRAGMENT, MORE_FRAGMENTS] = [0x4000, 0x2000];

export const JUMBO_MTU = 9200;

export const hexBytes = (text: string) => Buffer.from(text.replace(/[\s:|]/g, ''), 'hex');
export const address = (text: string) => addressBytes(parseAddress(text));
export const u16 = (value: number) => Buffer.from([value >> 8, value]);
export const u32 = (value: number) => Buffer.from([value >>> 24, value >> 16, value >> 8, value]);

/** A header or payload: its protocol number, and its bytes given what follows it and the IP addresses. */
export interface Layer {
  type: number;
  build(next: number, addresses: Buffer): Buffer;
}

export function checksum(...parts: Buffer[]) {
  const bytes = Buffer.concat([...parts, Buffer.alloc(1)]);
  let sum = 0;
  for (let offset = 0; offset + 1 < bytes.length; offset += 2) sum += bytes.readUInt16BE(offset);
  return 0xffff - (sum % 0xffff || 0xffff) || 0xffff;
}

function transport(type: number, bytes: Buffer, checksumAt: number): Layer {
  return {
    type,
    build(_next, addresses) {
      const summed = Buffer.from(bytes);
      summed.writeUInt16BE(checksum(addresses, u32(bytes.length), u32(type), bytes), checksumAt);
      return summed;
    },
  };
}

export function udp({ sport = 40000, dport = 7000, payload = Buffer.alloc(100, 'ioam') } = {}) {
  return transport(UDP, Buffer.concat([u16(sport), u16(dport), u16(8 + payload.length), u16(0), payload]), 6);
}

export function tcp({
  sport = 40000,
  dport = 7000,
  sequence = 1,
  flags = 0x10,
  payload = Buffer.alloc(100, 'ioam'),
} = {}) {
  return transport(
    TCP,
    Buffer.concat([
      u16(sport),
      u16(dport),
      u32(sequence),
      u32(1),
      u16(0x5000 | flags),
      hexBytes('ffff 0000 0000'),
      payload,
    ]),
    16,
  );
}

export const icmp = (type: number, body = Buffer.alloc(24), code = 0) =>
  transport(ICMPV6, Buffer.concat([Buffer.from([type, code, 0, 0]), body]), 2);
/** Its checksum covers no addresses. */
export function icmpOfIpv4(type: number, body = Buffer.alloc(24), code = 0) {
  const start = Buffer.from([type, code]);
  return raw(ICMP, Buffer.concat([start, u16(checksum(start, body)), body]));
}
export const raw = (type: number, bytes: Buffer): Layer => ({ type, build: () => bytes });

const extension = (type: number, rest: Buffer): Layer => ({
  type,
  build: (next) => Buffer.concat([Buffer.from([next]), rest]),
});

function optionsHeader(type: number, options: Buffer[]) {
  const body = Buffer.concat(options);
  if ((body.length + 2) % 8) throw new Error(`options of ${body.length} bytes do not fill a header`);
  return extension(type, Buffer.concat([Buffer.from([(body.length + 2) / 8 - 1]), body]));
}

export const hopByHop = (...options: Buffer[]) => optionsHeader(HOP_BY_HOP, options);
export const destination = (...options: Buffer[]) => optionsHeader(DESTINATION, options);
export const fragment = (offset: number, more: boolean, id = 77) =>
  extension(FRAGMENT, Buffer.concat([Buffer.alloc(1), u16(offset | Number(more)), u32(id)]));
export const routing = (segmentsLeft: number) =>
  extension(ROUTING, Buffer.concat([Buffer.from([2, 4, segmentsLeft, 0, 0, 0, 0]), address('fd00:9::9')]));
export const authentication = () => extension(AH, Buffer.concat([Buffer.from([4]), Buffer.alloc(22, 7)]));

export const option = (type: number, data: Buffer) => Buffer.concat([Buffer.from([type, data.length]), data]);
export const pad = (length: number) =>
  length < 2 ? Buffer.alloc(length) : option(1, Buffer.alloc(length - 2));
export const routerAlert = option(5, u16(0));
export const blanked = (original: Buffer) => option(0x1e, Buffer.alloc(original.length - 2));
export const ioam = (ioamType: number, data: Buffer, type = 0x31) =>
  option(type, Buffer.concat([Buffer.from([0, ioamType]), data]));

export function dex({
  ns = 123,
  traceType = 0xf00000,
  extFlags = 0xc0,
  words = [0x11223344, 7],
  type = 0x11,
} = {}) {
  return ioam(
    4,
    Buffer.concat([u16(ns), Buffer.from([0, extFlags]), u32(traceType << 8), ...words.map(u32)]),
    type,
  );
}

/** A Hop-by-Hop header with one DEX option, as RFC 9486 lays it out. */
export function dexHeader(fields: Parameters<typeof dex>[0] = {}) {
  const bytes = dex(fields);
  return hopByHop(pad(2), bytes, pad((8 - ((4 + bytes.length) % 8)) % 8));
}

/** A pre-allocated trace of hop limits and node IDs, with `free` words left before the filled ones. */
export function trace({
  ns = 123,
  free = 1,
  filled = [] as number[],
  traceType = 0x800000,
  nodeWords = 1,
} = {}) {
  return ioam(
    0,
    Buffer.concat([
      u16(ns),
      u16((nodeWords << 11) | free),
      u32(traceType << 8),
      Buffer.alloc(4 * free),
      ...filled.map(u32),
    ]),
  );
}

export interface Header {
  src?: string;
  dst?: string;
  hopLimit?: number;
  trafficClass?: number;
  flowLabel?: number;
}

export function ipv6(
  { src = 'fd00:1::1', dst = 'fd00:9::2', hopLimit = 64, trafficClass = 0, flowLabel = 0 }: Header,
  ...layers: Layer[]
) {
  const addresses = Buffer.concat([address(src), address(dst)]);
  const payload = Buffer.concat(
    layers.map((layer, index) => layer.build(layers[index + 1]?.type ?? NO_NEXT, addresses)),
  );
  const first = u32((6 << 28) | (trafficClass << 20) | flowLabel);
  return Buffer.concat([
    first,
    u16(payload.length),
    Buffer.from([layers[0]?.type ?? NO_NEXT, hopLimit]),
    addresses,
    payload,
  ]);
}

export interface Ipv4Header extends Omit<Header, 'flowLabel'> {
  id?: number;
  /** The flags and the offset. */
  fragment?: number;
  options?: Buffer;
}

/** In ones' complement, where 0xffff is 0 too. */
const headerSum = (packet: Buffer) =>
  0xffff - checksum(packet.subarray(0, Math.max(20, 4 * (packet[0] & 15))));

/** Writes the checksum that gives the header this sum. A right one gives 0. */
function withHeaderSum(packet: Buffer, sum: number) {
  packet.writeUInt16BE(0, 10);
  packet.writeUInt16BE((0xffff + sum - headerSum(packet)) % 0xffff, 10);
  return packet;
}

export function ipv4(header: Ipv4Header, layer: Layer) {
  const { src = '10.1.0.1', dst = '10.9.0.2', hopLimit = 64, trafficClass = 0 } = header;
  const { id = 77, fragment = DONT_FRAGMENT, options = Buffer.alloc(0) } = header;
  const addresses = Buffer.concat([src, dst].map((text) => address(text).subarray(12)));
  const payload = layer.build(NO_NEXT, addresses);
  const packet = Buffer.concat([
    Buffer.from([0x45 + options.length / 4, trafficClass]),
    ...[20 + options.length + payload.length, id, fragment].map(u16),
    Buffer.from([hopLimit, layer.type, 0, 0]),
    addresses,
    options,
    payload,
  ]);
  return withHeaderSum(packet, 0);
}

export const isIpv4 = (packet: Buffer) => packet[0] >> 4 === 4;
export const etherTypeOf = (packet: Buffer) => (isIpv4(packet) ? '0800' : '86dd');
export const headerLengthOf = (packet: Buffer) => (isIpv4(packet) ? 20 : 40);
export const inner = (packet: Buffer) => raw(isIpv4(packet) ? IPV4 : IPV6, packet);

/** A copy with these bytes at these offsets of its header. The checksum is as right or wrong as it was. */
export function withIpv4Bytes(packet: Buffer, bytes: Record<number, number>) {
  const copy = Object.assign(Buffer.from(packet), bytes);
  return copy.equals(packet) ? copy : withHeaderSum(copy, headerSum(packet));
}

export function withHopLimit(packet: Buffer, change: number) {
  if (isIpv4(packet) && packet.length >= 20) return withIpv4Bytes(packet, { 8: packet[8] + change });
  const copy = Buffer.from(packet);
  copy[7] += change;
  return copy;
}
