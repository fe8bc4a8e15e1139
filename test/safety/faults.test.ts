import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { awaitPath } from '../../src/lab/traffic';
import { IoamNode } from '../../src/node/node';
import { ioamctlAsync } from '../support/cli';
import { anchorOf, mapExists } from '../support/kernel-objects';
import { useNetwork } from '../support/network';
import { range } from '../support/range';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

describe.each(HOOKS)('%s', (hook) => {
  const network = useNetwork(hook, { routers: 2, fresh: true });
  const ip = (member: string, ...lines: string[]) => network.lab.run(member, 'ip -batch -', lines.join('\n'));
  const statesOf = async () =>
    (await network.lab.node('r1').status()).interfaces.map(({ name, state }) => `${name} ${state}`);

  async function expectBothToReport() {
    await awaitPath(network.lab, 'source', 'sink');
    const reports = await network.eventsDuring(() => network.datagrams({ count: 5 }));
    expect(reports.map((events) => events.map(({ role }) => role))).toEqual([
      Array(5).fill('encap'),
      Array(5).fill('decap'),
    ]);
  }

  const bringUp = (name: string) =>
    ip(
      'r1',
      `link set ${name} up`,
      `address replace fd00:2::1/64 dev ${name} nodad`,
      'route replace fd00:3::/64 via fd00:2::2',
    );

  test('an interface flaps, is renamed, is deleted and comes back', async () => {
    const { lab } = network;
    const node = lab.node('r1');
    await network.mark({ dev: 'to-r2' });
    for (let flaps = 0; flaps < 3; flaps++) {
      ip('r1', 'link set to-r2 down');
      await network.datagrams({ count: 5, expected: 0 });
      bringUp('to-r2');
    }
    await expectBothToReport();

    ip('r1', 'link set to-r2 down', 'link set to-r2 name uplink');
    bringUp('uplink');
    await expectBothToReport();
    expect(await statesOf()).toEqual(['to-source attached', 'uplink attached']);
    await node.set({ id: 9 });
    expect(await node.route.show()).toMatchObject([{ dev: 'uplink' }]);

    ip('r1', 'link del uplink');
    expect(await statesOf()).toEqual(['to-source attached', 'uplink gone']);
    await node.set({ id: 1 });
    ip('r1', `link add uplink type veth peer name to-r1 netns ${lab.netns('r2')}`);
    ip(
      'r2',
      'link set to-r1 up',
      'address add fd00:2::2/64 dev to-r1 nodad',
      'route add fd00:1::/64 via fd00:2::1',
    );
    bringUp('uplink');
    expect(await statesOf()).toEqual(['to-source attached', 'uplink detached']);
    for (const router of ['r1', 'r2']) await lab.node(router).refresh();
    await expectBothToReport();
  });

  test.each(['link del vpn', 'link set vpn netns SOURCE'])(
    'after "%s", a device with the same index is not taken for it',
    async (removal) => {
      const { lab } = network;
      const node = lab.node('r1');
      const replace = (name: string, peer: string) =>
        ip(
          'r1',
          removal.replace('SOURCE', lab.netns('source')),
          `link add ${name} index 50 type veth peer name ${peer}`,
        );
      ip('r1', 'link add vpn index 50 type veth peer name far');
      await node.attach('vpn', { edge: true, hook });
      replace('vpn', 'near');
      expect((await statesOf())[2]).toBe('vpn detached');
      await node.refresh();
      expect((await statesOf())[2]).toBe('vpn attached');
      ip('r1', 'link del vpn', 'link add unrelated index 50 type veth peer name other');
      await node.refresh();
      expect((await statesOf()).slice(2)).toEqual(['vpn gone']);
    },
  );

  test('an interface that moves to another network namespace is no longer worked on', async () => {
    const { lab } = network;
    await network.mark();
    ip('r1', `link set to-r2 netns ${lab.netns('source')}`);
    const before = await lab.node('r1').stats();
    ip(
      'source',
      'link set to-r2 up',
      'address add fd00:2::1/64 dev to-r2 nodad',
      'route replace fd00:3::/64 via fd00:2::2',
    );
    await awaitPath(lab, 'source', 'sink');
    expect(await statesOf()).toEqual(['to-source attached', 'to-r2 gone']);
    expect((await lab.node('r1').stats()).packets.marked).toBe(before.packets.marked);
    await lab.node('r1').reset();
    expect(lab.run('source', 'ip link show to-r2')).not.toContain('xdp');
  });
});

