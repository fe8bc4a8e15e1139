import { useNetwork } from '../support/network';

describe('a host as a node', () => {
  const network = useNetwork('tc', { routers: 2, fresh: true });

  beforeEach(async () => {
    const { lab } = network;
    await lab.node('r1').attach('to-source');
    await lab.node('r2').attach('to-sink');
    for (const [host, peer, id] of [
      ['source', 'r1', 100],
      ['sink', 'r2', 200],
    ] as const) {
      await lab
        .node(host)
        .apply({ version: 1, node: { id }, interfaces: [{ name: `to-${peer}` }], namespaces: [{ id: 123 }] });
    }
  });

  test.each(['auto', 'encap'])('marks its own packets and receives them, in mode %s', async (mode) => {
    await network.lab.node('source').route.add(network.sink, { ns: 123, mode, tundst: network.sink });
    const reports = await network.eventsDuring(
      () => network.datagrams({ count: 5 }),
      ['source', 'r1', 'r2', 'sink'],
    );
    expect(reports.map((events) => events.map(({ role }) => role))).toEqual(
      ['encap', 'transit', 'transit', 'decap'].map((role) => Array(5).fill(role)),
    );
    expect(reports.map(([{ data }]) => data.hopLimit)).toEqual([64, 63, 62, 61]);
    await network.bulk();
  });

  test('sends its packets unmarked while it has no route to the end of the tunnel', async () => {
    const source = network.lab.node('source');
    await source.route.add(network.sink, {
      ns: 123,
      mode: 'encap',
      tundst: 'fd00:bad::1',
      tunsrc: 'fd00:1::1',
    });
    await network.datagrams({ count: 5 });
    expect((await source.stats()).skipped.noTunnelRoute).toBe(5);
  });
});
