import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { type IoamNode, type Summary, startAgent, type TopOptions } from '../../src';
import { plainPage, screenPage } from '../../src/cli/top-output';
import { setOffloads } from '../../src/lab/domain';
import { afterTest } from '../support/cleanup';
import { CLI, ioamctl, jsonLines, startIoamctl } from '../support/cli';
import { firewall, sendOnCpu, useNetwork } from '../support/network';
import { range } from '../support/range';
import { until } from '../support/wait';
import { HEALTHY, numbered, summarize, totalOf } from './table';

const network = useNetwork('tc', { routers: 3, fresh: true });
const EVERY_TENTH = 'meta l4proto udp numgen inc mod 10 == 5';
/** Past the time for which a skipped number is waited for. */
const SETTLE_MS = 700;

const flowsOf = (summaries: Summary[]) => summaries.flatMap(({ flows }) => flows);
const unseenOf = (summaries: Summary[], key: string) =>
  summaries.reduce((sum, { unseen }) => sum + unseen[key], 0);

/** Starts `top`, and gives a function that ends it and returns its intervals. */
function watch(node: IoamNode, options: TopOptions = {}) {
  const stop = new AbortController();
  const reading = (async () => {
    const summaries: Summary[] = [];
    for await (const summary of node.top({ interval: 0.1, signal: stop.signal, ...options }))
      summaries.push(summary);
    return summaries;
  })();
  return async () => {
    await sleep(SETTLE_MS);
    stop.abort();
    return reading;
  };
}

async function totalsDuring(action: () => unknown) {
  const ends = network.lab.topology.routers.map((router) => watch(network.lab.node(router)));
  await action();
  return (await Promise.all(ends.map((end) => end())))
    .map(flowsOf)
    .map((flows) => ({ flows, total: totalOf(flows) }));
}

async function commandOf(router: string, flags: string) {
  const command = await startIoamctl(`top --netns ${network.lab.netns(router)} ${flags}`);
  afterTest(() => command.stop('SIGKILL'));
  return command;
}

test.each(['inline', 'encap'])(
  "a firewall's drops are dropped there and missing after it, in %s mode",
  async (mode) => {
    await network.mark({ mode, traceType: 0xfa0000 });
    network.lab.run('r2', 'nft -f -', firewall('forward', 'ip6 nexthdr != icmpv6 numgen inc mod 10 == 5'));
    const [r1, r2, r3] = await totalsDuring(() => network.datagrams({ count: 1000, expected: 900 }));

    expect(r1.total).toEqual({ ...HEALTHY, packets: 1000 });
    expect(r2.total).toEqual({ ...HEALTHY, packets: 1000, dropped: 100 });
    expect(r3.total).toEqual({ ...HEALTHY, packets: 900, missing: 100 });
    expect(r2.flows[0]).toMatchObject({
      src: 'fd00:1::1',
      dst: network.sink,
      bytes: 148 * r2.flows[0].packets,
      transitDelayNs: { max: expect.any(Number) },
      queueDepth: { max: 0 },
    });
    expect(r2.flows.find(({ dropped }) => dropped).dropReasons).toEqual({
      NETFILTER_DROP: expect.any(Number),
    });
  },
);

test.each([
  ['r1', 'inline', 0],
  ['r3', 'inline', 2],
  ['r3', 'encap', 2],
])('what %s drops in %s mode is counted once, and is missing nowhere', async (router, mode, index) => {
  await network.mark({ mode });
  network.lab.run(router, 'nft -f -', firewall('forward', EVERY_TENTH));
  const totals = (await totalsDuring(() => network.datagrams({ count: 500, expected: 450 }))).map(
    ({ total }) => total,
  );
  expect(totals[index]).toEqual({ ...HEALTHY, packets: 500, dropped: 50 });
  expect(totals.map(({ missing }) => missing)).toEqual([0, 0, 0]);
});

