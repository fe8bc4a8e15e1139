/** Whatever a network does to tunnelled IPv4, its traffic goes on, and its drops are told. */
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { setCoreMtu } from '../../src/lab/domain';
import { sendDatagrams } from '../../src/lab/traffic';
import { toJson } from '../../src/protocol/values';
import { afterTest, useScratch } from '../support/cleanup';
import { CLI, ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { mapped } from '../support/ipv4';
import { useNetwork, WIRE } from '../support/network';
import { dexHeader, hexBytes, ipv6, raw } from '../support/packet';
import { range } from '../support/range';
import { until } from '../support/wait';

const ROUTERS = ['r1', 'r2', 'r3'];
const END = 'fd00:3::2';
const network = useNetwork('tc', { routers: 3, ipv4: true });
const scratch = useScratch();
const marker = () => network.lab.node('r1');
const suspended = async () => (await marker().status()).suspensions;
const summary = ({ kind, reason, role }) => `${reason ?? kind} ${role}`;

function change(member: string, command: string, undoing: string, input?: string) {
  network.lab.run(member, command, input);
  afterTest(() => network.lab.run(member, undoing));
}

const rules = (member: string, type: string, text: string) =>
  change(
    member,
    'nft -f -',
    'nft flush ruleset',
    `table inet t { chain c { type ${type} priority 0; ${text}; }; }`,
  );

const sendTo = (address: string, port = 6000) =>
  sendDatagrams(network.lab.udpSocket('source'), { address: mapped(address), port, count: 1 });

/** What the routers report, once that is `count` events in all. */
async function reportsOf(count: number, send: () => unknown) {
  const emitted = async () =>
    (await Promise.all(ROUTERS.map((router) => network.lab.node(router).stats()))).reduce(
      (sum, { events }) => sum + events.emitted,
      0,
    );
  const before = await emitted();
  const reports = await network.eventsDuring(async () => {
    await send();
    await until(async () => (await emitted()) >= before + count);
  });
  return reports.flat();
}

async function runFirstRelease(router: string) {
  const node = network.lab.node(router);
  await node.set({ name: null });
  writeFileSync(scratch('node.json'), toJson(await node.config()));
  const line = `apply ${scratch('node.json')} --netns ${network.lab.netns(router)}`;
  expect(await ioamctlAsync(line, { cli: RELEASED_CLI })).toMatchObject({ status: 0 });
  afterTest(() => node.refresh());
}

beforeAll(() => {
  setCoreMtu(network.lab, 1600);
  for (const router of ROUTERS) {
    network.lab.sysctl(router, 'ipv4/icmp_ratelimit', 0);
    network.lab.sysctl(router, 'ipv6/icmp/ratelimit', 0);
  }
});
beforeEach(async () => {
  await marker().route.replace('10.0.0.0/8', { ns: 123, mode: 'encap', tundst: END });
  await marker().resume();
});

describe('drops', () => {
  test.each([
    ['r1', ['NETFILTER_DROP encap']],
    ['r2', ['dex encap', 'NETFILTER_DROP transit']],
    ['r3', ['dex encap', 'dex transit', 'NETFILTER_DROP decap']],
  ])("that of the firewall of %s has the packet's addresses", async (router, expected) => {
    rules(router, 'filter hook forward', 'drop');
    const events = await reportsOf(expected.length, () => sendTo(network.sink));
    expect(events.map(summary)).toEqual(expected);
    expect(events.at(-1).packet).toMatchObject({
      src: '10.1.0.1',
      dst: network.sink,
      dstPort: 6000,
      length: 128,
    });
  });

  test.each([
    ['blackhole', 'BLACKHOLE_ROUTE'],
    ['unreachable', 'IP_INNOROUTES'],
    ['prohibit', 'IP_INNOROUTES'],
  ])('a route of the type %s gives %s, as for IPv6', async (type, reason) => {
    const address = `10.8.0.${type.length}`;
    change('source', `ip route add ${address} via 10.1.0.2`, `ip route del ${address}`);
    change('r1', `ip route add ${address} via 10.2.0.2`, `ip route del ${address}`);
    change('r3', `ip route add ${type} ${address}`, `ip route del ${address}`);
    expect((await reportsOf(3, () => sendTo(address))).map(summary)).toEqual([
      'dex encap',
      'dex transit',
      `${reason} decap`,
    ]);
  });

  test('the last node reports what is for itself at once, and then its closed port', async () => {
    expect((await reportsOf(4, () => sendTo('10.4.0.1'))).slice(2).map(summary)).toEqual([
      'dex decap',
      'NO_SOCKET decap',
    ]);
  });

  test('what was for the first node itself is not taken for a marked packet', async () => {
    rules('r1', 'filter hook prerouting', 'udp dport 6000 drop');
    change('r1', 'ip route add local 10.9.0.0/24 dev lo', 'ip route del local 10.9.0.0/24 dev lo');
    change('source', 'ip route add 10.9.0.0/24 via 10.1.0.2', 'ip route del 10.9.0.0/24');
    const events = await reportsOf(1, async () => {
      await sendTo('10.9.0.7', 6001);
      for (const address of ['10.1.0.2', '10.2.0.1', network.sink]) await sendTo(address);
    });
    expect(events.map(({ packet }) => packet.dst)).toEqual([network.sink]);
  });
});

test('both ends may translate addresses', async () => {
  const { lab, sink } = network;
  rules('r1', 'nat hook postrouting', 'masquerade');
  rules('r3', 'nat hook prerouting', `udp dport 6000 dnat ip to ${sink}:6001`);
  const receiver = lab.udpSocket('sink', 6001);
  const arrival = once(receiver, 'message');
  const events = await reportsOf(3, () => sendTo('10.4.0.1'));
  expect(events[2]).toMatchObject({ packet: { src: '10.2.0.1', dst: '10.4.0.1' }, data: { egressId: 32 } });
  expect((await arrival)[1].address).toBe(mapped('10.2.0.1'));
  await network.bulk(1);
});

test('a UDP aggregate that is just too big for the edge goes in fragments, or is refused aloud', async () => {
  const { lab, sink } = network;
  change('r3', 'ip link set to-sink mtu 1492', 'ip link set to-sink mtu 1500');
  afterTest(() => lab.run('source', 'ip -4 route flush cache'));
  const send = (to = sink, kind = 'gso') =>
    reportsOf(3, () => lab.run('source', `${WIRE} ${kind} ::ffff:${to} 6002 1472 4`));
  const counted = (name: string) => JSON.parse(lab.run('r3', `nstat -jasz ${name}`)).kernel[name];
  let received = 0;
  lab.udpSocket('sink', 6002).on('message', () => received++);
  await send();
  await until(() => received === 4);
  expect(counted('IpFragOKs')).toBe(4);
  rules('r3', 'nat hook prerouting', `ip daddr 10.3.0.2 dnat ip to ${sink}`);
  await send('10.3.0.2');
  await until(() => received === 8);
  expect(counted('IpFragOKs')).toBe(8);

  expect((await send(sink, 'gso-df'))[2]).toMatchObject({
    reason: 'PKT_TOO_BIG',
    segments: 4,
    packet: { length: 28 + 4 * 1472 },
  });
  expect(lab.run('source', `ip route get ${sink}`)).toContain('mtu 1492');
});

describe('an end that cannot deliver IPv4 has it suspended, and still takes IPv6', () => {
  async function expectSuspension(mostLost: number) {
    const { lab } = network;
    await network.datagrams({ count: 6, expected: 6 - mostLost, intervalMs: 20 });
    expect(await suspended()).toMatchObject([
      { destination: '0.0.0.0', tunnelEnd: END, cause: 'tunnel-refused' },
    ]);
    await marker().route.replace('fd00:4::/64', { ns: 123, mode: 'encap', tundst: END });
    expect(
      (await reportsOf(3, () => lab.run('source', `ping -c 1 -W 5 ${lab.address('sink')}`))).length,
    ).toBe(3);
  }

  /** IPv4 has a link of its own from r1 to r3. */
  function addShortCut() {
    const { lab } = network;
    change('r1', `ip link add cut up type veth peer name cut netns ${lab.netns('r3')}`, 'ip link del cut');
    lab.run('r3', 'ip link set cut up');
    lab.run('r1', 'ip -batch -', 'address add 10.7.0.1/24 dev cut\nroute add 10.4.0.2 via 10.7.0.2');
    lab.run('r3', 'ip -batch -', 'address add 10.7.0.2/24 dev cut\nroute add 10.1.0.1 via 10.7.0.1');
    afterTest(() => marker().detach('cut'));
    return marker().attach('cut');
  }

  test('as the first release', async () => {
    await runFirstRelease('r3');
    await expectSuspension(1);
  });

  test.each([
    ['rp_filter', 1, 0],
    ['forwarding', 0, 1],
  ])('with %s %d on the way in', async (name, harmful, usual) => {
    await addShortCut();
    network.lab.sysctl('r3', `ipv4/conf/to-r2/${name}`, harmful);
    afterTest(() => network.lab.sysctl('r3', `ipv4/conf/to-r2/${name}`, usual));
    await expectSuspension(2);
  });

  test('with strict rp_filter, also for fragments that it joins, and for two sources that send once', async () => {
    const { lab, sink } = network;
    await addShortCut();
    lab.sysctl('r3', 'ipv4/conf/to-r2/rp_filter', 1);
    afterTest(() => lab.sysctl('r3', 'ipv4/conf/to-r2/rp_filter', 0));
    await sendTo(sink);
    lab.run('r1', 'sh', `ping -c 1 -W 0.1 ${sink}; true`);
    await until(async () => (await suspended()).length);

    await marker().resume();
    rules('r3', 'filter hook forward', 'ct state new counter');
    await network.datagrams({ count: 4, expected: 2, size: 3000, intervalMs: 20 });
    expect(await suspended()).toMatchObject([{ destination: '0.0.0.0' }]);
  });
});

test('a source that has no route at all suspends nothing', async () => {
  const { lab } = network;
  change('r3', 'ip route del 10.1.0.0/24', 'ip route add 10.1.0.0/24 via 10.3.0.1');
  lab.sysctl('r3', 'ipv4/conf/to-r2/rp_filter', 2);
  afterTest(() => lab.sysctl('r3', 'ipv4/conf/to-r2/rp_filter', 0));
  const events = await reportsOf(9, () => network.datagrams({ count: 3, expected: 0, intervalMs: 20 }));
  expect(events.slice(6).map(summary)).toEqual(Array(3).fill('IP_RPFILTER decap'));
  expect(await suspended()).toEqual([]);
});

test('the first release passes the tunnel on', async () => {
  await runFirstRelease('r2');
  const reports = await network.eventsDuring(() => network.bulk(1), ['r3']);
  expect([reports[0].length > 0, await suspended()]).toEqual([true, []]);
});

test("the agent's own exports over IPv4 go unmarked, in a form that the first release can read", async () => {
  const { lab, sink } = network;
  let bytes = 0;
  lab.tcpServer('sink', 9995, (connection) =>
    connection
      .on('data', ({ length }) => {
        bytes += length;
      })
      .on('error', () => {}),
  );
  await marker().route.del('10.0.0.0/8');
  await marker().route.add(sink, { ns: 123, mode: 'encap', tundst: END, protocol: 'tcp' });
  const before = await marker().stats();
  const agent = lab.spawn('r1', process.execPath, [CLI, 'agent', '--ipfix', `tcp://${sink}:9995`]);
  await until(() => bytes > 0);
  agent.kill();
  await once(agent, 'close');
  const { packets, skipped } = await marker().stats();
  expect([packets.marked, skipped.export > before.skipped.export]).toEqual([before.packets.marked, true]);
  await marker().apply({ ...(await marker().config()), routes: [] });
  await runFirstRelease('r1');
});

test('a host that is down suspends nothing', async () => {
  const before = (await marker().stats()).skipped.suspended;
  const errors = network.lab
    .run('source', 'sh', 'ping -i 0.7 -c 7 -W 1 10.4.0.99; true')
    .match(/Host Unreachable/g);
  expect(errors.length).toBeGreaterThan(2);
  expect([await suspended(), (await marker().stats()).skipped.suspended > before]).toEqual([[], true]);
});

test("another's tunnel that the first release marks inline passes an edge without room for the mark", async () => {
  const { lab } = network;
  const macs = [JSON.parse(lab.run('r3', 'ip -j link show to-r2'))[0].address, '020000000001'];
  const carried = Buffer.concat([
    hexBytes('450005b4 00000000 40fd0000 0a010001 0a040002'),
    Buffer.alloc(1440),
  ]);
  const packet = ipv6({ dst: lab.address('sink'), flowLabel: 7 }, dexHeader(), raw(4, carried));
  const frame = Buffer.concat([hexBytes(`${macs.join('')} 86dd`), packet]).toString('hex');
  const [, last] = await reportsOf(2, () => lab.run('r2', `${WIRE} frames to-r3`, `${frame}\n`));
  expect(last).toMatchObject({ kind: 'dex', packet: { protocol: 4, length: 1500 }, data: { egressId: 32 } });
});

test('a connection is not refused for want of a route that only the tunnel needs', async () => {
  const { lab } = network;
  await marker().route.add('10.3.0.1', { ns: 123, mode: 'encap', tundst: END });
  afterTest(() => marker().route.del('10.3.0.1'));
  change('r3', 'ip route add prohibit 10.3.0.1', 'ip route del 10.3.0.1');
  lab.tcpServer('r2', 6100, (connection) => connection.end());
  await once(lab.tcpConnect('source', '10.3.0.1', 6100), 'connect');
  expect((await marker().stats()).packets.errorsAbsorbed).toBe(1);
});

test('a connection that a firewall knows goes on when a tunnel begins to hide it', async () => {
  const { lab, sink } = network;
  await marker().route.del('10.0.0.0/8');
  rules('r2', 'filter hook forward', 'meta nfproto ipv4 ct state invalid drop');
  const invalid = () => lab.run('sink', 'nstat -asz IpInHdrErrors TcpInCsumErrors IpExtInTruncatedPkts');
  const before = invalid();
  let received = 0;
  lab.tcpServer('sink', 6101, (connection) =>
    connection.on('data', (chunk) => {
      received += chunk.length;
    }),
  );
  const client = lab.tcpConnect('source', sink, 6101);
  await once(client, 'connect');
  await network.mark({ mode: 'encap' });
  client.write(Buffer.alloc(4 << 20));
  await until(() => received === 4 << 20);
  expect(invalid()).toBe(before);
});

test.each(['marked', 'unmarked'])(
  'a flow whose first packet is %s keeps one of two paths after the end',
  async (first) => {
    const { lab, sink } = network;
    change(
      'r3',
      `ip link add twin up type veth peer name twin netns ${lab.netns('sink')}`,
      'ip link del twin',
    );
    lab.run('sink', 'ip link set twin up');
    lab.run('r3', `ip route add ${sink} nexthop dev to-sink nexthop dev twin`);
    lab.sysctl('r3', 'ipv4/fib_multipath_hash_policy', 1);
    afterTest(() => lab.sysctl('r3', 'ipv4/fib_multipath_hash_policy', 0));
    const ways = 'set ways { typeof udp sport . iifname; flags dynamic; }';
    const chain =
      'chain c { type filter hook input priority 0; udp dport 6003 add @ways { udp sport . iifname }; }';
    change('sink', 'nft -f -', 'nft flush ruleset', `table ip t { ${ways}; ${chain}; }`);
    network.ping(1);
    let received = 0;
    const receiver = lab.udpSocket('sink', 6003).on('message', () => received++);
    afterTest(() => receiver.close());

    // A connected socket draws a hash of its own, which veth hands on as a card would its RSS hash.
    const sockets = range(24).map(() => lab.udpSocket('source'));
    await Promise.all(
      sockets.map((socket) => new Promise((resolve) => socket.connect(6003, mapped(sink), resolve))),
    );
    rules('source', 'filter hook output', 'udp length 16 ip ttl set 9');
    for (const payload of first === 'marked' ? ['marked', 'unmarked', 'marked'] : ['unmarked', 'marked']) {
      received = 0;
      for (const socket of sockets) socket.send(payload);
      await until(() => received === sockets.length);
    }
    const seen = lab.run('sink', 'nft list set ip t ways').match(/\d+ \. "[\w-]+"/g);
    expect((await lab.node('r3').doctor()).findings).toContainEqual(
      expect.objectContaining({
        check: 'ecmp',
        level: 'warning',
        message: expect.stringContaining(`${sink}/32`),
      }),
    );
    expect(seen).toHaveLength(24);
    expect(new Set(seen.map((way) => way.split(' . ')[1])).size).toBe(2);
  },
);

describe('route add', () => {
  const add = (line: string) => ioamctlAsync(`route add ${line} --ns 123 --netns ${network.lab.netns('r1')}`);
  const tunnel = `--mode encap --tundst ${END}`;

  test.each([
    ['10.5.0.0/16', 'since IPv4 has no Hop-by-Hop header; for 10.5.0.0/16 use mode encap'],
    ['10.5.0.0/16 --mode encap --tundst 10.3.0.2', 'tundst must be an IPv6 address'],
    [`10.5.0.0/33 ${tunnel}`, 'must be an IP prefix'],
    [`224.1.0.0/16 ${tunnel}`, 'is multicast or link-local'],
    [`10.5.0.0/16 ${tunnel} --from fd00::/16`, 'give an IPv4 prefix'],
    ['fd00:4::/64 --from 10.0.0.0/8', 'give an IPv6 prefix'],
    [`10.5.0.0/16 ${tunnel} --protocol icmpv6`, 'use protocol icmp'],
  ])('refuses %s', async (line, message) => {
    const before = await marker().config();
    expect(await add(line)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
    expect(await marker().config()).toEqual(before);
  });

  test('says that a tunnel is no route', async () => {
    expect(await add(`10.4.0.0/24 ${tunnel}`)).toMatchObject({ status: 0, stderr: '' });
    expect((await add(`192.0.2.0/24 ${tunnel}`)).stderr).toContain(
      'the kernel has no route for all of 192.0.2.0/24',
    );
  });
});
