import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { DEFAULT_ENTERPRISE_NUMBER, IOAM, ULIEGE, ULIEGE_ENTERPRISE_NUMBER } from '../../src/ipfix/elements';
import { StandardFormat } from '../../src/ipfix/export/standard-format';
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { scratchDirectory } from '../support/cleanup';
import { ipfixDump, sequencesIn } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { batchOf, messagesOf, type RecordDescription } from '../support/records';
import { LOOPING, listOf } from '../support/suspension-lists';

/** Namespace 123, trace type 0x800000, room for three nodes; node 5 wrote first, then node 6. */
const TRACE = '007b080180000000' + '00000000' + '3e000006' + '3f000005';
const EVERY_FIELD = {
  traceType: 0xfef002,
  transitDelay: 1500,
  namespaceData: 0x1234,
  queueDepth: 9,
  nodeIdWide: 0x01020304050607n,
  ingressIdWide: 100_021,
  egressIdWide: 100_022,
  namespaceDataWide: 0xfedcba9876543211n,
  snapshot: { schemaId: 21, data: 'aabbccdd' },
};
const STATISTICS = {
  observationDomain: 2,
  nodeId: 2,
  emitted: 2 ** 40,
  lost: 1,
  rateLimited: 2,
  sent: 30,
  notSent: 4,
};
const ONE_OF_EACH: RecordDescription[] = [
  {},
  { srcPort: null, protocol: 58, flowId: null, sequence: null, segments: 30, length: 70_000 },
  EVERY_FIELD,
  { ...EVERY_FIELD, snapshot: { schemaId: 1, data: '5a'.repeat(1020) } },
  { kind: 'drop' },
  { kind: 'trace', role: 'decap', traceType: 0x800000, flowId: null, sequence: null, trace: TRACE },
];

const exported = (descriptions: RecordDescription[], options = {}) =>
  Buffer.concat(messagesOf(batchOf(descriptions), options));

function tshark(bytes: Buffer, ...args: string[]): string {
  const file = join(scratchDirectory(), 'events.ipfix');
  writeFileSync(file, bytes);
  return execFileSync('tshark', ['-r', file, ...args], {
    encoding: 'utf8',
    stdio: 'pipe',
    env: { ...process.env, TZ: 'UTC' },
  });
}

