import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { decode, startCollector } from '../../src';
import { DEFAULT_SETTINGS } from '../../src/agent/settings';
import { parseEndpoint } from '../../src/ipfix/endpoint';
import { SummaryExporter } from '../../src/ipfix/export/summary-exporter';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { closedSink, ipfixDump, startSink } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { eventually, until } from '../support/wait';
import { type Made, numbered, START_MS, startTable } from './table';

const MEASURED = { traceType: 0xfa0000, transitDelay: 5000, queueDepth: 3, ingressIndex: 4, egressIndex: 5 };
/** Over 2^32 bytes. */
const BULK = { flowId: 2, src: '10.1.0.1', dst: '10.5.0.2', protocol: 6, dstPort: 443, length: 3e9 };
const EVENTS: Made[] = [
  ...numbered([0, 4, 3], MEASURED),
  { ...MEASURED, kind: 'drop', sequence: 5 },
  ...numbered([0, 1], BULK),
  { flowId: null, sequence: null, srcPort: null, dstPort: null, protocol: 58 },
];

function startExport(url: string, settings = {}) {
  const exporter = new SummaryExporter({ onAddresses: async () => {}, onState() {} });
  const collectors = [parseEndpoint(url, 'connect')];
  exporter.configure({ ...DEFAULT_SETTINGS, reconnectInterval: 0.05, collectors, ...settings }, 2);
  afterTest(() => exporter.close());
  const send = async (events: Made[]) => {
    const { table, add } = startTable();
    add(events);
    table.judge(START_MS + 9000, 0, START_MS + 9000);
    exporter.send((visit) => table.endInterval(START_MS + 9000, visit), 1);
    await until(() => exporter.destinations[0].queued === 0);
  };
  return { exporter, send };
}

function startDaemon(command: string, args: string[]) {
  const child = spawn('stdbuf', ['-oL', command, ...args]);
  const closed = once(child, 'close');
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].on('data', (text) => (output[name] += text));
  const stop = () => {
    child.kill('SIGINT');
    return closed;
  };
  afterTest(stop);
  return { output, stop };
}

test('libfixbuf reads every figure by its name, in IPv6 and IPv4 records', async () => {
  const sink = await startSink('tcp');
  const { exporter, send } = startExport(sink.url);
  await send(EVENTS);
  await exporter.close();
  await eventually(() => {
    const { records, warnings } = ipfixDump(sink.bytes());
    const [measured, bulk, bare] = records.filter((record) => 'packetDeltaCount' in record);
    expect(warnings).toBe('');
    expect(measured).toEqual({
      sourceIPv6Address: 'fd00:0001::0001',
      destinationIPv6Address: 'fd00:0005::0002',
      flowStartMilliseconds: '2026-01-05 10:00:00.001',
      flowEndMilliseconds: '2026-01-05 10:00:00.004',
      octetDeltaCount: '688',
      packetDeltaCount: '4',
      droppedOctetDeltaCount: '172',
      droppedPacketDeltaCount: '1',
      ioamMissingDeltaCount: '2',
      ioamUncertainDeltaCount: '0',
      ioamReorderedDeltaCount: '1',
      ingressInterface: '4',
      egressInterface: '5',
      sourceTransportPort: '40000',
      destinationTransportPort: '7000',
      protocolIdentifier: '17',
      ioamNodeRole: '1',
      ioamNamespaceId: '123',
      ioamFlowId: String(0x11223344),
      ioamMinTransitDelay: '5000',
      ioamMeanTransitDelay: '5000',
      ioamMaxTransitDelay: '5000',
      ioamMeanQueueDepth: '3',
      ioamMaxQueueDepth: '3',
      ioamDropReasonCounts: 'NETFILTER_DROP=1',
    });
    expect(bulk).toMatchObject({
      sourceIPv4Address: '10.1.0.1',
      destinationIPv4Address: '10.5.0.2',
      octetDeltaCount: '6000000000',
    });
    expect(bulk).not.toHaveProperty('sourceIPv6Address');
    expect(bare).not.toHaveProperty('ioamFlowId');
  });
});

