import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, renameSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { decode } from '../../src';
import { DEFAULT_SETTINGS } from '../../src/agent/settings';
import { Framer } from '../../src/ipfix/decode/framer';
import { parseEndpoint } from '../../src/ipfix/endpoint';
import { Exporter, type ExportSettings } from '../../src/ipfix/export/exporter';
import { checkRecordFile } from '../../src/ipfix/export/file-target';
import { Pacer } from '../../src/ipfix/export/pacer';
import { loadTls } from '../../src/ipfix/tls';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { closedSink, ipfixDump, makeCertificate, sequencesIn, startSink } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { batchOf } from '../support/records';
import { LOOPING, listOf, SILENT } from '../support/suspension-lists';
import { eventually } from '../support/wait';

const numbered = (count: number, first = 0) => batchOf(range(count, first).map((sequence) => ({ sequence })));

function startExporter(urls: string[], settings: Partial<ExportSettings> = {}) {
  const ledger = { exported: 0, dropped: 0 };
  const addresses: unknown[] = [];
  const exporter = new Exporter({
    settle(exported, dropped) {
      ledger.exported += exported;
      ledger.dropped += dropped;
    },
    onAddresses: async (peers) => void addresses.push(peers),
    onState() {},
  });
  const configure = (list: string[], more: Partial<ExportSettings> = {}) => {
    const collectors = list.map((url) => parseEndpoint(url, 'connect'));
    exporter.configure({ ...DEFAULT_SETTINGS, reconnectInterval: 0.05, collectors, ...settings, ...more }, 2);
  };
  const states = (...wanted: string[]) =>
    eventually(() => expect(exporter.destinations.map(({ state }) => state)).toEqual(wanted));
  configure(urls);
  afterTest(() => exporter.close());
  return { exporter, ledger, addresses, configure, states };
}

test('every destination gets every event in order, and each counts as exported once', async () => {
  const tls = makeCertificate();
  const sinks = [await startSink('udp'), await startSink('tcp'), await startSink('tls', { tls })];
  const record = join(scratchDirectory(), 'events.ipfix');
  const { exporter, ledger, addresses } = startExporter(
    sinks.map(({ url }) => url),
    { tls: loadTls(tls), record },
  );
  exporter.push(numbered(800));
  exporter.report({ nodeId: 2, emitted: 800, lost: 5, rateLimited: 6 });
  await exporter.close();

  expect(ledger).toEqual({ exported: 800, dropped: 0 });
  expect(addresses.at(-1)).toEqual(sinks.map(({ port }) => ({ address: '::1', port })));
  for (const read of [...sinks.map(({ bytes }) => bytes), () => readFileSync(record)]) {
    await eventually(() =>
      expect(ipfixDump(read()).statistics.at(-1)).toMatchObject({
        ignoredPacketTotalCount: '11',
        exportedFlowRecordTotalCount: '800',
      }),
    );
    expect(sequencesIn(read())).toEqual(range(800));
  }
  expect(Math.max(...sinks[0].chunks.map(({ length }) => length))).toBeLessThanOrEqual(1280 - 48);
});

test('a lone record goes out when it has waited 100 ms', async () => {
  const sink = await startSink('udp');
  const { exporter, ledger, states } = startExporter([sink.url]);
  await states('up');
  jest.useFakeTimers({ doNotFake: ['nextTick', 'performance'] });
  exporter.push(numbered(1));
  jest.advanceTimersByTime(100);
  jest.useRealTimers();
  await eventually(() => expect(ledger.exported).toBe(1));
});

test.each(['udp', 'tcp'])(
  'records wait for a %s collector that starts late or restarts',
  async (transport) => {
    const { url, port } = await closedSink(transport);
    const { exporter, ledger, states } = startExporter([url]);
    for (const first of [0, 50]) {
      await states('down');
      exporter.push(numbered(50, first));
      await eventually(() => expect(exporter.destinations[0].queued).toBe(50));
      const sink = await startSink(transport, { port });
      await eventually(() => expect(sequencesIn(sink.bytes())).toEqual(range(50, first)));
      await sink.close();
      exporter.report({ nodeId: 2, emitted: 0, lost: 0, rateLimited: 0 });
    }
    expect(ledger).toEqual({ exported: 100, dropped: 0 });
  },
);

test('a UDP collector that lost its state is sent the types and templates again', async () => {
  const sink = await startSink('udp');
  const { exporter } = startExporter([sink.url], { templateRefresh: 0.05 });
  exporter.push(numbered(1));
  await eventually(() => expect(sequencesIn(sink.bytes())).toEqual([0]));
  sink.chunks.length = 0;
  exporter.push(numbered(1, 1));
  await eventually(() => expect(ipfixDump(sink.bytes()).events).toMatchObject([{ ioamSequenceNumber: '1' }]));
});