describe('ipfixDump', () => {
  test('names and reads every field from the type records alone', () => {
    const { events, statistics, warnings } = ipfixDump(exported(ONE_OF_EACH, { statistics: STATISTICS }));
    expect(warnings).toBe('');
    expect(events[0]).toEqual({
      sourceIPv6Address: 'fd00:0001::0001',
      destinationIPv6Address: 'fd00:0005::0002',
      // ipfixDump 2.4 prints no fraction here; tshark checks it.
      observationTimeNanoseconds: expect.stringContaining('2026-01-05 10:00:00.'),
      flowStartMilliseconds: '2026-01-05 10:00:00.123',
      flowEndMilliseconds: '2026-01-05 10:00:00.123',
      octetDeltaCount: '172',
      packetDeltaCount: '1',
      protocolIdentifier: '17',
      ioamEventKind: '0',
      ioamNodeRole: '1',
      ioamTraceType: String(0xf00000),
      ipTTL: '62',
      ioamNodeId: '2',
      ioamIngressId: '21',
      ingressInterface: '0',
      egressInterface: '0',
      ioamEgressId: '22',
      ioamTimestampSeconds: '1767607200',
      ioamTimestampFraction: '123456',
      ioamNamespaceId: '123',
      sourceTransportPort: '40000',
      destinationTransportPort: '7000',
      ioamFlowId: '287454020',
      ioamSequenceNumber: '7',
    });
    expect(events[1]).toMatchObject({ packetDeltaCount: '30', octetDeltaCount: '70000' });
    expect(Object.keys(events[1]).filter((name) => /Port|FlowId|Sequence/.test(name))).toEqual([]);
    expect(events[2]).toMatchObject({
      ioamTransitDelay: '1500',
      ioamNamespaceData: String(0x1234),
      ioamQueueDepth: '9',
      ioamNodeIdWide: String(EVERY_FIELD.nodeIdWide),
      ioamIngressIdWide: '100021',
      ioamEgressIdWide: '100022',
      ioamNamespaceDataWide: String(EVERY_FIELD.namespaceDataWide),
      ioamSchemaId: '21',
      ioamSnapshotData: '0xaabbccdd',
    });
    expect(events[3].ioamSnapshotData).toBe(`0x${'5a'.repeat(1020)}`);
    expect(events[4]).toMatchObject({
      ioamEventKind: '1',
      forwardingStatus: '128',
      ioamDropReason: 'NETFILTER_DROP',
    });
    expect(events[5]).toMatchObject({
      ioamEventKind: '2',
      ioamNodeRole: '2',
      ioamPreallocatedTraceData: `0x${TRACE}`,
    });
    expect(statistics).toEqual([
      {
        observationDomainId: '2',
        ioamNodeId: '2',
        ioamEmittedTotalCount: String(2 ** 40),
        ioamLostTotalCount: '1',
        ioamRateLimitedTotalCount: '2',
        ignoredPacketTotalCount: '3',
        exportedFlowRecordTotalCount: '30',
        notSentFlowTotalCount: '4',
      },
    ]);
  });

  test('sees the IDs whatever the trace type, and all ones for other fields that it does not ask for', () => {
    const [event] = ipfixDump(exported([{ ...EVERY_FIELD, traceType: 0x020000, egressId: null }])).events;
    expect(event).toMatchObject({
      ioamQueueDepth: '9',
      ioamNodeId: '2',
      ipTTL: '62',
      ioamEgressId: '65535',
      ioamTransitDelay: String(2 ** 32 - 1),
      ioamNodeIdWide: String(2n ** 56n - 1n),
    });
  });

  test('follows another enterprise number and timestamp format', () => {
    const bytes = exported([{ timestamp: 'ptp' }], { format: new StandardFormat(0x12345678) });
    expect(bytes.includes(Buffer.from('8003000212345678', 'hex'))).toBe(true);
    expect(ipfixDump(bytes).events[0]).toMatchObject({
      ioamTimestampSeconds: '1767607237',
      ioamTimestampFraction: '123456789',
    });
  });

  test('gets any mix of records in order, in messages that fit, and would notice a gap', () => {
    const mixes = fc.array(fc.tuple(fc.constantFrom(0, 2, 4), fc.integer({ min: 1, max: 300 })), {
      minLength: 1,
      maxLength: 12,
    });
    fc.assert(
      fc.property(mixes, fc.constantFrom(528, 1232, 1452, 65_535), (runs, messageLength) => {
        const events = runs.flatMap(([shape, count]) => range(count).map(() => ONE_OF_EACH[shape]));
        const messages = messagesOf(batchOf(events.map((event, sequence) => ({ ...event, sequence }))), {
          messageLength,
        });
        expect(Math.max(...messages.map(({ length }) => length))).toBeLessThanOrEqual(messageLength);
        expect(sequencesIn(Buffer.concat(messages))).toEqual(range(events.length));
      }),
      { seed: 7011, numRuns: 12 },
    );
    const messages = messagesOf(batchOf(range(100).map(() => ({}))));
    expect(messages.at(-2)?.length).toBe(16 + 4 + 13 * 106);
    messages.splice(-2, 1);
    expect(ipfixDump(Buffer.concat(messages)).warnings).toMatch(/sequence/);
  });

  test('gets a record larger than the message size, alone', () => {
    const messages = messagesOf(
      batchOf([{ sequence: 0 }, { ...ONE_OF_EACH[3], sequence: 1 }, { sequence: 2 }]),
      { messageLength: 528 },
    );
    expect(messages.map(({ length }) => length).filter((length) => length > 528)).toEqual([
      16 + 4 + 106 + 35 + 6 + 1020,
    ]);
    expect(sequencesIn(Buffer.concat(messages))).toEqual([0, 1, 2]);
  });
});

test('tshark reads the exact nanosecond and the packet, and finds nothing to warn of', () => {
  const times = [0, 1, 123_456_789, 999_999_999];
  const events = [...ONE_OF_EACH, ...times.map((nanoseconds) => ({ nanoseconds }))];
  const text = tshark(
    exported(events, { statistics: { ...STATISTICS, suspensions: listOf(LOOPING) } }),
    '-V',
  );
  const values = (label: string) =>
    [...text.matchAll(new RegExp(`^ +${label}: (.*)$`, 'gm'))].map(([, value]) => value);
  expect(text).not.toMatch(/Expert Info|Malformed|no template/i);
  expect(values('Observation Time Nanoseconds').slice(-4)).toEqual(
    times.map((time) => `Jan  5, 2026 10:00:00.${String(time).padStart(9, '0')} UTC`),
  );
  expect(values('SrcAddr')).toEqual(events.map(() => 'fd00:1::1'));
  expect(values('DstPort')[0]).toMatch(/^7000\b/);
  expect(values('Octets').slice(0, 2)).toEqual(['172', '70000']);
  expect(values('Packets').slice(0, 2)).toEqual(['1', '30']);
});

