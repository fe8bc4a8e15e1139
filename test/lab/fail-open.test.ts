/** Whatever discards marked packets, traffic goes on; and ordinary loss switches nothing off. */
import { once } from 'node:events';
import { setCoreMtu } from '../../src/lab/domain';
import { transfer } from '../../src/lab/traffic';
import { afterTest } from '../support/cleanup';
import { SOURCE, useNetwork } from '../support/network';
import { until } from '../support/wait';

const MEBIBYTE = 1 << 20;

// Under xdp the same program marks as under tc.
describe.each(['tc', 'xdp-forward'])('%s', (hook) => {
  const network = useNetwork(hook, { routers: 3 });
  const marker = () => network.lab.node('r1');
  const suspended = async () => (await marker().status()).suspensions;
  const marked = async () => (await marker().stats()).packets.marked;
  const filter = (rules: string) =>
    network.lab.run(
      'r2',
      'nft -f -',
      `flush ruleset\ntable ip6 t { chain c { type filter hook forward priority 0; ${rules}; }; }`,
    );

  let [nextPort, tunnels] = [8000, 0];
  /** To an end that the node knows nothing of yet. */
  function tunnel() {
    const tundst = `fd00:3::e:${++tunnels}`;
    network.lab.run('r3', `ip address add ${tundst}/64 dev to-r2 nodad preferred_lft 0`);
    network.lab.run('r2', `ping -c 1 ${tundst}`);
    return network.mark({ mode: 'encap', tundst });
  }

  /** An open connection from the source, and a way to move bytes over it in either direction. */
  async function connect() {
    const { lab, sink } = network;
    const port = nextPort++;
    const accepted = new Promise((resolve) => lab.tcpServer('sink', port, resolve));
    const client = lab.tcpConnect('source', sink, port);
    const [server] = await Promise.all([accepted, once(client, 'connect')]);
    async function move(direction: string, bytes = MEBIBYTE) {
      const [from, to] = direction === 'up' ? [client, server] : [server, client];
      let received = 0;
      to.removeAllListeners('data').on('data', (chunk) => {
        received += chunk.length;
      });
      from.write(Buffer.alloc(bytes));
      await until(() => received === bytes, `${bytes} bytes ${direction}`);
    }
    return move;
  }

  beforeAll(async () => {
    const { lab } = network;
    await lab.node('r2').reset();
    setCoreMtu(lab, 1600);
    // Single segments, as on a cable.
    for (const { owner, name } of lab.ports) lab.run(owner, `ethtool -K ${name} tx off tso off gso off`);
    lab.run('r2', 'ethtool -K to-r1 gro on');
    lab.run('r2', 'ethtool -K to-r3 gro on');
  });
  beforeEach(async () => {
    filter('accept');
    await marker()
      .route.del(network.sink)
      .catch(() => undefined);
    await marker().resume();
  });

  test.each(['up', 'down'])('a connection gets %s past a router that drops Hop-by-Hop', async (direction) => {
    filter('exthdr hbh exists drop');
    await network.mark();
    const move = await connect();
    await until(async () => {
      await move(direction);
      return (await suspended()).length;
    });
    expect(await suspended()).toMatchObject([
      { destination: network.sink, tunnelEnd: null, cause: 'resent' },
    ]);
    await network.datagrams({ count: 5 });
  });

  test('so does one that is marked both ways', async () => {
    const { lab } = network;
    filter('exthdr hbh exists drop');
    await network.mark();
    await lab.node('r3').route.add(SOURCE, { ns: 123 });
    afterTest(() => lab.node('r3').route.del(SOURCE));
    const move = await connect();
    await move('up');
    await move('down');
    expect((await lab.node('r3').stats()).skipped.resent).toBeGreaterThan(0);
  });

  test('so does one that was open before, when only large marked packets vanish', async () => {
    await network.mark();
    const move = await connect();
    await move('up');
    filter('exthdr hbh exists meta length > 1000 drop');
    await until(async () => {
      await move('up');
      return (await suspended()).length;
    });
    expect(await suspended()).toMatchObject([{ cause: 'resent' }]);
  });

  test.each(['inline', 'encap'])('a link that loses 5% leaves a flow marked, %s', async (mode) => {
    await (mode === 'inline' ? network.mark() : tunnel());
    const move = await connect();
    filter('iifname to-r1 numgen inc mod 20 == 0 drop');
    const before = await marker().stats();
    await move('up', 2 * MEBIBYTE);
    const after = await marker().stats();
    expect([await suspended(), after.skipped.suspended]).toEqual([[], before.skipped.suspended]);
    expect(after.packets.marked - before.packets.marked).toBeGreaterThan(((2 * MEBIBYTE) / 1440) * 0.9);
  });

  test('a connection gets past a firewall that sees only the replies of a tunnel', async () => {
    const { resent } = (await marker().stats()).skipped;
    filter('ct state invalid drop');
    await tunnel();
    const move = await connect();
    await move('up');
    await move('down');
    expect((await marker().stats()).skipped.resent).toBeGreaterThan(resent);
  });

  test.each(['up', 'down'])('so does one that was open before the tunnel, %s', async (direction) => {
    filter('ct state invalid drop');
    const move = await connect();
    const before = await marked();
    await tunnel();
    await move(direction, 4 * MEBIBYTE);
    expect(await marked()).toBeGreaterThan(before);
  });

  test('an end that refuses the tunnel costs one packet, and marking is tried again', async () => {
    const end = 'fd00:2::2';
    await network.mark({ mode: 'encap', tundst: end });
    await network.datagrams({ count: 1, expected: 0 });
    const [first] = await until(async () => ((await suspended()).length ? suspended() : undefined));
    expect(first).toMatchObject({ tunnelEnd: end, cause: 'tunnel-refused', reporter: end, times: 1 });
    await network.datagrams({ count: 5 });
    const [second] = await until(async () => {
      await network.datagrams({ count: 1, expected: 0, intervalMs: 100 });
      return (await suspended())[0]?.times === 2 && suspended();
    });
    expect(Date.parse(second.retryAt) - Date.parse(second.since)).toBeCloseTo(10_000, -1);
  });

  test('a router that rejects Hop-by-Hop refuses no connection, and is found out', async () => {
    filter('exthdr hbh exists reject');
    await network.mark();
    const port = nextPort++;
    await until(async () => {
      expect(await transfer(network.lab, { from: 'source', to: 'sink', port, bytes: 1000 })).toBe(1000);
      return (await suspended()).length;
    });
    expect(await suspended()).toMatchObject([{ cause: 'rejected', reporter: 'fd00:2::2' }]);
  });

  test('a firewall that resets marked segments ends no connection', async () => {
    filter('ip6 nexthdr != tcp meta l4proto tcp reject with tcp reset');
    await network.mark({ freq: '1/20' });
    const move = await connect();
    await until(async () => {
      await move('up');
      return (await suspended()).length;
    });
    expect((await marker().stats()).packets.errorsAbsorbed).toBeGreaterThan(0);
  });

  test('a port that is closed to all packets is not blamed on the mark', async () => {
    const { lab, sink } = network;
    lab.sysctl('r2', 'ipv6/icmp/ratelimit', 0);
    filter('tcp dport 99 reject');
    await network.mark();
    const refusal = async () => (await once(lab.tcpConnect('source', sink, 99), 'error'))[0].code;
    expect(await refusal()).toBe('ECONNREFUSED');
    const before = await marker().stats();
    expect(await refusal()).toBe('ECONNREFUSED');
    expect(await marker().stats()).toMatchObject({
      packets: { marked: before.packets.marked + 1, errorsAbsorbed: before.packets.errorsAbsorbed },
    });
    expect(await suspended()).toEqual([]);
  });
});