test('a full queue drops its oldest records, and the collector is told how many', async () => {
  const { url, port } = await closedSink('tcp');
  const { exporter, ledger, states } = startExporter([url], { queueMiB: 0.25 });
  await states('down');
  exporter.push(numbered(5000));
  expect(exporter.isBehind).toBe(false);
  const sink = await startSink('tcp', { port });
  await states('up');
  await exporter.close();

  expect(ledger.dropped).toBeGreaterThan(0);
  expect(ledger.exported + ledger.dropped).toBe(5000);
  await eventually(() => expect(sequencesIn(sink.bytes())).toEqual(range(ledger.exported, ledger.dropped)));
  expect(ipfixDump(sink.bytes()).statistics.at(-1)?.notSentFlowTotalCount).toBe(String(ledger.dropped));
});

test('a collector that reads nothing holds back neither another nor the close', async () => {
  const [stalled, healthy] = [await startSink('tcp', { stalled: true }), await startSink('tcp')];
  const { exporter, ledger, states } = startExporter([stalled.url, healthy.url], { queueMiB: 1 });
  await states('up', 'up');
  const batch = numbered(1000);
  for (let round = 0; round < 300; round++) {
    exporter.push(batch);
    do await nextTurn();
    while (exporter.destinations[1].queued > 0);
  }
  await exporter.close();

  const [slow, fast] = exporter.destinations;
  expect(fast).toMatchObject({ sent: 300_000, dropped: 0 });
  expect(slow.dropped).toBeGreaterThan(0);
  expect(slow.sent + slow.dropped).toBe(300_000);
  expect(ledger).toEqual({ exported: 300_000, dropped: 0 });
});

test.each([
  ['the collector has a certificate of another CA', 'server'],
  ['the agent has one', 'client'],
  ['the certificate is for another name', 'name'],
])('nothing is sent over TLS if %s', async (_case, fault) => {
  const good = makeCertificate(fault === 'name' ? 'DNS:other.example' : undefined);
  const foreign = { ...makeCertificate(), ca: good.ca };
  const sink = await startSink('tls', { tls: fault === 'server' ? foreign : good });
  const { exporter, ledger, states } = startExporter([sink.url], {
    tls: loadTls(fault === 'client' ? foreign : good),
    reconnectInterval: 60,
  });
  await states('down');
  exporter.push(numbered(10));
  await exporter.close();
  expect(sink.chunks).toEqual([]);
  expect(ledger).toEqual({ exported: 0, dropped: 10 });
});

test('new settings keep the sessions that they do not touch, and reopen a file that was moved', async () => {
  const [kept, removed, added] = [await startSink('tcp'), await startSink('tcp'), await startSink('tcp')];
  const record = join(scratchDirectory(), 'events.ipfix');
  const { exporter, ledger, configure, states } = startExporter([kept.url, removed.url], { record });
  await states('up', 'up', 'up');
  exporter.push(numbered(10));
  renameSync(record, `${record}.1`);
  configure([kept.url, added.url]);
  exporter.push(numbered(10, 10));
  await exporter.close();

  await eventually(() =>
    expect([kept, removed, added].map(({ bytes }) => sequencesIn(bytes()))).toEqual([
      range(20),
      range(10),
      range(10, 10),
    ]),
  );
  expect(kept.connections).toHaveLength(1);
  expect([`${record}.1`, record].map((file) => sequencesIn(readFileSync(file)))).toEqual([
    range(10),
    range(10, 10),
  ]);
  expect(ledger).toEqual({ exported: 20, dropped: 0 });
});

test.each([1, 3, 20, 4096, 60_000])(
  'a recording that a kill cut %d bytes into a message can be appended to',
  async (kept) => {
    const record = join(scratchDirectory(), 'events.ipfix');
    const write = async (count: number, first: number) => {
      const { exporter } = startExporter([], { record });
      exporter.push(numbered(count, first));
      await exporter.close();
      return readFileSync(record);
    };
    const whole = await write(3000, 0);
    const messages = new Framer().push(whole);
    const torn = messages.findLastIndex(({ length }) => length > kept && length > 1000);
    const sound = Buffer.concat(messages.slice(0, torn));
    truncateSync(record, sound.length + kept);
    const after = await write(10, 5000);
    expect(after.subarray(0, sound.length).equals(sound)).toBe(true);
    const sequences = [];
    const decoding = decode(after);
    for await (const { sequence } of decoding) sequences.push(sequence);
    expect([sequences, decoding.warnings]).toEqual([[...sequencesIn(sound), ...range(10, 5000)], []]);
  },
);

test('zeros at the end of a recording go, and with any other damage it is left alone', async () => {
  const record = join(scratchDirectory(), 'events.ipfix');
  const sound = readFileSync(join(__dirname, 'recording-1.ipfix'));
  const damaged = Buffer.concat([sound, Buffer.alloc(50, 1)]);
  writeFileSync(record, damaged);
  const { exporter, states } = startExporter([], { record });
  await states('down');
  expect([exporter.destinations[0].error, readFileSync(record)]).toEqual([
    expect.stringContaining('move the file away'),
    damaged,
  ]);
  writeFileSync(record, Buffer.concat([sound, Buffer.alloc(4096)]));
  await states('up');
  await exporter.close();
  const framer = new Framer();
  expect(framer.push(readFileSync(record)).length).toBeGreaterThan(new Framer().push(sound).length);
  expect(framer.clean).toBe(true);
});

