import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { Decoder, MAX_SESSION_TEMPLATES, MAX_SESSIONS } from '../../src/ipfix/decode/decoder';
import { readEvent } from '../../src/ipfix/decode/events';
import { replayFiles } from '../../src/ipfix/decode/file';
import { Framer } from '../../src/ipfix/decode/framer';
import { StandardFormat } from '../../src/ipfix/export/standard-format';
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { Domain, Exporter, trip } from '../collector/domain';
import { scratchDirectory } from '../support/cleanup';
import { batchOf, messagesOf } from '../support/records';

const hex = (text: string) => Buffer.from(text.replace(/\s/g, ''), 'hex');

function message(...sets: [number, string][]): Buffer {
  const bytes = Buffer.concat([
    hex('000a 0000 00000000 00000000 00000001'),
    ...sets.map(([id, body]) => {
      const set = Buffer.concat([Buffer.alloc(4), hex(body)]);
      set.writeUInt32BE(id * 65_536 + set.length);
      return set;
    }),
  ]);
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
}

function reader(enterpriseNumber?: number) {
  const events = [];
  const decoder = new Decoder({ event: (record) => events.push(readEvent(record)) > 0 }, enterpriseNumber);
  const read = (messages: Buffer[], port = 1) => {
    for (const bytes of messages) decoder.datagram(bytes, '::1', port);
    return events.splice(0);
  };
  return { decoder, events, read, counts: decoder.counts };
}

const RICH = {
  traceType: 0xfef002,
  transitDelay: 5,
  queueDepth: 6,
  namespaceData: 7,
  nodeIdWide: 0x01020304050607n,
  ingressIdWide: 8,
  egressIdWide: 9,
  namespaceDataWide: 0xfedcba9876543210n,
  snapshot: { schemaId: 0x010203, data: 'ab'.repeat(300) },
};

const VARIETY = batchOf([
  {},
  RICH,
  { traceType: 0xfef002, nodeId: null, ingressId: null, nanoseconds: 999_999_999 },
  { flowId: null, sequence: null, srcPort: null, protocol: 58, traceType: 0x400000, nanoseconds: 0 },
  { kind: 'drop', role: 'encap', reason: 'QDISC_DROP', segments: 44, timestamp: 'ntp' },
  { kind: 'trace', role: 'decap', trace: '007b0800800000003e0000023f000001' },
]);

/** A template with only the paper's namespace element. */
const tiny = (id: number) => `${id.toString(16).padStart(4, '0')} 0001 8000 0002 0000288f`;

describe('formats', () => {
  test('IPv4 comes back in every shape, between IPv6 that has one address like it', () => {
    const shapes = [
      {},
      RICH,
      { kind: 'drop', reason: 'IP_RPFILTER' },
      { srcPort: null, protocol: 1 },
    ] as const;
    const batch = batchOf(
      shapes.flatMap((shape) => [
        { ...shape, src: '10.1.0.1', dst: '255.0.0.255' },
        { ...shape, src: '10.1.0.1' },
        { ...shape, src: '0.0.0.0', dst: '10.5.0.2', share: [1, 10, 0] },
      ]),
    );
    expect(reader().read(messagesOf(batch))).toStrictEqual([...batch]);
  });

  test('ours gives back the events that the node emitted', () => {
    const { read, counts } = reader();
    expect(read(messagesOf(VARIETY))).toStrictEqual([...VARIETY]);
    expect(counts).toMatchObject({ events: 6, malformed: 0, foreignRecords: 0, sequenceGaps: 0 });
  });

  test('another enterprise number is foreign until it is configured', () => {
    const messages = messagesOf(VARIETY, { format: new StandardFormat(99) });
    const { read, counts } = reader();
    expect([read(messages), counts.foreignRecords]).toEqual([[], 6]);
    expect(reader(99).read(messages)).toHaveLength(6);
  });

  test("the paper's, as its exporter lays it out", () => {
    const fields = [
      '00 0002',
      '01 0001',
      '02 0003',
      '03 0002',
      '04 0002',
      '05 0004',
      '06 0004',
      '0f 0004',
      '10 0004',
    ];
    const bytes = message(
      [2, `0125 0009 ${fields.map((field) => `80${field} 0000288f`).join('')}`],
      [293, '007b 3f 010000 000a 0014 6553f100 0007a120 11223344 00000007'],
    );
    expect(reader().read([bytes])).toStrictEqual([
      {
        kind: 'dex',
        time: '2023-11-14T22:13:20.500000000Z',
        namespace: 123,
        traceType: '0xf00000',
        flowId: 0x11223344,
        sequence: 7,
        segments: 1,
        data: {
          hopLimit: 63,
          nodeId: 1,
          ingressId: 10,
          egressId: 20,
          timestampSeconds: 1.7e9,
          timestampFraction: 500_000,
        },
      },
    ]);
  });

  test('its little-endian IDs, and its little-endian long length', () => {
    const [bytes] = messagesOf(batchOf([RICH]), { format: new UliegeFormat() });
    const swapped = hex(bytes.toString('hex').replace('ff012c', 'ff2c01'));
    const { nodeIdWide, namespaceDataWide, snapshot } = RICH;
    expect(swapped).not.toEqual(bytes);
    expect(reader().read([bytes, swapped])).toMatchObject(
      Array(2).fill({ data: { nodeIdWide, namespaceDataWide, snapshot } }),
    );
  });

  test('a drop reason that is not a plain name is not passed on', () => {
    expect(reader().read(messagesOf(batchOf([{ kind: 'drop', reason: '\x1b[2J"<b>' }])))[0].reason).toBe(
      'UNKNOWN',
    );
  });
});

