import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { decode, IoamError } from '../../src';
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { ioamctl } from '../support/cli';
import {
  destination,
  dex,
  dexHeader,
  fragment,
  hexBytes,
  hopByHop,
  icmp,
  inner,
  ioam,
  ipv6,
  pad,
  raw,
  routerAlert,
  trace,
  u16,
  u32,
  udp,
} from '../support/packet';
import { batchOf, messagesOf } from '../support/records';
import { block, ETHERNET, ethernet, pcap, pcapng } from './captures';

async function decoded(bytes: Buffer | Buffer[], options = {}) {
  const decoding = decode(Readable.from([bytes].flat()), options);
  const events = [];
  for await (const event of decoding) events.push(event);
  return { events, warnings: decoding.warnings };
}

const padded = (option: Buffer) => [pad(2), option, pad(-(4 + option.length) & 7)];
const carrying = (option: Buffer, header = hopByHop) => ipv6({}, header(...padded(option)), udp());
const USER = { src: 'fd00:1::1', dst: 'fd00:9::2', protocol: 17, srcPort: 40000, dstPort: 7000, length: 148 };
const MARKED = ipv6({}, dexHeader(), udp());
const OTHERS = [
  carrying(trace({ filled: [0x3e000006, 0x3f000005] })),
  carrying(ioam(1, hexBytes('007b 0c05 80000000 3f000005'))),
  carrying(ioam(2, hexBytes('007b 0000 ffffffffffffff01 0000000000000002'))),
  carrying(ioam(3, hexBytes('007b b000 8000000000000001 00000002 00000003'), 0x11), destination),
];
const BATCH = batchOf([{}, { kind: 'drop' }, { sequence: 9 }]);
const RECORDING = Buffer.concat(messagesOf(BATCH));

/** UDP from 10.1.0.1:40000 to 10.5.0.2:7000. Nothing here reads the checksums. */
function ipv4({ options = '', fragmentWord = 0x4000, protocol = 17 } = {}) {
  const rest = Buffer.concat([
    hexBytes(`0a010001 0a050002 ${options} 9c40 1b58 006c 0000`),
    Buffer.alloc(100),
  ]);
  const start = [
    Buffer.from([0x45 + options.length / 8, 0]),
    u16(12 + rest.length),
    u16(1),
    u16(fragmentWord),
  ];
  return Buffer.concat([...start, Buffer.from([63, protocol, 0, 0]), rest]);
}
const tunnelled = (packet: Buffer, ...between) => ipv6({}, dexHeader(), ...between, raw(4, packet));
const FILES = [pcap([MARKED, tunnelled(ipv4()), ...OTHERS]), pcapng([MARKED, ...OTHERS]), RECORDING];

test('a marked packet becomes an event', async () => {
  expect(await decoded(pcap([ipv6({}, udp()), MARKED]))).toEqual({
    events: [
      {
        kind: 'dex',
        frame: 2,
        time: '2026-01-05T10:00:00.123456789Z',
        optionType: '0x11',
        namespace: 123,
        traceType: '0xf00000',
        flowId: 0x11223344,
        sequence: 7,
        segments: 1,
        packet: USER,
        data: {},
      },
    ],
    warnings: [],
  });
});

test.each([
  ['a sequence number alone', carrying(dex({ extFlags: 0x40, words: [9] })), { sequence: 9 }],
  ['an unknown flag', carrying(dex({ extFlags: 0xc1, words: [1, 2, 3] })), { flowId: 1, sequence: 2 }],
  ['type 0x31', carrying(dex({ type: 0x31 })), { optionType: '0x31', packet: USER }],
  ['a tunnel', ipv6({ dst: 'fd00:4::1' }, dexHeader(), inner(ipv6({}, udp()))), { packet: USER }],
  ['a tunnel around it', ipv6({ dst: 'fd00:4::1' }, inner(MARKED)), { packet: USER }],
  [
    'another option',
    ipv6({}, hopByHop(routerAlert, pad(2), dex(), pad(4)), udp()),
    { packet: { length: 156 } },
  ],
])('DEX with %s', async (_, packet, expected) => {
  expect(await decoded(pcap([packet]))).toMatchObject({ events: [expected], warnings: [] });
});

test('a later fragment has no ports, and a packet that an error quotes is no event', async () => {
  const packets = [ipv6({}, dexHeader(), fragment(8, false), udp()), ipv6({}, icmp(2, MARKED))];
  expect((await decoded(pcap(packets))).events.map(({ packet }) => packet)).toEqual([
    { src: USER.src, dst: USER.dst, protocol: 17, length: 156 },
  ]);
});