test('a recording that is emptied in place gets its templates again', async () => {
  const record = join(scratchDirectory(), 'events.ipfix');
  const { exporter, ledger } = startExporter([], { record });
  exporter.push(numbered(10));
  await eventually(() => expect(ledger.exported).toBe(10));
  truncateSync(record);
  exporter.push(numbered(10, 10));
  await exporter.close();
  expect(sequencesIn(readFileSync(record))).toEqual(range(10, 10));
});

test.each([
  [{ mtu: 1500 }, { sent: 50, dropped: 0 }],
  [{ enterpriseNumber: 9 }, { sent: 0, dropped: 50 }],
])('after a change of %o, the records for a collector that was down count as %o', async (change, counts) => {
  const { url, port } = await closedSink('tcp');
  const { exporter, ledger, configure, states } = startExporter([url]);
  await states('down');
  exporter.push(numbered(50));
  configure([url], change);
  const sink = await startSink('tcp', { port });
  await states('up');
  await exporter.close();
  expect([exporter.destinations[0], ledger]).toMatchObject([
    counts,
    { exported: counts.sent, dropped: counts.dropped },
  ]);
  await eventually(() => expect(sequencesIn(sink.bytes())).toEqual(range(counts.sent)));
});

test("what the paper's format cannot express counts as dropped", async () => {
  const sink = await startSink('udp');
  const { exporter, ledger } = startExporter([sink.url], { format: 'uliege' });
  exporter.push(batchOf([{}, { kind: 'drop' }, { kind: 'trace' }]));
  await exporter.close();
  expect(ledger).toEqual({ exported: 1, dropped: 2 });
  await eventually(() => expect(sink.chunks.map(({ length }) => length)).toEqual([126]));
});

test('only an IPFIX file is appended to', () => {
  const directory = scratchDirectory();
  writeFileSync(join(directory, 'notes'), 'notes');
  expect(() => checkRecordFile(join(directory, 'notes'))).toThrow(/not an IPFIX file/);
  expect(() => checkRecordFile(directory)).toThrow(/not an IPFIX file/);
  expect(() => checkRecordFile(join(directory, 'no/events'))).toThrow(/check that its directory exists/);
});

test.each([
  ['a slow backlog is replayed at 100,000 events a second', 1000, 5],
  ['a fast one at four times its speed', 8, 2],
])('over UDP, %s', (_case, span, milliseconds) => {
  const pacer = new Pacer();
  const pauses = range(3).map(() => pacer.pause(500, span, 1000, 1000));
  expect(pauses[2] - pauses[1]).toBe(milliseconds);
});

test('a live nfcapd stores the flows with their times and counts', async () => {
  const directory = scratchDirectory();
  const { port } = await closedSink('udp');
  const nfcapd = spawn('stdbuf', [
    '-oL',
    'nfcapd',
    '-w',
    directory,
    '-6',
    '-b',
    '::1',
    '-p',
    String(port),
    '-E',
  ]);
  afterTest(() => nfcapd.kill());
  let log = '';
  for (const stream of [nfcapd.stdout, nfcapd.stderr]) stream.on('data', (text) => (log += text));
  const { exporter, ledger } = startExporter([`udp://[::1]:${port}`]);
  exporter.push(numbered(98));
  await eventually(() => expect(ledger.exported).toBe(98));
  exporter.report({ nodeId: 2, emitted: 98, lost: 0, rateLimited: 0, suspensions: listOf(SILENT, LOOPING) });
  exporter.push(
    batchOf([{ kind: 'drop' }, { segments: 30, length: 45_000, src: '10.1.0.1', dst: '10.5.0.2' }]),
  );
  await eventually(() => expect(log).toMatch(/in bytes += +45000/));
  nfcapd.kill();
  await once(nfcapd, 'close');

  // It leaves options records out of its sequence, against RFC 7011, so ipfixDump checks that instead.
  // Its totals start again every five minutes by the clock.
  const total = (name: string) =>
    [...log.matchAll(new RegExp(`(?<!Bad )${name}: (\\d+)`, 'g'))].reduce(
      (sum, [, count]) => sum + Number(count),
      0,
    );
  expect(['Flows', 'Packets', 'Bytes', 'Bad Packets'].map(total)).toEqual([100, 129, 99 * 172 + 45_000, 0]);
  const env = { ...process.env, TZ: 'UTC' };
  const flows = JSON.parse(
    execFileSync('nfdump', ['-R', directory, '-o', 'json'], { encoding: 'utf8', env }),
  );
  expect(flows.at(-1)).toMatchObject({
    src4_addr: '10.1.0.1',
    dst4_addr: '10.5.0.2',
    dst_port: 7000,
    in_packets: 30,
  });
  expect(flows[0]).toMatchObject({
    first: '2026-01-05T10:00:00.123',
    last: '2026-01-05T10:00:00.123',
    src6_addr: 'fd00:1::1',
    dst6_addr: 'fd00:5::2',
    proto: 17,
    src_port: 40_000,
    dst_port: 7000,
    in_packets: 1,
    in_bytes: 172,
  });
});