test('a live nfcapd stores the flows, and finds no fault when templates are repeated', async () => {
  const directory = scratchDirectory();
  const { port, url } = await closedSink('udp');
  const { output, stop } = startDaemon('nfcapd', [...`-6 -b ::1 -p ${port} -E -w`.split(' '), directory]);
  const { exporter, send } = startExport(url, { templateRefresh: 0.05 });
  await send(EVENTS);
  await sleep(100);
  await send([{ length: 4321 }]);
  await eventually(() => expect(output.stdout).toMatch(/in bytes += +4321/));
  await stop();

  expect(exporter.destinations).toMatchObject([{ summaries: true, sent: 4, dropped: 0 }]);
  expect(output.stdout + output.stderr).toMatch('Sequence Errors: 0, Bad Packets: 0');
  expect(output.stdout + output.stderr).not.toMatch(/(Sequence Errors|Bad Packets): [1-9]/);
  const env = { ...process.env, TZ: 'UTC' };
  expect(
    JSON.parse(execFileSync('nfdump', ['-R', directory, '-o', 'json'], { encoding: 'utf8', env })),
  ).toMatchObject([
    {
      first: '2026-01-05T10:00:00.001',
      last: '2026-01-05T10:00:00.004',
      src6_addr: 'fd00:1::1',
      dst6_addr: 'fd00:5::2',
      proto: 17,
      src_port: 40_000,
      dst_port: 7000,
      in_packets: 4,
      in_bytes: 688,
      input_snmp: 4,
      output_snmp: 5,
    },
    { src4_addr: '10.1.0.1', dst4_addr: '10.5.0.2', proto: 6, dst_port: 443, in_packets: 2, in_bytes: 6e9 },
    { proto: 58, in_packets: 1 },
    { in_bytes: 4321 },
  ]);
});

test("pmacct's nfacctd accounts the flows, with the primitives of the manual", async () => {
  const directory = scratchDirectory();
  const { port, url } = await closedSink('udp');
  const [config, primitives] = ['nfacctd.conf', 'primitives.lst'].map((name) => join(directory, name));
  writeFileSync(
    primitives,
    'name=missing field_type=32473:64 len=8 semantics=u_int\nname=dropped field_type=133 len=8 semantics=u_int\n',
  );
  const settings = {
    nfacctd_ip: '::1',
    nfacctd_port: port,
    plugins: 'print',
    print_output: 'json',
    print_refresh_time: 1,
    aggregate_primitives: primitives,
    aggregate: 'src_host, dst_host, src_port, dst_port, proto, missing, dropped',
  };
  writeFileSync(
    config,
    Object.entries(settings)
      .map(([key, value]) => `${key}: ${value}\n`)
      .join(''),
  );
  const { output } = startDaemon('nfacctd', ['-f', config]);
  // Its plugin can overlook records that come while it is starting.
  await until(() => output.stderr.includes('Purging cache'));
  await startExport(url).send(EVENTS);

  await eventually(() => {
    const flows = output.stdout.match(/^\{.*\}$/gm).map((line) => JSON.parse(line));
    expect(flows.sort((a, b) => b.packets - a.packets)).toMatchObject([
      {
        ip_src: 'fd00:1::1',
        ip_dst: 'fd00:5::2',
        port_src: 40_000,
        port_dst: 7000,
        ip_proto: 'udp',
        packets: 4,
        bytes: 688,
        missing: '2',
        dropped: '1',
      },
      { ip_src: '10.1.0.1', ip_dst: '10.5.0.2', ip_proto: 'tcp', packets: 2, bytes: 6e9 },
      { ip_proto: 'ipv6-icmp', packets: 1 },
    ]);
  });
});

test('decode and our collector take no summary for an event', async () => {
  const sink = await startSink('tcp');
  const collector = await startCollector({ ipfix: ['tcp://[::1]:0'], http: '[::1]:0' });
  afterTest(() => collector.close());
  for (const url of [sink.url, ...collector.ipfix]) await startExport(url).send(EVENTS);

  await eventually(async () =>
    expect((await collector.status()).received).toMatchObject({ events: 0, foreignRecords: 3, malformed: 0 }),
  );
  const path = join(scratchDirectory(), 'summaries.ipfix');
  writeFileSync(path, sink.bytes());
  const events = [];
  for await (const event of decode(path)) events.push(event);
  expect([ipfixDump(sink.bytes()).events.length, events]).toEqual([2, []]);
});

test("an interval's records wait for a collector that is down, however short the queue of events is", async () => {
  const { url, port } = await closedSink('tcp');
  const { exporter, send } = startExport(url, { queueMiB: 1 });
  const sending = send(range(12_000).map((flowId) => ({ flowId, ms: 1 })));
  await until(() => exporter.destinations[0].state === 'down');
  await startSink('tcp', { port });
  await sending;
  expect(exporter.destinations).toMatchObject([{ sent: 12_000, dropped: 0 }]);
});