describe('IPv4 in the tunnel', () => {
  const BARE = { src: '10.1.0.1', dst: '10.5.0.2', protocol: 17, length: 128 };
  const WHOLE = { ...BARE, srcPort: 40000, dstPort: 7000 };
  const OUTER = { src: USER.src, dst: USER.dst, protocol: 4, length: 168 };
  const packetsIn = async (file: Buffer, options = {}) => {
    const { events, warnings } = await decoded(file, options);
    return [events.map(({ packet }) => packet), warnings];
  };

  test.each([
    ['a datagram', tunnelled(ipv4()), WHOLE],
    ['options', tunnelled(ipv4({ options: '94040000' })), { ...WHOLE, length: 132 }],
    ['a first fragment', tunnelled(ipv4({ fragmentWord: 0x2000 })), WHOLE],
    ['a later fragment', tunnelled(ipv4({ fragmentWord: 185 })), BARE],
    ['ICMP', tunnelled(ipv4({ protocol: 1 })), { ...BARE, protocol: 1 }],
    ['a capture that ends before the ports', tunnelled(ipv4()).subarray(0, 64 + 22), BARE],
    ['another version', tunnelled(ipv4().fill(0x55, 0, 1)), OUTER],
    ['too short a header', tunnelled(ipv4().fill(0x44, 0, 1)), OUTER],
    ['a wrong length', tunnelled(ipv4().fill(1, 2, 4)), OUTER],
    ["somebody else's header before it", tunnelled(ipv4(), destination(pad(6))), { ...OUTER, length: 176 }],
  ])('with %s', async (_, frame, expected) => {
    expect(await packetsIn(pcap([frame]))).toEqual([[expected], []]);
  });

  test('whose header the capture cuts short goes by the tunnel, with a warning', async () => {
    expect(await packetsIn(pcap([tunnelled(ipv4()).subarray(0, 80)]))).toEqual([
      [OUTER],
      [expect.stringMatching(/1 incomplete IPv4 header.*larger snapshot length/)],
    ]);
  });

  test('matches only the filters of IPv4, in a capture and in a recording', async () => {
    const recording = Buffer.concat(messagesOf(batchOf([USER, WHOLE])));
    for (const file of [pcap([MARKED, tunnelled(ipv4())]), recording]) {
      for (const [address, expected] of [
        ['::/0', USER],
        ['0.0.0.0/0', WHOLE],
        ['10.5.0.2', WHOLE],
      ])
        expect(await packetsIn(file, { filter: { address } })).toEqual([[expected], []]);
    }
    expect(ioamctl('decode - --src 10.0.0.0/8', { input: recording }).stdout).toContain(
      'udp 10.1.0.1:40000 > 10.5.0.2:7000 length 128',
    );
  });
});

test('both traces, proof of transit and edge-to-edge', async () => {
  const hops = [
    { hopLimit: 63, nodeId: 5 },
    { hopLimit: 62, nodeId: 6 },
  ];
  expect((await decoded(pcap(OTHERS))).events).toMatchObject([
    { kind: 'trace', trace: { type: 'pre-allocated', overflow: false }, hops },
    { kind: 'trace', trace: { type: 'incremental', overflow: true }, hops: [hops[0]] },
    { kind: 'pot', pot: { type: 0, packetId: 0xffffffffffffff01n, cumulative: 2n } },
    { kind: 'e2e', e2e: { sequenceWide: 0x8000000000000001n, timestampSeconds: 2, timestampFraction: 3 } },
  ]);
  const packet = 'ns 123 udp [fd00:1::1]:40000 > [fd00:9::2]:7000 length 148';
  expect(ioamctl('decode -', { input: pcap(OTHERS.slice(1)) }).stdout.split('\n')).toEqual([
    `10:00:00.123456789 trace   ${packet} trace-type 0x800000 incremental overflow`,
    '    hop 1: hlim 63 node 5',
    `10:00:00.123456789 pot     ${packet} type 0 packet-id 0xffffffffffffff01 cumulative 0x2`,
    `10:00:00.123456789 e2e     ${packet} seq-wide 0x8000000000000001 sec 2 frac 3`,
    '',
  ]);
});

test('VLAN tags are passed over', async () => {
  const frames = ['8100 0005', '88a8 0005 8100 0006'].map((tags) => ethernet(MARKED, tags));
  expect((await decoded(pcap(frames, ETHERNET))).events).toMatchObject([{ packet: USER }, { packet: USER }]);
});