test("IPv4 goes in IANA's elements for it, and is otherwise exported as IPv6 is", () => {
  const events = ONE_OF_EACH.flatMap((event) => [event, { ...event, src: '10.1.0.1', dst: '10.5.0.2' }]);
  const suspensions = listOf(LOOPING, { ...LOOPING, destination: '10.5.0.9' });
  const bytes = exported(events, { statistics: { ...STATISTICS, suspensions } });
  const { records, warnings } = ipfixDump(bytes);
  const counterparts = (ipv4: object) =>
    records
      .filter((record) => record.destinationIPv6Address && 'sourceIPv4Address' in ipv4 === 'ipTTL' in record)
      .map(({ sourceIPv6Address, destinationIPv6Address, ...rest }) => ({ ...rest, ...ipv4 }));
  expect([warnings, records.filter((record) => 'destinationIPv4Address' in record)]).toEqual([
    '',
    [
      ...counterparts({ destinationIPv4Address: '10.5.0.9' }),
      ...counterparts({ sourceIPv4Address: '10.1.0.1', destinationIPv4Address: '10.5.0.2' }),
    ],
  ]);
  const text = tshark(bytes, '-V');
  expect(text).not.toMatch(/Expert Info|Malformed|no template/i);
  expect(text.match(/SrcAddr: 10\.1\.0\.1$/gm)).toHaveLength(ONE_OF_EACH.length);
  expect(exported([events[1]]).length).toBe(exported([events[0]]).length - 24);

  const inPaper = (event: RecordDescription) => exported([event], { format: new UliegeFormat(), now: 0 });
  expect(inPaper(events[1])).toEqual(inPaper(events[0]));
});

describe("the paper's format", () => {
  const paper = (descriptions: RecordDescription[]) =>
    messagesOf(batchOf(descriptions), {
      format: new UliegeFormat(),
      observationDomain: 1,
      now: 1_700_000_000_000,
    });
  const dataOf = (message: Buffer) => message.subarray(16 + message.readUInt16BE(18)).toString('hex');
  const unspaced = (hex: string) => hex.replace(/\s/g, '');

  test('is byte for byte the layout of its exporter, with POSIX time in any namespace', () => {
    const event = {
      seconds: 1_700_000_000,
      nanoseconds: 5e8,
      timestamp: 'ntp',
      hopLimit: 63,
      nodeId: 1,
      ingressId: 10,
      egressId: 20,
    } as const;
    const expected = (sequence: string) =>
      unspaced(`000a 007e 6553f100 ${sequence} 00000001
        0002 0050 0125 0009
        8000 0002 0000288f  8001 0001 0000288f  8002 0003 0000288f  8003 0002 0000288f  8004 0002 0000288f
        8005 0004 0000288f  8006 0004 0000288f  800f 0004 0000288f  8010 0004 0000288f
        0125 001e  007b 3f 010000 000a 0014 6553f100 0007a120 11223344 00000007`);
    expect(paper([event, event]).map((message) => message.toString('hex'))).toEqual([
      expected('00000000'),
      expected('00000001'),
    ]);
  });

  test('has wide fields, a template for each layout, a record for each hop, and no drops', () => {
    const messages = paper([
      { ...EVERY_FIELD, traceType: 0x0ef002 },
      { traceType: 0x800002, nodeId: null },
      ONE_OF_EACH[4],
      ONE_OF_EACH[5],
    ]);
    expect(messages.map(dataOf)).toEqual(
      [
        '0125 0036 007b 3e 00001234 00000009 07060504030201 000186b5 000186b6 fedcba9876543211 150000 04aabbccdd 11223344 00000007',
        '0126 0012 007b 3e ffffff 11223344 00000007',
        '0127 0010 007b 3f 050000 007b 3e 060000',
      ].map(unspaced),
    );
  });

  test('decodes in ipfixDump and tshark without a warning', () => {
    const bytes = Buffer.concat(paper([...ONE_OF_EACH, ...ONE_OF_EACH]));
    expect(ipfixDump(bytes)).toMatchObject({ warnings: '', records: { length: 12 } });
    expect(tshark(bytes, '-V')).not.toMatch(/Expert Info|Malformed|no template/i);
  });
});

test.each([
  ['ioamctl.xml', DEFAULT_ENTERPRISE_NUMBER, IOAM],
  ['uliege.xml', ULIEGE_ENTERPRISE_NUMBER, ULIEGE],
])('%s for ipfixcol2 defines what is sent', (name, enterpriseNumber, elements) => {
  const xml = readFileSync(join(__dirname, '../../share/ipfixcol2', name), 'utf8');
  const defined = [...xml.matchAll(/<element>.*<\/element>/g)].map(([line]) => line.match(/(?<=>)\w+/g));
  expect(xml).toContain(`<pen>${enterpriseNumber}</pen>`);
  expect(defined).toEqual(
    Object.entries(elements).map(([key, { id, type, semantics }]) => [String(id), key, type, semantics]),
  );
});