test('a packet that a full queue drops after its event is counted once', async () => {
  await network.mark();
  network.lab.run('r2', 'tc qdisc add dev to-r3 root tbf rate 1mbit burst 2000 limit 2000');
  const [, r2, r3] = await totalsDuring(() => network.datagrams({ count: 300, expected: 1 }));
  expect(r2.total.dropped).toBeGreaterThan(0);
  expect(r2.total).toEqual({ ...HEALTHY, packets: 300, dropped: 300 - r3.total.packets });
});

test.each(['whole', 'cut up'])('bulk TCP whose aggregates arrive %s misses nothing', async (form) => {
  setOffloads(network.lab, 'on');
  if (form === 'cut up') {
    network.lab.run('r1', 'ethtool -K to-r2 tso off gso off');
    network.lab.run('r2', 'ethtool -K to-r1 gro off');
  }
  await network.mark();
  const nodes = await totalsDuring(() => network.bulk());
  const { emitted } = (await network.lab.node('r1').stats()).events;

  expect(nodes[0].total.packets).toBeGreaterThan(2 * emitted);
  // Where the segments arrive one by one, their bytes are measured and not worked out.
  const [first, ...others] = nodes.map(({ flows, total }) => ({
    ...total,
    reordered: 0,
    bytes: flows.reduce((sum, { bytes }) => sum + bytes, 0),
  }));
  expect(first).toMatchObject(HEALTHY);
  expect(others).toEqual([first, first]);
});

test("events over the node's rate limit are uncertain, and never missing", async () => {
  await network.mark();
  const node = network.lab.node('r2');
  await node.set({ eventRateLimit: 100 });
  const end = watch(node);
  await network.datagrams({ count: 1000, intervalMs: 1 });
  const summaries = await end();
  const { packets, missing, uncertain } = totalOf(flowsOf(summaries));

  expect(missing).toBe(0);
  expect(uncertain).toBeGreaterThan(0);
  expect(unseenOf(summaries, 'rateLimited')).toBe(1000 - packets);
});

test('packets that pass while the interfaces are detached are not missing', async () => {
  await network.mark();
  const node = network.lab.node('r2');
  const send = (count: number) =>
    once(sendOnCpu(network.lab, 'source', 0, { address: network.sink, count, gapMs: 1 }), 'close');
  const [, r2] = await totalsDuring(async () => {
    const sending = send(2000);
    await until(async () => (await node.stats()).events.emitted > 10);
    await node.detach(['to-r1', 'to-r3']);
    await sleep(200);
    await node.attach(['to-r1', 'to-r3']);
    await sending;
  });
  expect(r2.total.packets).toBeLessThan(2000);
  expect(r2.total.missing).toBe(0);
});

test.each([
  ['lost', 'without an agent'],
  ['missed', 'beside an agent'],
])('a top that is stopped counts what was %s %s, and misses no packet', async (key) => {
  const { lab, sink } = network;
  // Its long records fill the ring sooner.
  await lab.node('r2').schema.add(1, 'x'.repeat(1000));
  await lab.node('r2').namespace.set(123, { schema: 1 });
  await network.mark({ traceType: 0xf00002, flowId: 7 });
  if (key === 'missed') {
    const agent = await startAgent({ netns: lab.netns('r2'), metrics: '[::1]:0' });
    afterTest(() => agent.close());
  }
  const top = await commandOf('r2', '--json --interval 0.1');
  const script = `const socket = require('dgram').createSocket('udp6').bind(5000); let left = +process.argv[1];
    const next = () => left-- ? socket.send('x', 9, '${sink}', () => left % 20 ? next() : setTimeout(next, 1)) : socket.close(); next();`;
  const send = (cpu: number, count: number) =>
    once(
      lab.spawn('source', 'taskset', ['-c', String(cpu), process.execPath, '-e', script, String(count)]),
      'close',
    );
  await send(0, 10);
  await until(() => top.output.stdout.includes('packets'));
  top.child.kill('SIGSTOP');
  await send(0, 10_000);
  top.child.kill('SIGCONT');
  await sleep(200);
  // On another CPU, so that the first ring never tells what it has lost.
  await send(1, 10);
  await sleep(SETTLE_MS);
  const summaries = jsonLines((await top.stop()).stdout);
  const { packets, missing, uncertain } = totalOf(flowsOf(summaries));

  expect(uncertain).toBeGreaterThan(1000);
  expect([missing, uncertain, unseenOf(summaries, key)]).toEqual([0, 10_020 - packets, 10_020 - packets]);
});

