/** The last node's kernel sees the user's own packet, and its events tell what became of it. */
import { setCoreMtu } from '../../src/lab/domain';
import { sendDatagrams } from '../../src/lab/traffic';
import { afterTest } from '../support/cleanup';
import { useNetwork, WIRE } from '../support/network';
import { until } from '../support/wait';

const summary = ({ kind, reason, role, data }) => `${reason ?? kind} ${role} ${data.egressId}`;

describe.each([
  ['tc', 'inline'],
  ['tc', 'encap'],
  ['xdp', 'inline'],
  ['xdp', 'encap'],
])('%s, %s', (hook, mode) => {
  const network = useNetwork(hook, { routers: 2 });
  const run = (command: string, input?: string) => network.lab.run('r2', command, input);
  const emitted = async () => (await network.lab.node('r2').stats()).events.emitted;

  function rules(text: string) {
    run('nft -f -', `table ip6 t { ${text}; }`);
    afterTest(() => run('nft flush ruleset'));
  }

  /** What the last node reports, once that is `count` events. */
  async function reportsOf(count: number, send: () => unknown) {
    const before = await emitted();
    const [events] = await network.eventsDuring(async () => {
      await send();
      await until(async () => (await emitted()) >= before + count);
    }, ['r2']);
    return events;
  }

  const sendTo = (address: string, port: number, options = {}) =>
    sendDatagrams(network.lab.udpSocket('source'), { address, port, count: 1, ...options });

  beforeAll(async () => {
    setCoreMtu(network.lab, 1600);
    const tunnel = mode === 'encap' ? { tundst: network.lab.address('r2') } : {};
    await network.lab.node('r1').route.add('fd00:3::/64', { ns: 123, mode, ...tunnel });
  });

  test('a rule on Next Header matches', async () => {
    rules('chain c { type filter hook forward priority 0; policy drop; ip6 nexthdr udp accept; }');
    const events = await reportsOf(2, () => network.datagrams({ count: 2, size: 1452 }));
    expect(events.map(summary)).toEqual(['dex decap 22', 'dex decap 22']);
  });

  test('a packet to the node itself that is translated has the egress that it takes', async () => {
    const { lab, sink } = network;
    rules(`chain c { type nat hook prerouting priority 0; udp dport 6000 dnat to [${sink}]:6001; }`);
    let received = 0;
    const receiver = lab.udpSocket('sink', 6001).on('message', () => received++);
    afterTest(() => receiver.close());
    const own = lab.address('r2', 'sink');
    const [translated] = await reportsOf(1, () => sendTo(own, 6000, { size: 1452 }));
    expect(translated).toMatchObject({ role: 'decap', packet: { dst: own }, data: { egressId: 22 } });
    await until(() => received === 1);
    expect((await reportsOf(2, () => sendTo(own, 6002))).map(summary)).toEqual([
      'dex decap null',
      'NO_SOCKET decap null',
    ]);
  });

  test("the firewall's drop is the packet's one event, and an unmarked twin has none", async () => {
    rules('chain c { type filter hook forward priority 0; udp dport { 6000, 4739 } drop; }');
    const events = await reportsOf(2, async () => {
      for (const port of [6000, 4739, 4739, 6000]) await sendTo(network.sink, port);
    });
    const drop = `NETFILTER_DROP ${mode === 'inline' ? 'transit' : 'decap'} null`;
    expect(events.map(summary)).toEqual([drop, drop]);
  });

  test('a drop in the queue towards the host follows the event that names the egress', async () => {
    run('tc qdisc add dev to-sink root pfifo limit 0');
    afterTest(() => run('tc qdisc del dev to-sink root'));
    const events = await reportsOf(2, () => sendTo(network.sink, 6000));
    expect(events.map(summary)).toEqual(['dex decap 22', 'QDISC_DROP decap 22']);
  });

  test('fragments that the node joins and cuts again have their egress', async () => {
    rules('chain c { type filter hook forward priority 0; ct state new counter; }');
    const events = await reportsOf(3, () => network.datagrams({ count: 1, size: 4000 }));
    expect(events.map(summary)).toEqual(Array(3).fill('dex decap 22'));
  });

  test('a packet that leaves where no hook sees it has no mark, and is still reported', async () => {
    const { lab } = network;
    await lab.node('r2').detach('to-sink');
    await lab.node('r2').attach('lo', { edge: true });
    afterTest(async () => {
      await lab.node('r2').attach('to-sink', { edge: true, hook, id: 22 });
      await lab.node('r2').detach('lo');
    });
    const events = await reportsOf(1, () => network.datagrams({ count: 1, size: 1452 }));
    expect(events.map(summary)).toEqual(['dex decap null']);
  });

  if (hook === 'tc')
    test('a UDP aggregate whose segments are just too big for the edge draws Packet Too Big', async () => {
      const { lab, sink } = network;
      run('ip link set to-sink mtu 1400');
      afterTest(() => {
        run('ip link set to-sink mtu 1500');
        lab.run('source', 'ip -6 route flush cache');
      });
      // The error may leave the domain by no edge, so it must quote the user's packet from the start.
      const quotesUdp = 'icmpv6 type packet-too-big @th,112,8 17 counter';
      lab.run(
        'r1',
        'nft -f -',
        `table ip6 t { chain c { type filter hook forward priority 0; ${quotesUdp}; }; }`,
      );
      afterTest(() => lab.run('r1', 'nft flush ruleset'));
      const events = await reportsOf(1, () => lab.run('source', `${WIRE} gso ${sink} 6000 1356 4`));
      expect(events).toMatchObject([{ kind: 'drop', reason: 'PKT_TOO_BIG', segments: 4 }]);
      expect(lab.run('r1', 'nft list ruleset')).toContain('packets 1 ');
    });

  // Last, since it takes the routing apart.
  if (mode === 'inline')
    test('a bridge passes full-size packets to a port that has no room for the mark', async () => {
      const { lab, sink } = network;
      run(
        'ip -batch -',
        [
          'link add bridge up type bridge mcast_snooping 0',
          'link set to-r1 master bridge',
          'link set to-sink master bridge',
          'address flush dev to-sink',
        ].join('\n'),
      );
      lab.run('r1', 'ip address add fd00:3::1/64 dev to-r2 nodad metric 1');
      lab.run('sink', 'ip -6 neighbour flush all');
      lab.run('source', `ping -c 1 -W 10 ${sink}`);
      const events = await reportsOf(2, () => network.datagrams({ count: 2, size: 1452 }));
      expect(events.map(summary)).toEqual(['dex decap 22', 'dex decap 22']);
      await network.bulk(1);
    });
});
