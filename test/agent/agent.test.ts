import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { type AgentOptions, startAgent } from '../../src';
import { identityOf } from '../../src/agent/identity';
import { observationDomainOf } from '../../src/agent/observation-domain';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { CLI, jsonLines, startIoamctl } from '../support/cli';
import { closedSink, ipfixDump, makeCertificate, sequencesIn, startSink } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { eventually, until } from '../support/wait';
import { startDomain } from './domain';

async function agentOf(options: AgentOptions) {
  const agent = await startAgent(options);
  afterTest(() => agent.close());
  return agent;
}

async function commandOf(line: string) {
  const command = await startIoamctl(line);
  afterTest(() => command.stop('SIGKILL'));
  return command;
}

test('the command exports every event over each transport, while a monitor sees them too', async () => {
  const { netns, send, events } = await startDomain();
  const tls = makeCertificate();
  const sinks = [await startSink('udp'), await startSink('tcp'), await startSink('tls', { tls })];
  const record = join(scratchDirectory(), 'events.ipfix');
  const urls = sinks.map(({ url }) => `--ipfix ${url}`).join(' ');
  const agent = await commandOf(
    `agent --netns ${netns} ${urls} --record ${record} --tls-ca ${tls.ca} --tls-cert ${tls.cert} --tls-key ${tls.key}`,
  );
  const monitor = await commandOf(`monitor --netns ${netns} --json --count 300`);
  await send(300);

  expect(jsonLines((await monitor.ended).stdout)).toHaveLength(300);
  expect(await agent.stop('SIGTERM')).toMatchObject({
    status: 0,
    stdout: '',
    stderr: expect.stringMatching(/^agent ready: observation domain 1; .*300 events sent, 0 dropped\n$/s),
  });
  for (const read of [...sinks.map(({ bytes }) => bytes), () => readFileSync(record)]) {
    await eventually(() => expect(sequencesIn(read())).toEqual(range(300)));
    expect(read().readUInt32BE(12)).toBe(1);
  }
  expect(ipfixDump(sinks[0].bytes()).events[0]).toMatchObject({
    ioamNodeId: '1',
    ioamNodeRole: '0',
    ioamIngressId: '11',
    ioamEgressId: '12',
    destinationTransportPort: '7000',
    octetDeltaCount: '148',
  });
  expect(await events()).toMatchObject({ emitted: 300, exported: 300, dropped: 0, waiting: 0 });
});

test('events wait across a restart, and those that a killed agent held count as dropped', async () => {
  const { netns, send, events } = await startDomain();
  const { url, port } = await closedSink('tcp');
  const killed = await commandOf(`agent --netns ${netns} --ipfix ${url} --metrics [::1]:0`);
  await send(40);
  const health = /http\S+(?=metrics)/.exec(killed.output.stderr)?.[0];
  await eventually(async () =>
    expect(await (await fetch(`${health}healthz`)).json()).toMatchObject({
      status: 'degraded',
      destinations: [{ state: 'down', queued: 40 }],
    }),
  );
  expect(await events()).toMatchObject({ emitted: 40, waiting: 40 });
  await killed.stop('SIGKILL');
  await send(60);
  expect(await events()).toMatchObject({ emitted: 100, exported: 0, dropped: 40, waiting: 60 });

  const sink = await startSink('tcp', { port });
  await agentOf({ netns, ipfix: [url] });
  await eventually(() => expect(sequencesIn(sink.bytes())).toEqual(range(60, 40)));
  expect(await events()).toMatchObject({ emitted: 100, exported: 60, dropped: 40, waiting: 0 });
});

