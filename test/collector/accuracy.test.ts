import { startAgent } from '../../src/agent/start';
import { afterTest } from '../support/cleanup';
import { RELEASED_CLI, startIoamctl } from '../support/cli';
import { useNetwork } from '../support/network';
import { eventually, until } from '../support/wait';
import { CLEAN, perHop } from './domain';
import { running, settled } from './live';

const network = useNetwork('tc', { fresh: true });

/** A collector, and an agent on each router but `except`. */
async function observe(except?: string) {
  const collector = await running();
  for (const router of network.lab.topology.routers.filter((name) => name !== except)) {
    const agent = await startAgent({ netns: network.lab.netns(router), ipfix: collector.ipfix });
    afterTest(() => agent.close());
    await until(() => agent.status().destinations[0].state === 'up');
  }
  const flowTo = async (dport: number, packets: number) => {
    await settled(collector, packets);
    return (await collector.flows({ dport })).flows[0];
  };
  return { collector, flowTo };
}

test('packets that nftables drops are reported exactly, and a tbf queue delays its own hop', async () => {
  const { lab } = network;
  const { flowTo } = await observe();
  await network.mark();
  lab.run(
    'r3',
    'nft -f -',
    'table ip6 t { chain f { type filter hook forward priority 0; udp dport 8000 numgen inc mod 10 0 drop; }; }',
  );
  await network.datagrams({ port: 8000, count: 1000, expected: 900 });
  lab.run('r2', 'tc qdisc add dev to-r3 root tbf rate 1mbit burst 2000 limit 1000000');
  await network.datagrams({ port: 8001, count: 30, size: 1000 });

  const filtered = await flowTo(8000, 1030);
  expect(filtered).toMatchObject({
    packets: 1000,
    lost: 100,
    uncertain: 0,
    missingEvents: 0,
    drops: [{ node: 3, reason: 'NETFILTER_DROP', packets: 100 }],
    paths: [{ nodes: [1, 2, 3, 4], packets: 900 }],
  });
  expect(perHop(filtered, 'lost')).toEqual({ '1>2': 0, '2>3': 100, '3>4': 0 });
  const delays = perHop(await flowTo(8001, 1030), 'delayNs');
  expect(delays['2>3'].p50).toBeGreaterThan(10 * Math.max(delays['1>2'].p50, delays['3>4'].p50, 1e6));
});

test.each(['inline', 'encap'])('bulk TCP shows no loss, marked %s and split on the way', async (mode) => {
  const { lab } = network;
  const { flowTo } = await observe();
  await network.mark({ mode });
  lab.run('r2', 'ethtool -K to-r3 tso off gso off');
  const { bytes, port } = await network.bulk();
  const flow = await flowTo(port, 1);
  // A sender that moves between cores can truly reorder packets on veth.
  expect(flow).toMatchObject({
    ...CLEAN,
    reordered: expect.any(Number),
    paths: [{ nodes: [1, 2, 3, 4], packets: flow.packets }],
  });
  expect(flow.packets).toBeGreaterThan(bytes / 1500);
});

test.each([
  ['r2', { missingEvents: 200 }],
  ['r4', { uncertain: 200 }],
])('killing the agent of %s shows %j and no loss', async (router, expected) => {
  const { collector, flowTo } = await observe(router);
  const agent = await startIoamctl(
    `agent --netns ${network.lab.netns(router)} --ipfix ${collector.ipfix[0]}`,
  );
  afterTest(() => agent.stop('SIGKILL'));
  await until(() => agent.output.stderr.includes('exporting to'));
  await network.mark();
  await network.datagrams({ port: 8002, count: 50 });
  expect(await flowTo(8002, 50)).toMatchObject({ packets: 50, missingEvents: 0 });
  const before = (await collector.status()).joined.packets;
  await agent.stop('SIGKILL');
  await network.datagrams({ port: 8003, count: 200 });
  expect(await flowTo(8003, before + 200)).toMatchObject({
    packets: 200,
    lost: 0,
    uncertain: 0,
    missingEvents: 0,
    ...expected,
  });
});

test('nodes and interfaces are named with nothing set up, and traceroute raises no finding', async () => {
  const { lab } = network;
  for (const router of lab.topology.routers) {
    const config = await lab.node(router).config();
    await lab.node(router).apply({
      ...config,
      node: { id: config.node.id, ...(router === 'r2' && { name: 'spine 1' }) },
      interfaces: config.interfaces.map(({ name, edge }) => ({ name, edge })),
    });
  }
  const { collector } = await observe();
  await network.mark({ freq: '1/2' });
  lab.run('source', `traceroute -n -q 4 -w 1 -m 5 ${network.sink}`);
  await network.datagrams({ count: 100 });
  await settled(collector, 50);
  const { nodes, links, findings } = await collector.topology();
  expect(nodes.map(({ name }) => name)).toEqual([
    lab.netns('r1'),
    'spine 1',
    lab.netns('r3'),
    lab.netns('r4'),
  ]);
  expect(links[1].ports).toMatchObject([
    {
      egress: { id: null, name: 'to-r3' },
      ingress: { id: null, name: 'to-r2' },
      lost: 0,
      estimatedPackets: 2 * links[1].packets,
    },
  ]);
  expect([findings, nodes[1].drops]).toMatchObject([[], [{ reason: 'IP_INHDR' }]]);
});

test('released agents work with this collector, and these agents with the released one', async () => {
  const { lab } = network;
  const collector = await running();
  const released = await startIoamctl('collect --ipfix tcp://127.0.0.1:0 --http 127.0.0.1:0', RELEASED_CLI);
  afterTest(() => released.stop('SIGKILL'));
  const [, ipfix, url] = /IPFIX on (\S+); page at (\S+)/.exec(released.output.stderr);
  for (const [index, router] of lab.topology.routers.entries()) {
    const line = `agent --netns ${lab.netns(router)} --ipfix ${collector.ipfix[0]} --ipfix ${ipfix}`;
    const agent = await startIoamctl(line, index % 2 ? RELEASED_CLI : undefined);
    afterTest(() => agent.stop('SIGKILL'));
    await until(() => agent.output.stderr.split('exporting to').length > 2);
  }
  await network.mark({ freq: '1/2' });
  await network.datagrams({ count: 40 });
  const ask = (route: string) => async () => (await fetch(`${url}api/v1/${route}`)).json();
  for (const asked of [collector, { status: ask('status'), flows: ask('flows') }]) {
    await settled(asked, 20);
    expect((await asked.flows()).flows).toMatchObject([
      { ...CLEAN, paths: [{ nodes: [1, 2, 3, 4], packets: 20 }] },
    ]);
    expect((await asked.status()).received).toMatchObject({
      malformed: 0,
      foreignRecords: 0,
      sequenceGaps: 0,
    });
  }
});

test('a link whose interface is deleted is down', async () => {
  const { collector } = await observe();
  await network.mark();
  await network.datagrams({ count: 5 });
  await settled(collector, 5);
  network.lab.run('r3', 'ip link del to-r4');
  await eventually(async () =>
    expect((await collector.topology()).findings).toMatchObject([{ cause: 'link-down', nodes: [3, 4] }]),
  );
});