describe('with several commands at once', () => {
  const network = useNetwork('tc', { routers: 2 });

  test('each takes effect, readers see whole states, and the counters add up', async () => {
    const node = network.lab.node('r1');
    const run = (line: string) => ioamctlAsync(`${line} --netns ${network.lab.netns('r1')}`);
    await network.mark();
    const lines = [
      ...range(4, 1).flatMap((id) => [`namespace add ${id}`, `route add fd00:a${id}::/64 --ns 0`]),
      ...[
        'attach to-r2 --hook xdp --id 12',
        'attach to-source --edge --hook xdp --id 11',
        'status',
        'stats',
        'config',
      ],
    ];
    const { sent } = await network.underTraffic(async () => {
      expect(await Promise.all(lines.map(run))).toMatchObject(lines.map(() => ({ status: 0, stderr: '' })));
    });
    expect(await node.status()).toMatchObject({
      namespaces: 5,
      routes: 5,
      interfaces: [{ hook: 'xdp' }, { hook: 'xdp' }],
    });
    const { packets, events } = await node.stats();
    expect([packets.marked, events.emitted + events.lost + events.rateLimited]).toEqual([sent, sent]);
  });

  test('a change of hook in the midst of a status does not look like lost programs', async () => {
    const node = network.lab.node('r1');
    await node.attach('to-r2', { hook: 'tc' });
    const read = node.store.read.bind(node.store);
    jest.spyOn(node.store, 'read').mockImplementationOnce(async (use) => {
      const result = await read(use);
      await node.attach('to-r2', { hook: 'xdp' });
      return result;
    });
    expect((await node.status()).interfaces).toContainEqual(
      expect.objectContaining({ name: 'to-r2', hook: 'xdp', state: 'attached' }),
    );
  });

  test('resets and changes take turns, with readers between them', async () => {
    const nodes = await Promise.all(range(4).map(() => IoamNode.open({ netns: network.lab.netns('r1') })));
    const [resetting, ...changing] = nodes;
    let busy = true;
    const work = Promise.all([
      ...range(6).map(() => resetting.reset()),
      ...changing.flatMap((node, id) =>
        range(4).map(() => node.apply({ version: 1, node: { id }, interfaces: [{ name: 'to-r2' }] })),
      ),
    ]).finally(() => {
      busy = false;
    });
    const reader = network.lab.node('r1');
    await network.underTraffic(() =>
      until(async () => (await Promise.all([reader.status(), reader.stats(), reader.flows()])) && !busy),
    );
    await work;
    await Promise.all(nodes.map((node) => node.close()));
  });
});

test("a deleted network namespace's state goes at the next change on any node", async () => {
  const names = ['gone', 'other'].map((name) => `ioam-${process.pid}-${name}`);
  for (const name of names) execFileSync('ip', ['netns', 'add', name]);
  const [gone, other] = await Promise.all(names.map((netns) => IoamNode.open({ netns })));
  try {
    await gone.attach('lo');
    const anchor = anchorOf(gone);
    await gone.close();
    execFileSync('ip', ['netns', 'del', names.shift()]);
    await until(() => other.reset().then(() => !existsSync(gone.store.directory) && !mapExists(anchor)));
    expect((await other.set({ id: 1 })).changes.length).toBe(1);
  } finally {
    await other.reset();
    await other.close();
    for (const name of names) execFileSync('ip', ['netns', 'del', name]);
  }
});