test('the flows of a fixed ID miss nothing, even through a filter', async () => {
  await network.mark({ flowId: 7 });
  const end = watch(network.lab.node('r2'), { filter: { dport: 7101 } });
  await Promise.all(range(3, 7100).map((port) => network.datagrams({ count: 200, port })));
  expect(totalOf(flowsOf(await end()))).toEqual({ ...HEALTHY, packets: 200 });
});

test('the command prints JSON, plain tables or a screen, and ends at its count or a signal', async () => {
  await network.mark();
  const [json, plain] = [
    await commandOf('r2', '--json --interval 60'),
    await commandOf('r3', '--interval 60'),
  ];
  await network.datagrams({ count: 50, port: 7000 });
  const [fromJson, fromPlain] = await Promise.all([json.stop('SIGTERM'), plain.stop('SIGINT')]);

  expect(fromJson).toMatchObject({ status: 0, stderr: 'summing up flows every 60 s\n' });
  expect(jsonLines(fromJson.stdout)).toMatchObject([
    {
      time: expect.stringMatching(/^\d{4}-.*\.\d{3}Z$/),
      flows: [{ namespace: 123, dstPort: 7000, packets: 50, bytes: 7400 }],
    },
  ]);
  expect(fromPlain).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^ NS .*PACKETS.*\n123 .* udp .*:7000 +50 +7400 +0 +0 +0\n\n$/m),
  });
  const line = `top --netns ${network.lab.netns('r2')} --interval 0.1 --count 2`;
  expect(jsonLines(ioamctl(`${line} --json`).stdout)).toMatchObject([{ flows: [] }, { flows: [] }]);
  expect(
    network.lab
      .run('r2', 'script -qe /dev/null', `TERM=xterm ${process.execPath} ${CLI} ${line}; exit\n`)
      .split('\x1b[H'),
  ).toHaveLength(3);
  for (const flag of ['--interval 0', '--count 0', '--role boss'])
    expect(ioamctl(`top --netns ${network.lab.netns('r2')} ${flag}`)).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('must be'),
    });
});

test('the iterator reads while its user is busy, and ends with the loop or the node', async () => {
  await network.mark();
  const node = network.lab.node('r2');
  const [late, left, closed] = range(3).map((index) => node.top({ interval: index ? 60 : 0.1 }));
  await network.datagrams({ count: 20 });
  await sleep(300);
  const { value } = await late.next();
  expect(value.flows).toMatchObject([{ packets: 20 }]);
  expect(value.seconds).toBeGreaterThanOrEqual(0.3);

  const waiting = [left.next(), closed.next()];
  await left.return();
  expect(await waiting[0]).toMatchObject({ done: true });
  expect(() => node.top({ consume: true } as TopOptions)).toThrow('no key "consume"');
  await node.reset();
  await node.close();
  expect(await waiting[1]).toMatchObject({ done: true });
});

test('a screen has the flows in trouble first and fits the terminal, while a plain page has all', () => {
  const flows = summarize(
    ...range(30).map((flowId) => numbered(flowId === 29 ? [0, 5] : [0, 1], { flowId })),
  );
  const summary = {
    time: '2026-01-05T10:00:01.000Z',
    seconds: 1,
    flows,
    unseen: { lost: 0, rateLimited: 7, missed: 0, leftOut: 0 },
  };
  const lines = screenPage(summary, 10, 80).split('\x1b[K').slice(1);
  expect(lines).toHaveLength(9);
  expect(lines[1]).toMatch('7 events were over the rate limit');
  expect(lines[3]).toMatch(/^udp .*:7000 +2 +4 +0 +0\n$/);
  expect(lines[3].length).toBeLessThanOrEqual(81);
  expect(lines[8]).toMatch('and 25 more');
  expect(plainPage(summary).match(/udp/g)).toHaveLength(30);
});
