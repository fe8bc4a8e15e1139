/** IPv4 crosses the domain in a tunnel, and its users cannot tell. */
import { setCoreMtu, setOffloads } from '../../src/lab/domain';
import { afterTest } from '../support/cleanup';
import { useNetwork, WIRE } from '../support/network';
import { range } from '../support/range';
import { HOOKS } from '../support/router';

const SOURCE = '10.1.0.1';

describe.each(HOOKS)('%s', (hook) => {
  const network = useNetwork(hook, { routers: 3, ipv4: true });
  const marker = () => network.lab.node('r1');
  const mark = (options = {}) => network.mark({ mode: 'encap', ...options });
  const marked = async () => (await marker().stats()).packets.marked;
  /** What a command of the source prints, whether it fails or not, without its times. */
  const said = (command: string) =>
    network.lab.run('source', 'sh', `${command} ${network.sink} 2>&1; true`).replace(/[\d./]+ ?ms/g, '');

  function setMtu(mtu: number, near: string, far: string) {
    network.lab.run(near, `ip link set to-${far} mtu ${mtu}`);
    network.lab.run(far, `ip link set to-${near} mtu ${mtu}`);
  }

  function rule(member: string, chain: string, text: string) {
    network.lab.run(
      member,
      'nft -f -',
      `table inet t { chain c { type filter hook ${chain} priority 0; ${text}; }; }`,
    );
    afterTest(() => network.lab.run(member, 'nft flush ruleset'));
    return () => Number(/packets (\d+)/.exec(network.lab.run(member, 'nft list ruleset'))?.[1]);
  }

  beforeEach(async () => {
    await marker().apply({ ...(await marker().config()), routes: [] });
    await marker().resume();
    setCoreMtu(network.lab, 1500);
    setMtu(1500, 'r3', 'sink');
    network.lab.run('source', 'ip -4 route flush cache');
  });

  test('every router reports each datagram with its own addresses', async () => {
    await mark({ traceType: 0xf80000 });
    const reports = await network.eventsDuring(() => network.datagrams({ count: 5, port: 7100 }));
    const packet = { src: SOURCE, dst: network.sink, protocol: 17, dstPort: 7100 };
    expect(reports).toMatchObject(
      ['encap', 'transit', 'decap'].map((role, hop) =>
        range(5).map((sequence) => ({
          role,
          sequence,
          packet: { ...packet, length: 128 },
          data: { hopLimit: 63 - hop, egressId: 10 * hop + 12, transitDelay: expect.any(Number) },
        })),
      ),
    );
    expect(await marker().flows()).toMatchObject([{ ...packet, packets: 5 }]);
  });

  test.each([
    ['ping -n -c 1 -W 5', 1],
    ['ping -n -c 1 -W 5 -t 16', 0],
    ['ping -n -c 1 -W 5 -R', 0],
    ['ping -n -c 1 -W 5 -M do -s 1472', 0],
    ['traceroute -n -q 1 -N 1', 0],
  ])('%s says the same, with %d marked', async (command, count) => {
    for (const member of ['r1', 'r2', 'r3', 'sink']) network.lab.sysctl(member, 'ipv4/icmp_ratelimit', 0);
    const [before, markedBefore] = [said(command), await marked()];
    await mark();
    expect(said(command)).toBe(before);
    expect(before).toMatch(/1 received|4 {2}10\.4\.0\.2/);
    expect((await marked()) - markedBefore).toBe(count);
  });

  test.each([
    ['in the tunnel', 'r2', 'r3'],
    ['after it', 'r3', 'sink'],
  ])('the first packet that is too big for a link %s learns its MTU', async (_where, near, far) => {
    setCoreMtu(network.lab, 1600);
    setMtu(1400, near, far);
    await mark();
    const before = await marked();
    expect(said('ping -n -c 1 -W 5 -M do -s 1472')).toContain('Frag needed and DF set (mtu = 1400)');
    expect(await marked()).toBe(before + 1);
    expect(said('ping -n -c 1 -W 5 -M do -s 1372')).toContain('1 received');
    await network.bulk(1);
  });

  test("a datagram's fragments are all tunnelled if they have room, and otherwise none is", async () => {
    await mark();
    const lengths = async () =>
      (await network.eventsDuring(() => network.datagrams({ count: 1, size: 3000 }), ['r3']))[0].map(
        ({ packet }) => packet.length,
      );
    expect(await lengths()).toEqual([]);
    setCoreMtu(network.lab, 1600);
    expect(await lengths()).toEqual([1500, 1500, 68]);
  });

  test('the core sees the DSCP, and its congestion reaches the receiver', async () => {
    await mark();
    // The whole first word, with CE in it, since newer kernels ignore "ip6 ecn set".
    rule('r2', 'forward', 'ip6 dscp ef ip6 ecn ect0 @nh,0,32 set 0x6bb00000');
    const congested = rule('sink', 'input', 'ip dscp ef ip ecn ce counter');
    expect(said('ping -n -c 1 -W 5 -Q 0xba')).toContain('1 received');
    expect(congested()).toBe(1);
  });

  test('each version has routes of its own', async () => {
    const tunnel = { ns: 123, mode: 'auto', tundst: network.lab.address('r3') } as const;
    const markedOf = async (address: string) => {
      const before = await marked();
      network.lab.run('source', `ping -c 1 -W 5 ${address}`);
      return (await marked()) - before;
    };
    const both = async () => [await markedOf(network.sink), await markedOf(network.lab.address('sink'))];
    await marker().route.add('::/0', tunnel);
    await marker().route.add('::ffff:0:0/96', tunnel);
    expect(await both()).toEqual([0, 1]);
    await marker().route.del('::/0');
    await marker().route.add('0.0.0.0/0', { ...tunnel, from: '10.9.0.0/16' });
    expect(await both()).toEqual([0, 0]);
    await marker().route.add('0.0.0.0/0', { ...tunnel, from: '10.1.0.0/16', protocol: 'icmp' });
    expect(await both()).toEqual([1, 0]);
  });

  test("the node's own packets are tunnelled, but not its broadcasts", async () => {
    const { lab } = network;
    await marker().route.add('10.0.0.0/8', { ns: 123, mode: 'auto', tundst: lab.address('r3') });
    lab.sysctl('r2', 'ipv4/icmp_echo_ignore_broadcasts', 0);
    const before = await marked();
    for (const target of [network.sink, '-b 10.2.0.255']) lab.run('r1', `ping -c 1 -W 5 ${target}`);
    expect(await marked()).toBe(before + 1);
  });

  // Last, since they change the offloads.
  test.each(['on', 'off'] as const)(
    'TCP and UDP aggregates arrive whole, with offloads %s',
    async (state) => {
      const { lab, sink } = network;
      setOffloads(lab, state);
      if (state === 'off') setCoreMtu(lab, 1600);
      await mark();
      let [bytes, port, datagrams] = [0, 0, 0];
      const [events] = await network.eventsDuring(
        async () => ({ bytes, port } = await network.bulk()),
        ['r3'],
      );
      const seen = events
        .filter(({ packet }) => packet.dstPort === port)
        .reduce((sum, { packet }) => sum + packet.length, 0);
      if (hook === 'tc' || state === 'off') expect(seen).toBeGreaterThan(bytes / 2);

      const receiver = lab.udpSocket('sink', 6000).on('message', () => datagrams++);
      afterTest(() => receiver.close());
      // Linux 6.1 sends no UDP aggregate by a device that does not checksum.
      lab.run('source', 'ethtool -K to-r1 tx on');
      lab.run('source', `${WIRE} gso ::ffff:${sink} 6000 1000 4`);
      await network.datagrams({ count: 1 });
      expect(datagrams).toBe(4);
    },
  );
});
