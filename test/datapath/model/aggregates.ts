/** Generates GSO aggregates that Linux forwards, and cuts them as it does. */
import fc from 'fast-check';
import { kernelHas } from '../../support/btf';
import { ipv4Of } from '../../support/ipv4';
import * as build from '../../support/packet';
import { BEHIND } from '../../support/router';
import { markedHosts, markedIpv4Hosts } from './packets';

const { destination, dex, dexHeader, hopByHop, JUMBO_MTU, pad, routerAlert, trace, TCP } = build;
const MAX_PAYLOAD = 0xffff;
/** A newer kernel leaves it out, and takes the length from the buffer. */
const BIG_TCP_HAS_HEADER = kernelHas('hop_jumbo_hdr');

export interface Aggregate {
  from: 'outside' | 'east';
  to: 'outside' | 'east';
  dst: string;
  /** Of IPv6 alone. */
  headers: build.Layer[];
  protocol: number;
  segmentSize: number;
  /** Of the data in all segments. */
  length: number;
  linear: number;
}

const headers = fc.constantFrom<build.Layer[]>(
  [],
  [],
  [dexHeader()],
  [dexHeader({ extFlags: 0, words: [], type: 0x31 })],
  [hopByHop(routerAlert, pad(2))],
  [hopByHop(routerAlert, pad(2), dex(), pad(4))],
  [hopByHop(pad(2), trace({ free: 2 }))],
  // Forwarding an aggregate, Linux takes byte 12 of this header for the TCP header's length, and drops it if that is
  // too small or too large. 0x50 says 20 bytes.
  [destination(pad(2), dex({ traceType: 0x500000 }))],
  [dexHeader(), destination(build.option(0x1e, Buffer.alloc(12, 0x50)))],
);

function packetOf({ dst, headers, protocol }: Aggregate, payload: Buffer, offset = 0, index = 0) {
  const transport = protocol === TCP ? build.tcp({ payload, sequence: 1 + offset }) : build.udp({ payload });
  if (!dst.includes(':')) return build.ipv4({ src: '10.8.0.9', dst, id: 0xfffe + index }, transport);
  return build.ipv6({ src: 'fd00:8::9', dst }, ...headers, transport);
}

const overheadOf = (aggregate: Aggregate) => packetOf(aggregate, Buffer.alloc(0)).length;
/** Seven bytes long, so that data in the wrong place shows. */
const dataOf = ({ length }: Aggregate) => Buffer.alloc(length, 'ioamctl');

const way = (marked: fc.Arbitrary<string>, outside: string) =>
  fc
    .tuple(fc.constantFrom('outside', 'east'), fc.oneof(marked, fc.constant(outside)))
    .map(([from, dst]) => ({ from, dst, to: dst === outside ? 'outside' : 'east' }));
const ipv6Way = way(markedHosts, BEHIND.outside);

/** Of at least two segments, which often have too little room for a mark. */
export const aggregates = (protocols: number[]) =>
  fc
    .tuple(
      fc.oneof(ipv6Way, ipv6Way, way(markedIpv4Hosts, ipv4Of(BEHIND.outside))),
      fc.record({
        headers,
        protocol: fc.constantFrom(...protocols),
        spare: fc.oneof(fc.nat(80), fc.nat(JUMBO_MTU - 1500)),
        more: fc.integer({ min: 1, max: 30_000 }),
        linear: fc.integer({ min: 40, max: 160 }),
      }),
    )
    .map(([ends, { spare, more, ...rest }]) => {
      const segmentSize = JUMBO_MTU - spare - overheadOf({ ...ends, ...rest } as Aggregate);
      return { ...ends, ...rest, segmentSize, length: segmentSize + more } as Aggregate;
    });

/** Barely over 64 KiB, since the TUN driver of Linux 6.1 takes no more than 17 pages. */
export const bigTcp = fc
  .tuple(ipv6Way, fc.integer({ min: 1000, max: 9000 }), fc.integer({ min: MAX_PAYLOAD, max: 69_000 }))
  .map(
    ([ends, segmentSize, length]) =>
      ({ ...ends, headers: [], protocol: TCP, segmentSize, length, linear: 128 }) as Aggregate,
  );

export function segmentsOf(aggregate: Aggregate, size: number) {
  const data = dataOf(aggregate);
  return Array.from({ length: Math.ceil(data.length / size) }, (_, index) =>
    packetOf(aggregate, data.subarray(index * size, (index + 1) * size), index * size, index),
  );
}

/** As a sender hands it over: the checksum covers only the pseudo-header so far. */
export function wholeOf(aggregate: Aggregate) {
  const { protocol, segmentSize, length, linear } = aggregate;
  const transportLength = (protocol === TCP ? 20 : 8) + length;
  const isBig = transportLength > MAX_PAYLOAD;
  const headers =
    isBig && BIG_TCP_HAS_HEADER
      ? [hopByHop(build.option(0xc2, build.u32(8 + transportLength)))]
      : aggregate.headers;
  const packet = packetOf({ ...aggregate, headers }, dataOf(aggregate));
  if (isBig) packet.writeUInt16BE(0, 4);
  const transport = packet.length - transportLength;
  const addresses = build.isIpv4(packet) ? packet.subarray(12, 20) : packet.subarray(8, 40);
  const pseudo = build.checksum(addresses, build.u32(transportLength), build.u32(protocol));
  packet.writeUInt16BE(0xffff - pseudo, transport + (protocol === TCP ? 16 : 6));
  return { packet, holding: { linear, aggregate: { protocol, transport, segmentSize } } };
}