test('metrics pass promtool, and they and the options records tell what the node limited', async () => {
  const { node, netns, send, events } = await startDomain();
  await node.set({ eventRateLimit: 10 });
  const sink = await startSink('udp');
  const { metricsUrl = '' } = (await agentOf({ netns, ipfix: [sink.url], metrics: '127.0.0.1:0' })).status();
  await send(500);
  await until(async () => (await events()).waiting === 0);
  const { emitted, rateLimited } = await events();
  const text = await (await fetch(metricsUrl)).text();

  expect(rateLimited).toBeGreaterThan(0);
  expect(spawnSync('promtool', ['check', 'metrics'], { input: text, encoding: 'utf8' })).toMatchObject({
    status: 0,
    stdout: '',
    stderr: '',
  });
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      `ioamctl_events_exported_total ${emitted}`,
      `ioamctl_events_rate_limited_total ${rateLimited}`,
      `ioamctl_agent_events_total{kind="dex",role="encap"} ${emitted}`,
      'ioamctl_packets_total{action="marked"} 500',
      `ioamctl_destination_up{destination="${sink.url}"} 1`,
    ]),
  );
  expect(await (await fetch(new URL('/healthz', metricsUrl))).json()).toMatchObject({ status: 'ok' });
  expect((await fetch(new URL('/other', metricsUrl))).status).toBe(404);
  expect((await fetch(metricsUrl, { method: 'POST' })).status).toBe(405);
  await eventually(() =>
    expect(ipfixDump(sink.bytes()).statistics.at(-1)).toMatchObject({
      ioamNodeId: '1',
      ioamRateLimitedTotalCount: String(rateLimited),
    }),
  );
});

test('SIGHUP applies the file anew, and a bad file changes nothing', async () => {
  const { node, netns, send, save } = await startDomain();
  const [first, second] = [await startSink('tcp'), await startSink('tcp')];
  const path = await save({ node: { id: 7 }, agent: { ipfix: [first.url] } });
  const agent = await commandOf(`agent --netns ${netns} --config ${path}`);
  const reload = async (changes: object, answer: RegExp) => {
    await save(changes);
    agent.child.kill('SIGHUP');
    await eventually(() => expect(agent.output.stderr).toMatch(answer));
  };
  await send(10);

  await reload(
    { node: { id: 8 }, interfaces: [{ name: 'absent' }], agent: { ipfix: [second.url] } },
    /nothing changed: \S+node.json:\d+: interfaces\[0\]/,
  );
  await reload(
    { node: { id: 8 }, agent: { metrics: `[::1]:${first.port}` } },
    /nothing changed: cannot listen on/,
  );
  expect((await node.status()).id).toBe(7);
  await reload({ node: { id: 9 }, agent: { ipfix: [first.url, second.url] } }, /~ node: id 7 -> 9/);
  await send(10);

  await eventually(() => expect(sequencesIn(second.bytes())).toEqual(range(10, 10)));
  expect(second.bytes().readUInt32BE(12)).toBe(9);
  await eventually(() => expect(ipfixDump(first.bytes()).events).toHaveLength(20));
});

test('a second agent is refused before it changes the node', async () => {
  const { node, netns, save } = await startDomain();
  const agent = await agentOf({ netns, metrics: '[::1]:0' });
  await expect(startAgent({ netns, config: await save({ routes: [] }) })).rejects.toMatchObject({
    code: 'IN_USE',
  });
  expect((await node.config()).routes).toHaveLength(1);
  await agent.close();
  await expect(agent.reload()).rejects.toMatchObject({ code: 'CLOSED' });
});

test('the agent follows a reset and a new node ID', async () => {
  const { node, netns, send, events } = await startDomain();
  const sink = await startSink('udp');
  const agent = await agentOf({ netns, ipfix: [sink.url] });
  const config = await node.config();
  await node.reset();
  await node.apply({ ...config, node: { id: 5 } });
  await until(() => agent.status().observationDomain === 5);
  await send(20);
  await eventually(async () => expect(await events()).toMatchObject({ emitted: 20, exported: 20 }));
});

