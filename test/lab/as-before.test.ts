/** What operators do to a network works the same while every packet is marked. */
import { afterTest } from '../support/cleanup';
import { SOURCE, useNetwork } from '../support/network';
import { HOOKS } from '../support/router';

describe.each(HOOKS)('%s', (hook) => {
  const network = useNetwork(hook, { routers: 3 });
  const run = (member: string, line: string, input?: string) => network.lab.run(member, line, input);
  const packetsOf = async (router: string) => (await network.lab.node(router).stats()).packets;

  /** Makes a change that is undone after the test. */
  function forNow(member: string, change: string, undo: string, input?: string) {
    run(member, change, input);
    afterTest(() => run(member, undo));
  }

  /** How many of five datagrams to `port` have arrived by the time that later ones to an open port do. */
  async function arrivals(port: number) {
    let count = 0;
    const receiver = network.lab.udpSocket('sink', port).on('message', () => count++);
    const sender = network.lab.udpSocket('source');
    for (let index = 0; index < 5; index++)
      await new Promise((done) => sender.send('x', port, network.sink, done));
    await network.datagrams({ count: 2, intervalMs: 20 });
    for (const socket of [sender, receiver]) socket.close();
    return count;
  }

  describe.each(['inline', 'encap'])('%s', (mode) => {
    beforeAll(async () => {
      await network.mark({ mode });
      await network.lab
        .node('r3')
        .route.replace(SOURCE, { ns: 123, mode, ...(mode === 'encap' && { tundst: 'fd00:2::1' }) });
    });

    test('ping, also in fragments', async () => {
      const [, middle] = await network.eventsDuring(() => network.ping(3));
      expect(middle.length).toBe(6);
      expect(() => network.ping(2, 4000)).not.toThrow();
    });

    test.each(['-U', '-I', '-T'])('traceroute %s, to which a tunnel is one hop', (probe) => {
      const hops = run('source', `traceroute -6 -n -q 1 -N 1 -m 6 ${probe} ${network.sink}`).match(
        /(?<=^ \d {2})\S+/gm,
      );
      expect(hops).toEqual([
        'fd00:1::2',
        ...(mode === 'inline' ? ['fd00:2::2'] : []),
        'fd00:3::2',
        network.sink,
      ]);
    });

    if (hook === 'xdp-forward') return;

    test.each(mode === 'inline' ? ['r1', 'r2', 'r3'] : ['r1', 'r3'])(
      "nftables on %s sees the user's ports",
      async (router) => {
        const rules =
          'table ip6 t { chain c { type filter hook forward priority 0; udp dport 5001 drop; }; }';
        forNow(router, 'nft -f -', 'nft delete table ip6 t', rules);
        expect([await arrivals(5001), await arrivals(5002)]).toEqual([0, 5]);
      },
    );

    test.each(['r1', 'r3'])('a policy route on %s follows a firewall mark', async (router) => {
      const rules =
        'table ip6 t { chain c { type filter hook prerouting priority 0; udp dport 5003 meta mark set 7; }; }';
      forNow(router, 'nft -f -', 'nft delete table ip6 t', rules);
      forNow(router, 'ip -6 route add blackhole default table 7', 'ip -6 route flush table 7');
      forNow(router, 'ip -6 rule add fwmark 7 table 7', 'ip -6 rule del fwmark 7');
      expect([await arrivals(5003), await arrivals(5004)]).toEqual([0, 5]);
    });
  });

  test('a rule by port applies to marked packets in transit', async () => {
    await network.mark();
    forNow('r2', 'ip -6 rule add ipproto udp dport 5005 blackhole', 'ip -6 rule del dport 5005');
    expect([await arrivals(5005), await arrivals(5006)]).toEqual([0, 5]);
  });

  if (hook === 'xdp-forward') {
    const redirectedAt = async (router: string) => {
      const before = await packetsOf(router);
      await network.datagrams({ count: 10 });
      return (await packetsOf(router)).redirected - before.redirected;
    };

    test('a new route takes effect at once, and so does its removal', async () => {
      expect(await redirectedAt('r2')).toBeGreaterThan(5);
      run('r2', `ip -6 route add unreachable ${network.sink}`);
      expect(() => run('source', `ping -c 1 -W 5 ${network.sink}`)).toThrow('Destination unreachable');
      run('r2', `ip -6 route del unreachable ${network.sink}`);
      expect(await redirectedAt('r2')).toBeGreaterThan(5);
    });

    test("a neighbour's new address is used, and so is the router's own", async () => {
      run('r3', 'ip link set to-r2 address 02:00:00:00:00:99');
      run('r2', 'ip -6 neighbour replace fd00:3::2 dev to-r3 lladdr 02:00:00:00:00:99 nud reachable');
      expect(await redirectedAt('r2')).toBeGreaterThan(5);
      expect(await redirectedAt('r3')).toBeGreaterThan(5);
      run('r2', 'ip -6 neighbour flush dev to-r3');
      await network.datagrams({ count: 1 });
      expect(await redirectedAt('r2')).toBeGreaterThan(5);
    });
  }

  // Last, since the nodes remember a narrow link for ten minutes.
  test.each(['inline', 'encap'])('path MTU discovery finds a narrow core link, %s', async (mode) => {
    await network.mark({ mode });
    forNow('r2', 'ip link set to-r3 mtu 1400', 'ip link set to-r3 mtu 1500');
    forNow('r3', 'ip link set to-r2 mtu 1400', 'ip link set to-r2 mtu 1500');
    run('source', 'ip -6 route flush cache');
    const pathMtu = Number(
      /Resume: pmtu (\d+)/.exec(run('source', `tracepath -6 -n -m 8 ${network.sink}`))[1],
    );
    expect(pathMtu).toBe(1400);
    await network.datagrams({ count: 2, size: pathMtu - 48 });
    await network.bulk(1);
  });
});
