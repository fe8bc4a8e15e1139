/** Devices that need kernel modules. These run under QEMU, through boot.sh. */
import { startAgent } from '../../src';
import { afterTest } from '../support/cleanup';
import { addIpv4 } from '../support/ipv4';
import { useNetwork, WIRE } from '../support/network';
import { dexHeader, hexBytes, ipv6, raw } from '../support/packet';
import { until } from '../support/wait';

const network = useNetwork('tc', { routers: 2, fresh: true });
const ip = (member: string, ...lines: string[]) => network.lab.run(member, 'ip -batch -', lines.join('\n'));

/** Moves the link between r1 and r2 onto devices named `upper`, which `create` makes on top of the veth. */
function stack(create: (lower: string) => string[]) {
  for (const [router, lower, own, other, far] of [
    ['r1', 'to-r2', 1, 2, 3],
    ['r2', 'to-r1', 2, 1, 1],
  ] as const) {
    ip(
      router,
      `address flush dev ${lower}`,
      ...create(lower),
      'link set upper up',
      `address add fd00:2::${own}/64 dev upper nodad`,
      `route replace fd00:${far}::/64 via fd00:2::${other} dev upper`,
    );
  }
}

const attach = (...names: string[]) =>
  Promise.all(['r1', 'r2'].map((router) => network.lab.node(router).attach(names)));

async function expectOneEventEach() {
  await network.datagrams({ count: 1 });
  const reports = await network.eventsDuring(() => network.datagrams({ count: 5 }));
  expect(reports.map((events) => events.map(({ role }) => role))).toEqual([
    Array(5).fill('encap'),
    Array(5).fill('decap'),
  ]);
  await network.bulk(1);
}

test('a VLAN and its parent, both attached, mark and report once in either mode', async () => {
  stack((lower) => [`link add link ${lower} name upper type vlan id 5`]);
  await attach('upper');
  for (const mode of ['inline', 'encap']) {
    await network.mark({ mode });
    await expectOneEventEach();
  }
});

test('a bond and its member, both attached, mark and report once', async () => {
  stack((lower) => [
    'link add upper type bond mode active-backup',
    `link set ${lower} down`,
    `link set ${lower} master upper`,
  ]);
  await expect(network.lab.node('r1').attach('upper', { hook: 'xdp' })).rejects.toThrow('is a bond');
  await attach('upper');
  await network.mark();
  await expectOneEventEach();
});

test('a bond that would split a flow by its marks is named, until it looks past them', async () => {
  const r1 = network.lab.node('r1');
  stack((lower) => [
    'link add upper type bond mode balance-xor xmit_hash_policy layer3+4',
    `link set ${lower} down`,
    `link set ${lower} master upper`,
  ]);
  const named = [expect.stringMatching(/the bond upper .* xmit_hash_policy encap3\+4/)];
  const warnings = async (name: string) => {
    await r1.reset();
    return (await r1.attach(name)).warnings.filter((text) => text.includes('bond'));
  };
  expect(await warnings('upper')).toEqual(named);
  expect(await warnings('to-r2')).toEqual(named);
  ip('r1', 'link set upper type bond xmit_hash_policy encap3+4');
  expect(await warnings('upper')).toEqual([]);
});

test("XDP does not forward a VLAN's frame whose tag the device took off", async () => {
  const { lab } = network;
  stack((lower) => [`link add link ${lower} name upper type vlan id 5`]);
  await attach('upper');
  await lab.node('r2').attach('to-r1', { hook: 'xdp-forward' });
  await lab.node('r2').attach('to-sink', { hook: 'xdp-forward', edge: true });
  lab.run('source', 'ethtool -K to-r1 tx off');
  lab.run('sink', 'ethtool -K to-r2 gro on');
  await network.datagrams({ count: 10, intervalMs: 20 });
  expect((await lab.node('r2').stats()).packets.redirected).toBe(0);
});

test('QinQ carries marks, and an edge under it strips them', async () => {
  stack((lower) => [
    `link add link ${lower} name outer type vlan protocol 802.1ad id 5`,
    'link set outer up',
    'link add link outer name upper type vlan id 6',
  ]);
  await attach('upper');
  await network.mark();
  await expectOneEventEach();
  await network.lab.node('r2').detach('upper');
  await network.lab.node('r2').attach('to-r1', { edge: true });
  expect((await network.eventsDuring(() => network.datagrams({ count: 2 }), ['r2']))[0]).toEqual([]);
});

test("netem's delay shows between two nodes' events", async () => {
  network.lab.run('r1', 'tc qdisc add dev to-r2 root netem delay 200ms');
  await network.mark();
  const [[first], [second]] = await network.eventsDuring(() => network.datagrams({ count: 1 }));
  expect(Date.parse(second.time) - Date.parse(first.time)).toBeGreaterThanOrEqual(199);
});

test("the kernel's own ip6tnl unwraps our tunnel", async () => {
  await network.lab.node('r2').reset();
  ip('r2', 'link add end type ip6tnl mode ip6ip6 local fd00:2::2 remote fd00:2::1', 'link set end up');
  await network.mark({ mode: 'encap' });
  const [events] = await network.eventsDuring(() => network.datagrams({ count: 5 }), ['r1']);
  expect(events.length).toBe(5);
  expect(JSON.parse(network.lab.run('r2', 'ip -j -s link show end'))[0].stats64.rx.packets).toBe(5);
});

test('ip6tnl unwraps our IPv4, and keeps its own tunnels from a node that would', async () => {
  const { lab } = network;
  const received = () => JSON.parse(lab.run('r2', 'ip -j -s link show end'))[0].stats64.rx.packets;
  const ping = () => lab.run('source', 'ping -c 1 -W 10 10.3.0.2');
  addIpv4(lab);
  ip('r2', 'link add end type ip6tnl mode ipip6 local fd00:2::2 remote fd00:2::1', 'link set end up');
  await lab.node('r2').refresh();
  await lab.node('r1').route.add('10.3.0.0/24', { ns: 123, mode: 'encap', tundst: 'fd00:2::2' });
  ping();
  expect([(await lab.node('r2').stats()).packets.unwrapped, received()]).toEqual([1, 0]);

  // As the first release marks what an ip6tnl device has sent.
  const echo = hexBytes('4500001c 00000000 400166dc 0a010001 0a030002 0800f7ff 00000000');
  const foreign = ipv6({ src: 'fd00:2::1', dst: 'fd00:2::2' }, dexHeader(), raw(4, echo));
  const mac = JSON.parse(lab.run('r2', 'ip -j link show to-r1'))[0].address;
  lab.run(
    'r1',
    `${WIRE} frames to-r2`,
    `${Buffer.concat([hexBytes(`${mac} 020000000001 86dd`), foreign]).toString('hex')}\n`,
  );
  await until(() => received() === 1);

  await lab.node('r2').reset();
  ping();
  expect(received()).toBe(2);

  const log: string[] = [];
  const agent = await startAgent({
    netns: lab.netns('r1'),
    metrics: '127.0.0.1:0',
    onMessage: (_level, text) => log.push(text),
  });
  afterTest(() => agent.close());
  await until(() => log.includes("the tunnel's end fd00:2::2 for IPv4 answers"));
});