test("pcapng's time resolution and offset, unknown blocks and packets without a time", async () => {
  const file = [pcapng([MARKED]), block(0xbad, u32(1)), block(3, u32(MARKED.length), MARKED)];
  expect((await decoded(file)).events.map(({ time }) => time)).toEqual([
    '2026-01-05T10:00:01.250000000Z',
    undefined,
  ]);
});

test('whatever is skipped is counted', async () => {
  const packets = [carrying(dex({ words: [1] })), carrying(ioam(9, u32(0))), MARKED.subarray(0, 50), MARKED];
  expect(await decoded(pcap(packets))).toMatchObject({
    events: [{ frame: 4 }],
    warnings: [/1 incomplete/, /1 malformed/, /1 .* unknown/].map((text) => expect.stringMatching(text)),
  });
  expect((await decoded(pcap([MARKED], 105))).warnings).toEqual([expect.stringContaining('link type 105')]);
  expect((await decoded(pcap([ipv6({}, udp())]))).warnings).toEqual(['no IOAM in 1 packet(s)']);
});

test('a recording gives back its events, through the filters', async () => {
  expect(await decoded(RECORDING)).toEqual({ events: [...BATCH], warnings: [] });
  expect((await decoded(RECORDING, { filter: { kind: 'drop', port: 7000 } })).events).toEqual([BATCH.at(1)]);
  expect((await decoded(RECORDING, { enterpriseNumber: 9 })).warnings).toEqual([
    expect.stringContaining('--enterprise-number'),
  ]);
});

test("the paper's format has no packet to match a filter", async () => {
  const input = Buffer.concat(messagesOf(batchOf([{ traceType: 0x800000 }]), { format: new UliegeFormat() }));
  expect(ioamctl('decode -', { input }).stdout).toBe(
    '- dex     ns 123 flow 287454020 seq 7 hlim 62 node 2\n',
  );
  expect((await decoded(input, { filter: { port: 7000 } })).events).toEqual([]);
});

test('a file gives the same in any pieces, compressed or not', async () => {
  for (const file of FILES) {
    for (const bytes of [file, gzipSync(file)])
      expect(await decoded([...bytes].map((byte) => Buffer.of(byte)))).toEqual(await decoded(file));
  }
});

test('a file that is cut short gives what it holds, and a warning', async () => {
  const whole = pcap(Array.from({ length: 3000 }, (_, n) => carrying(dex({ words: [n * 7919, n] }))));
  const warnings = [expect.stringContaining('cut short')];
  for (const [bytes, least] of [
    [whole.subarray(0, -1), 2999],
    [gzipSync(whole).subarray(0, -1), 3000],
    [gzipSync(whole).subarray(0, -200), 2900],
  ] as const) {
    const result = await decoded(bytes);
    expect(result.events.length).toBeGreaterThanOrEqual(least);
    expect(result).toMatchObject({ events: result.events.map((_, sequence) => ({ sequence })), warnings });
  }
});

test('a record that claims gigabytes ends the reading', async () => {
  expect(await decoded([pcap([MARKED]), Buffer.alloc(16, 0xff)])).toMatchObject({
    events: [{ frame: 1 }],
    warnings: [expect.stringContaining('damaged after 212 bytes')],
  });
});

test('no damage makes it throw anything but a refusal', () => {
  const files = fc.constantFrom(...FILES, ...FILES.map((file) => gzipSync(file)));
  const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1 });
  return fc.assert(
    fc.asyncProperty(files, changes, async (file, bytes) => {
      const damaged = Buffer.from(file);
      for (const [at, value] of bytes) damaged[at % file.length] = value;
      const result = await decoded(damaged).catch((error) => error);
      expect(result instanceof IoamError ? result.code : result).toEqual(
        result instanceof IoamError
          ? 'INVALID_ARGUMENT'
          : { events: expect.any(Array), warnings: expect.any(Array) },
      );
    }),
    { seed: 9326, numRuns: 1500 },
  );
});

test.each([
  ['decode no-such.pcap', '', 'cannot read "no-such.pcap" (ENOENT)'],
  ['decode /', '', 'EISDIR'],
  ['decode -', '', 'is empty'],
  ['decode -', 'a line of plain text\n', 'is in no format'],
  ['decode - --kind dez', '', 'kind must be one of'],
])('%s with %j is refused in one line', (line, input, cause) => {
  const { status, stdout, stderr } = ioamctl(line, { input });
  expect([status, stdout, stderr.split('\n')]).toEqual([2, '', [expect.stringContaining(cause), '']]);
});
