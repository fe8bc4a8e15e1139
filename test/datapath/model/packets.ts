/** Generates packets: sound ones of every shape, and damage to do to them. */
import fc from 'fast-check';
import { ipv4Of } from '../../support/ipv4';
import * as build from '../../support/packet';
import { BEHIND, ROUTER } from '../../support/router';

/** What a test run takes on any kernel. */
const MAX_LENGTH = 3000;
const JUMBO_DATA = { min: 4100, max: 6000 };

const bytes = (maxLength: number, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));
const word = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const weighted = <T>(...choices: [number, fc.Arbitrary<T>][]) =>
  fc.oneof(...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const usually = <T>(usual: T, ...others: T[]) =>
  weighted([3, fc.constant(usual)], [1, fc.constantFrom(...others)]);

const optionType = fc.constantFrom(0x11, 0x31);
const ns = usually(123, 0, 9);
const dexFields = fc
  .record({
    ns,
    type: optionType,
    traceType: usually(0xf00000, 0, 0xffffff, 0x0a0002),
    extFlags: usually(0xc0, 0, 0x40, 0x80, 0xff, 0x41),
    words: fc.array(word, { minLength: 8, maxLength: 8 }),
    missing: weighted([15, fc.constant(0)], [1, fc.constant(1)]),
  })
  .map(({ words, missing, ...fields }) => ({
    ...fields,
    words: words.slice(missing, fields.extFlags.toString(2).replaceAll('0', '').length),
  }));

const option = weighted<Buffer>(
  [4, dexFields.map(build.dex)],
  [2, fc.record({ ns, free: fc.nat(3), filled: fc.array(word, { maxLength: 3 }) }).map(build.trace)],
  [2, fc.tuple(fc.nat(5), bytes(14), optionType).map((parts) => build.ioam(...parts))],
  [1, fc.tuple(optionType, bytes(2)).map((parts) => build.option(...parts))],
  [
    1,
    fc
      .tuple(fc.constantFrom(0x1e, 0x31), fc.nat(255))
      .map(([type, length]) => build.option(type, Buffer.alloc(length, 0x31))),
  ],
  [5, fc.nat(9).map(build.pad)],
);
const foreignOption = weighted<Buffer>(
  [3, fc.constant(build.routerAlert)],
  [3, fc.tuple(usually(0x1e, 0x04, 0x51, 0xc2), bytes(9)).map((parts) => build.option(...parts))],
  [2, fc.nat(7).map(build.pad)],
);

function extensionHeaders(options: fc.Arbitrary<Buffer>) {
  const filled = weighted(
    [9, fc.array(options, { maxLength: 4 })],
    [1, fc.array(options, { maxLength: 80, size: 'max' })],
  ).map((all) => {
    let length = 2;
    const fitting = all.filter((item) => {
      length += item.length;
      return length <= 2048;
    });
    return [...fitting, build.pad(-(2 + Buffer.concat(fitting).length) & 7)];
  });
  const hopByHop = filled.map((list) => build.hopByHop(...list));
  const other = weighted<build.Layer>(
    [8, filled.map((list) => build.destination(...list))],
    [3, fc.nat(1).map(build.routing)],
    [3, fc.tuple(usually(0, 8), fc.boolean()).map((parts) => build.fragment(...parts))],
    [2, fc.constant(build.authentication())],
    [1, hopByHop],
  );
  const rest = weighted(
    [4, fc.constant([])],
    [5, fc.array(other, { maxLength: 3 })],
    [1, fc.array(other, { maxLength: 30, size: 'max' })],
  );
  return fc.tuple(fc.array(hopByHop, { maxLength: 1 }), rest).map((parts) => parts.flat());
}

const headers = weighted<build.Layer[]>(
  [2, fc.constant([])],
  [3, dexFields.map((fields) => [build.dexHeader(fields)])],
  [3, extensionHeaders(foreignOption)],
  [6, extensionHeaders(fc.oneof(option, option, foreignOption))],
);

const portsWith = (payload: fc.Arbitrary<Buffer>) =>
  fc.record({ sport: usually(40000, 0, 4740), dport: usually(7000, 4739, 4789), payload });
const ports = portsWith(bytes(24));
const transport = weighted<build.Layer>(
  [5, ports.map(build.udp)],
  [3, ports.map(build.tcp)],
  [2, fc.constantFrom(1, 3, 128, 129, 130, 133, 134, 135, 136, 137, 143).map((type) => build.icmp(type))],
  [1, fc.nat(14).map((type) => build.icmpOfIpv4(type))],
  [1, fc.constant(build.udp({ payload: build.hexBytes('000a 0008 00000000') }))],
  [
    2,
    fc
      .tuple(fc.constantFrom(build.ESP, build.NO_NEXT, 4, 47, 132, 135), bytes(24))
      .map((parts) => build.raw(...parts)),
  ],
);

/** One for each of the model's routes, and one that has none. */
export const markedHosts = fc.nat(6).map((route) => `fd00:9::${route}:2`);

export const markedIpv4Hosts = fc.nat(2).map((route) => `10.9.${route}.2`);

const trafficClass = usually(0, 1, 2, 3, 0xb9);
const ipHeader = fc.record({
  src: weighted([12, fc.constant('fd00:7::9')], [1, fc.constantFrom('fe80::9', '::')]),
  dst: weighted(
    [6, markedHosts],
    [3, fc.constantFrom(BEHIND.outside, BEHIND.outside, BEHIND.west)],
    [3, fc.constant(ROUTER)],
    [1, fc.constantFrom('ff02::1:ff00:2', 'fe80::2', 'fd00:2::', 'fd00:bad::1')],
  ),
  hopLimit: usually(64, 255, 2, 1),
  trafficClass,
});

const ON_LINK = ['0.0.0.0', '0.0.0.9', '169.254.0.9', '224.0.0.5', '255.255.255.255'];
const ecn = fc.constantFrom(0, 1, 2, 3, 0xb8, 0xba);
const ipv4Header = fc.record({
  src: weighted(
    [8, fc.constant('10.7.0.9')],
    [1, fc.constantFrom(...ON_LINK, '239.1.1.1', '240.0.0.1', '169.255.0.1')],
  ),
  dst: weighted(
    [8, markedIpv4Hosts],
    [3, fc.constantFrom(BEHIND.outside, BEHIND.west, ROUTER).map(ipv4Of)],
    [1, fc.constantFrom(...ON_LINK)],
  ),
  hopLimit: usually(64, 255, 17, 16, 15, 2, 1),
  trafficClass: ecn,
  id: fc.nat(0xffff),
  fragment: usually(
    build.DONT_FRAGMENT,
    0,
    0,
    0x8000,
    build.MORE_FRAGMENTS,
    build.MORE_FRAGMENTS | 1,
    0x1000,
  ),
  options: weighted([7, fc.constant(0)], [1, fc.nat(10)]).map((words) => Buffer.alloc(4 * words, 1)),
});

const packetOf = (last: fc.Arbitrary<build.Layer>) =>
  fc.tuple(ipHeader, headers, last).map(([header, layers, end]) => build.ipv6(header, ...layers, end));

const ipv4PacketOf = (last: fc.Arbitrary<build.Layer>) =>
  fc.tuple(ipv4Header, last).map((parts) => build.ipv4(...parts));

/** Few tunnels of any shape would be ours and end here. */
const endingHere = (user: fc.Arbitrary<Buffer>) =>
  fc
    .tuple(fc.record({ hopLimit: usually(60, 255, 64, 1, 0), trafficClass: ecn }), dexFields, user)
    .map(([header, fields, packet]) =>
      build.ipv6({ ...header, dst: ROUTER }, build.dexHeader(fields), build.inner(packet)),
    );

const perhapsTunnelled = (last: fc.Arbitrary<build.Layer>) =>
  weighted(
    [9, packetOf(last)],
    [3, packetOf(packetOf(last).map(build.inner))],
    [3, ipv4PacketOf(last)],
    [2, packetOf(ipv4PacketOf(last).map(build.inner))],
    [2, endingHere(ipv4PacketOf(last))],
  );

export const soundPacket = perhapsTunnelled(transport).filter(({ length }) => length <= MAX_LENGTH);

const jumboPorts = portsWith(fc.integer(JUMBO_DATA).map((length) => Buffer.alloc(length, 'ioamctl')));

/** Over a page long, and so in several buffers. Its headers are no longer than those of the others. */
export const jumboPacket = perhapsTunnelled(
  fc.oneof(jumboPorts.map(build.udp), jumboPorts.map(build.tcp)),
).filter((packet) => packet.indexOf('ioamctl') <= MAX_LENGTH);

/** Bytes that mean something as a length, a header's type or an option's. */
const tellingByte = fc.oneof(
  fc.nat(255),
  fc.constantFrom(0, 1, 2, 4, 0x11, 0x31, 41, 43, 44, 51, 60, 0x44, 0x46, 0x4f, 255),
);

export const damage = fc.record({
  kind: fc.constantFrom('byte', 'byte', 'byte', 'byte', 'cut', 'cut evenly', 'length', 'jumbo', 'trailer'),
  place: fc.oneof(
    fc.nat(28),
    fc.integer({ min: 40, max: 72 }),
    fc.integer({ min: 56, max: 88 }),
    fc.nat(MAX_LENGTH),
  ),
  value: tellingByte,
});

export function damaged(
  original: Buffer,
  { kind, place, value }: { kind: string; place: number; value: number },
) {
  const at = place % original.length;
  if (kind === 'trailer') return Buffer.concat([original, Buffer.alloc(1 + (place % 24), value)]);
  const header = build.headerLengthOf(original);
  const packet = Buffer.from(kind.startsWith('cut') ? original.subarray(0, Math.max(header, at)) : original);
  const [lengthAt, uncounted] = build.isIpv4(original) ? [2, 0] : [4, header];
  if (kind === 'byte') packet[at] = value;
  if (kind === 'cut evenly') packet.writeUInt16BE(packet.length - uncounted, lengthAt);
  if (kind === 'length') packet.writeUInt16BE(place % (original.length + 8), lengthAt);
  if (kind === 'jumbo') packet.writeUInt16BE(0, lengthAt);
  // Another version may need a longer header, without which a test run takes no packet.
  return packet.length < build.headerLengthOf(packet) ? original : packet;
}