describe('malformed input is counted and skipped', () => {
  const good = message([2, tiny(256)], [256, '007b']);
  test.each<[string, Buffer]>([
    ['nothing', Buffer.alloc(0)],
    ['NetFlow 9', Buffer.concat([hex('0009'), good.subarray(2)])],
    ['a cut message', good.subarray(0, -1)],
    ['a set of length 0', hex('000a 0014 00000000 00000000 00000001 0100 0000')],
    ['a reserved set', message([4, '0000'])],
    ['a cut template', message([2, '0100 0002 0001 0004'])],
    ['a template of no length', message([2, '0100 0001 0001 0000'])],
    ['a template ID below 256', message([2, tiny(255)])],
    ['a field longer than its set', message([2, '0100 0001 0001 ffff'], [256, '09 00'])],
    ['half a record', message([2, tiny(256)], [256, '7b'])],
  ])('%s', (_, bytes) => {
    const { read, counts } = reader();
    expect(read([bytes, good])).toHaveLength(1);
    expect(counts.malformed).toBe(1);
  });

  test('damaged messages never throw, all the way to the statistics', () => {
    const samples = [
      ...messagesOf(VARIETY),
      ...messagesOf(VARIETY, { format: new UliegeFormat() }),
      ...new Exporter(2).counts(),
    ];
    const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 255))), {
      maxLength: 6,
    });
    const domain = new Domain();
    const { read, counts } = reader();
    fc.assert(
      fc.property(fc.constantFrom(...samples), damage, (sample, changes) => {
        const bytes = Buffer.from(sample);
        for (const [at, value] of changes) bytes[at % bytes.length] = value;
        read([bytes]);
        new Framer().push(bytes);
        domain.deliver(2, [bytes]).wait(changes.length % 2);
      }),
      { seed: 7011, numRuns: 5000 },
    );
    expect(Math.min(counts.malformed, counts.events)).toBeGreaterThan(100);
    expect(
      [domain.wait().flows(), domain.journeys(), domain.topology().nodes].map(({ length }) => length),
    ).not.toContain(0);
  });
});

describe('sessions', () => {
  test('templates are not carried from one session to another', () => {
    const { read, counts } = reader();
    read([message([2, tiny(256)])]);
    expect([read([message([256, '007b'])], 2), counts.withoutTemplate]).toEqual([[], 1]);
  });

  test.each(['0100 0000', '0002 0000'])(
    'the withdrawal %s counts on a stream, and not over UDP',
    (withdrawal) => {
      const messages = [message([2, tiny(256)]), message([2, withdrawal], [256, '007b'])];
      const { read, decoder, counts } = reader();
      expect(read(messages)).toHaveLength(1);
      messages.forEach(decoder.stream('::1').decode);
      expect(counts).toMatchObject({ events: 1, withoutTemplate: 1 });
    },
  );

  test('a session has a limit on templates', () => {
    const { read, counts } = reader();
    read([message([2, Array.from({ length: MAX_SESSION_TEMPLATES + 2 }, (_, n) => tiny(256 + n)).join('')])]);
    expect(counts.templatesRefused).toBe(2);
  });

  test("the paper's new session for every message does not push out an agent's", () => {
    const { read, counts } = reader();
    const agent = new Exporter(1);
    read(agent.events(trip(0)), 0);
    for (let port = 1; port <= MAX_SESSIONS + 10; port++) read([message([2, tiny(293)])], port);
    expect(read(agent.events(trip(1)), 0)).toHaveLength(4);
    expect(counts.sessionsEvicted).toBe(10);
  });
});

test('a stream gives the same messages however it is cut', () => {
  const messages = messagesOf(VARIETY, { messageLength: 200 });
  const bytes = Buffer.concat(messages);
  fc.assert(
    fc.property(fc.array(fc.nat(bytes.length)), (cuts) => {
      const edges = [0, ...cuts.sort((a, b) => a - b), bytes.length];
      const framer = new Framer();
      const framed = edges.slice(1).flatMap((edge, index) => framer.push(bytes.subarray(edges[index], edge)));
      expect(framed.map((one) => one.toString('hex'))).toEqual(messages.map((one) => one.toString('hex')));
      expect(framer.clean).toBe(true);
    }),
    { seed: 7011, numRuns: 50 },
  );
});

describe('a recording', () => {
  async function recorded(bytes: Buffer | string) {
    const path = join(scratchDirectory(), 'events.ipfix');
    writeFileSync(path, bytes);
    const events = [];
    const decoder = new Decoder({ event: (record) => events.push(readEvent(record)) > 0 });
    await replayFiles([path], decoder, () => undefined);
    return { events, malformed: decoder.counts.malformed };
  }

  test('yields its events up to where it was cut', async () => {
    const whole = Buffer.concat(messagesOf(VARIETY));
    expect(await recorded(Buffer.concat([whole, whole.subarray(0, 30)]))).toEqual({
      events: [...VARIETY],
      malformed: 1,
    });
  });

  test('may be gzip under any name, whose damaged end is counted', async () => {
    const packed = gzipSync(Buffer.concat(messagesOf(VARIETY)));
    expect(await recorded(packed)).toEqual({ events: [...VARIETY], malformed: 0 });
    expect(await recorded(packed.subarray(0, -1))).toEqual({ events: [...VARIETY], malformed: 1 });
    await expect(recorded(packed.subarray(0, 20))).rejects.toThrow(/damaged from the start/);
  });

  test('of the first release is read whole', async () => {
    const stored = readFileSync(join(__dirname, 'recording-1.ipfix'));
    expect(await recorded(stored)).toEqual({ events: [...VARIETY], malformed: 0 });
  });

  test('may be empty, but not something else', async () => {
    expect(await recorded('')).toEqual({ events: [], malformed: 0 });
    await expect(recorded('hello, world')).rejects.toThrow(/is not an IPFIX file/);
  });
});