test('the agent tells the namespaces that its node knows, and the interfaces that it watches', async () => {
  const { node } = await startDomain();
  const [{ name }] = (await node.status()).interfaces;
  await node.namespace.add(7);
  await node.detach(name);
  const { namespaces, interfaces, isBlindToDrops } = identityOf(await node.survey());
  expect(isBlindToDrops).toBe(false);
  expect(namespaces).toEqual(expect.arrayContaining([0, 7]));
  expect(interfaces.filter(({ attached }) => !attached)).toMatchObject([{ name }]);
  expect(interfaces).toHaveLength(2);
});

test('the agent attaches an edge again that was deleted and made anew', async () => {
  const { lab, node, netns } = await startDomain();
  lab.run('r1', 'ip link add vpn type veth peer name far');
  await node.attach('vpn', { edge: true });
  await agentOf({ netns, metrics: '[::1]:0' });
  lab.run('r1', 'ip -batch -', 'link del vpn\nlink add vpn type veth peer name far');
  await eventually(async () =>
    expect((await node.status()).interfaces[2]).toMatchObject({ name: 'vpn', state: 'attached' }),
  );
});

test("with the unit's capabilities alone it sets a node up, and its exports over a marked route stay unmarked", async () => {
  const { lab, node, send, events, save } = await startDomain();
  const collector = lab.address('sink');
  const path = await save({
    routes: [{ prefix: collector, ns: 0 }],
    agent: { ipfix: [`tcp://[${collector}]:9995`] },
  });
  await node.reset();
  const listen = "require('net').createServer((socket) => socket.resume()).listen(9995)";
  lab.spawn('sink', process.execPath, ['-e', listen]);
  const unit = readFileSync(join(__dirname, '../../share/systemd/ioamctl-agent.service'), 'utf8');
  const capabilities = /^CapabilityBoundingSet=(.*)/m
    .exec(unit)?.[1]
    .toLowerCase()
    .replace(/ ?cap_/g, ',+');
  const limited = [
    '--no-new-privs',
    `--bounding-set=-all${capabilities}`,
    '--inh-caps=-all',
    process.execPath,
  ];
  const agent = lab.spawn('r1', 'setpriv', [...limited, CLI, 'agent', '--config', path]);
  let log = '';
  agent.stderr.on('data', (text) => (log += text));
  await eventually(() => expect(log).toContain('exporting to'));
  await send(20);

  await eventually(async () => expect(await events()).toMatchObject({ emitted: 20, exported: 20 }));
  expect((await node.stats()).packets.marked).toBe(20);
  expect(await node.status()).toMatchObject({ dropReasons: true });
});

test.each<[AgentOptions, RegExp]>([
  [{}, /nothing to do/],
  [{ ipfix: ['udp://[::1]:9', 'UDP://[::1]:9/'] }, /given twice/],
  [{ ipfix: range(17, 1).map((port) => `udp://[::1]:${port}`) }, /at most 16 collectors/],
  [{ ipfix: ['tls://[::1]:9'] }, /give --tls-ca/],
  [{ ipfix: ['tcp://[::1]:9'], tls: { ca: 'ca.pem' } }, /no collector is tls/],
  [{ record: __filename }, /not an IPFIX file/],
  [{ metrics: '9464' }, /HOST:PORT/],
  [{ config: '-' }, /give a file/],
])('%j is refused before the node is opened', async (options, message) => {
  await expect(startAgent({ netns: 'absent', ...options })).rejects.toThrow(message);
});

test('nodes without an ID still have observation domains of their own', () => {
  const unnamed = { id: null, idWide: null, netns: 1n };
  const domainOf = (node = {}, settings = {}) =>
    observationDomainOf({ format: 'ioamctl', ...settings }, { ...unnamed, ...node });
  const derived = [{}, { id: 0, netns: 2n }, { idWide: 1n }, { idWide: 2n }].map((node) => domainOf(node));
  expect(new Set(derived).size).toBe(4);
  expect(Math.min(...derived)).toBeGreaterThan(0xffffff);
  expect(
    [{}, { format: 'uliege' }, { observationDomain: 0 }].map((settings) => domainOf({ id: 5 }, settings)),
  ).toEqual([5, 1, 0]);
});
