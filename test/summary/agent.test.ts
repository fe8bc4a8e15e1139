import { spawnSync } from 'node:child_process';
import { type AgentOptions, startAgent } from '../../src';
import { sendDatagrams } from '../../src/lab/traffic';
import { readDocument } from '../../src/node/state/document';
import { startDomain } from '../agent/domain';
import { afterTest } from '../support/cleanup';
import { ioamctl, startIoamctl } from '../support/cli';
import { ipfixDump, makeCertificate, type Sink, sequencesIn, startSink } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { eventually } from '../support/wait';

function sumAt(sink: Sink, element: string) {
  const { events, warnings } = ipfixDump(sink.bytes());
  expect(warnings).toBe('');
  return events.reduce((sum, record) => sum + Number(record[element]), 0);
}

async function agentOf(options: AgentOptions) {
  const agent = await startAgent(options);
  afterTest(() => agent.close());
  return agent;
}

test('the command sends summaries alone over each transport, and the last ones as it ends', async () => {
  const { netns, send, events } = await startDomain();
  const tls = makeCertificate();
  const sinks = [await startSink('udp'), await startSink('tcp'), await startSink('tls', { tls })];
  const urls = sinks.map(({ url }) => `--summaries ${url}`).join(' ');
  const agent = await startIoamctl(
    `agent --netns ${netns} ${urls} --summary-interval 600 --tls-ca ${tls.ca} --tls-cert ${tls.cert} --tls-key ${tls.key}`,
  );
  afterTest(() => agent.stop('SIGKILL'));
  await send(300);

  const { status, stderr } = await agent.stop('SIGTERM');
  expect(status).toBe(0);
  expect(stderr).toMatch(
    /^agent ready: observation domain 1; summaries to udp.*1 summaries sent, 0 dropped\n$/s,
  );
  expect(stderr).not.toMatch('warning');
  for (const sink of sinks)
    await eventually(() =>
      expect([sumAt(sink, 'packetDeltaCount'), sumAt(sink, 'octetDeltaCount')]).toEqual([300, 44_400]),
    );
  expect(await events()).toMatchObject({ emitted: 300, exported: 300, dropped: 0, waiting: 0 });
});

test('loss upstream reaches the flow collector, beside the export of events and with metrics', async () => {
  const { lab } = await startDomain();
  const [events, summaries] = [await startSink('tcp'), await startSink('udp')];
  const agent = await agentOf({
    netns: lab.netns('r2'),
    ipfix: [events.url],
    summaries: [summaries.url],
    summaryInterval: 0.2,
    metrics: '[::1]:0',
  });
  // It drops after the marking, as a lossy link would.
  lab.run('r1', 'tc qdisc add dev to-r2 root tbf rate 2mbit burst 2000 limit 2000');
  const source = lab.udpSocket('source');
  const datagrams = { address: lab.address('sink'), port: 7000 };
  await sendDatagrams(source, { ...datagrams, count: 500 });
  await sendDatagrams(source, { ...datagrams, count: 5, intervalMs: 30 });

  await eventually(() => {
    const arrived = sequencesIn(events.bytes()).length;
    expect(arrived).toBeLessThan(505);
    expect([sumAt(summaries, 'packetDeltaCount'), sumAt(summaries, 'ioamMissingDeltaCount')]).toEqual([
      arrived,
      505 - arrived,
    ]);
  });
  const text = await (await fetch(agent.status().metricsUrl)).text();
  expect(spawnSync('promtool', ['check', 'metrics'], { input: text }).status).toBe(0);
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'ioamctl_agent_summarized_flows 1',
      'ioamctl_agent_left_out_events_total 0',
      `ioamctl_destination_up{destination="${events.url}"} 1`,
      `ioamctl_destination_up{destination="${summaries.url}",records="summaries"} 1`,
    ]),
  );
});

test('a reload starts and stops summaries, and their collector is exempt from marking like any other', async () => {
  const { node, netns, send, save } = await startDomain();
  const [events, summaries] = [await startSink('tcp'), await startSink('tcp')];
  const configure = (more: object) => save({ agent: { ipfix: events.url, ...more } });
  const agent = await agentOf({ netns, config: await configure({}) });
  await configure({ summaries: summaries.url, summaryInterval: 600 });
  await agent.reload();
  await eventually(async () =>
    expect(await node.store.read((maps) => readDocument(maps).collectors.map(({ port }) => port))).toEqual([
      events.port,
      summaries.port,
    ]),
  );
  await send(30);
  await eventually(() => expect(sequencesIn(events.bytes())).toEqual(range(30)));
  await configure({});
  await agent.reload();

  await eventually(() => expect(sumAt(summaries, 'packetDeltaCount')).toBe(30));
  expect(agent.status()).toMatchObject({ summaries: undefined, destinations: [{ name: events.url }] });
  expect(events.connections).toHaveLength(1);
});

test.each([
  ['--summaries [::1]:2055', 'must be udp://, tcp:// or tls://'],
  ['--summaries udp://[::1]:2055 --summary-interval 0', 'from 0.1 to 3600 seconds'],
  ['--ipfix udp://[::1]:2055 --summary-interval 5', 'add --summaries'],
  ['--summaries tls://[::1]:2055', 'tls'],
  [
    range(17, 2000)
      .map((port) => `--${port % 2 ? 'ipfix' : 'summaries'} udp://[::1]:${port}`)
      .join(' '),
    'at most 16',
  ],
])('agent %s is refused', async (flags, remedy) => {
  expect(ioamctl(`agent --netns no-such-node ${flags}`)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(remedy),
  });
});
