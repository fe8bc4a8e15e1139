/** Real IPv4 traffic, from the nodes through their agents into the collector. */
import { writeFileSync } from 'node:fs';
import { setCoreMtu } from '../../src/lab/domain';
import { toJson } from '../../src/protocol/values';
import { afterTest, useScratch } from '../support/cleanup';
import { CLI, ioamctl, ioamctlAsync, jsonLines, RELEASED_CLI, startIoamctl } from '../support/cli';
import { capture, useNetwork } from '../support/network';
import { until } from '../support/wait';
import { CLEAN, perHop } from './domain';
import { running, settled } from './live';

const network = useNetwork('tc', { fresh: true, ipv4: true });
const scratch = useScratch();

test.each([
  ['this release', CLI],
  ['the first release', RELEASED_CLI],
])('with a transit router of %s, only the link that loses packets is blamed', async (_, cliOfR2) => {
  const { lab } = network;
  writeFileSync(scratch('r2.json'), toJson({ ...(await lab.node('r2').config()), node: { id: 2 } }));
  await lab.node('r2').reset();
  expect(
    await ioamctlAsync(`apply ${scratch('r2.json')} --netns ${lab.netns('r2')}`, { cli: cliOfR2 }),
  ).toMatchObject({ status: 0 });
  const collector = await running({ settleMs: 3000 });
  for (const router of lab.topology.routers) {
    const agent = await startIoamctl(
      `agent --netns ${lab.netns(router)} --ipfix ${collector.ipfix[0]}`,
      router === 'r2' ? cliOfR2 : CLI,
    );
    afterTest(() => agent.stop('SIGKILL'));
    await until(() => agent.output.stderr.includes('exporting to'));
  }
  await network.mark({ mode: 'encap' });
  await network.datagrams({ port: 8000, count: 200 });
  await network.bulk(1);
  await settled(collector, 200);
  const whole = {
    ...CLEAN,
    reordered: expect.any(Number),
    src: '10.1.0.1',
    dst: network.sink,
    paths: [{ nodes: [1, 2, 3, 4] }],
  };
  expect((await collector.flows()).flows).toMatchObject([whole, whole]);
  expect((await collector.topology()).findings).toEqual([]);

  // A frame for another station vanishes as on a bad cable: no node reports it. Bit 688 is the inner port.
  lab.run(
    'r2',
    'nft -f -',
    'table netdev t { chain c { type filter hook egress device to-r3 priority 0; @nh,688,16 8001 numgen inc mod 10 5 @ll,0,48 set 0x020000000099; }; }',
  );
  const before = (await collector.status()).joined.packets;
  await network.datagrams({ port: 8001, count: 200, expected: 180 });
  await settled(collector, before + 200);
  const { flows, total } = await collector.flows({ sort: 'lost' });
  expect([total, flows[0]]).toMatchObject([3, { dstPort: 8001, packets: 200, lost: 20, uncertain: 0 }]);
  expect(perHop(flows[0], 'lost')).toEqual({ '1>2': 0, '2>3': 20, '3>4': 0 });
  expect((await collector.topology()).findings).toMatchObject([
    { cause: 'link-loss', nodes: [2, 3], packets: 20 },
  ]);
});

test('decode finds in a capture what the router reported, fragments and ICMP too', async () => {
  setCoreMtu(network.lab, 1564);
  await network.mark({ mode: 'encap' });
  network.lab.run('source', `ip route add ${network.sink} via 10.1.0.2 mtu 1000`);
  const { done } = await capture(network.lab, 'r2', 'to-r1', scratch('tunnel'), 4);
  const [reported] = await network.eventsDuring(async () => {
    await network.datagrams({ count: 1 });
    await network.datagrams({ count: 1, size: 1200 });
    network.ping(1);
  }, ['r2']);
  expect(reported.map(({ packet }) => packet.dst)).toEqual(Array(4).fill(network.sink));
  await done;
  const decoded = jsonLines(ioamctl(['decode', scratch('tunnel'), '--json']).stdout);
  expect(decoded.map(({ packet }) => packet)).toEqual(reported.map(({ packet }) => packet));
});
