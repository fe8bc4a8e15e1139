/** A router on a real driver, between the lab's routers. `make test-kernels` runs it. */
import { CLI, jsonLines } from '../support/cli';
import { HOOKS } from '../support/router';
import { eventually } from '../support/wait';
import { GUEST_ADDRESS, useGuest } from './guest';

const { network, run } = useGuest(process.env.GUEST_KERNEL ?? '6.1');
const IOAMCTL = `'${process.execPath}' '${CLI}'`;
const DATAGRAMS = 20;

/** Which routers are in the domain, and what the guest is to do there. */
const CASES = [
  { name: 'marks inline', members: [2, 3], mode: 'inline', role: 'encap' },
  { name: 'marks in a tunnel', members: [2, 3], mode: 'encap', role: 'encap' },
  { name: 'passes inline marks on', members: [1, 2, 3], mode: 'inline', role: 'transit' },
  { name: 'passes a tunnel on', members: [1, 2, 3], mode: 'encap', role: 'transit' },
  { name: 'strips', members: [1, 2], mode: 'inline', role: 'decap' },
  { name: 'unwraps', members: [1, 2], mode: 'encap', role: 'decap' },
];

async function formDomain(hook: string, { members, mode }) {
  const tundst = members.at(-1) === 2 ? GUEST_ADDRESS : 'fd00:3::2';
  const configOf = (id: number, [west, east]: string[], ownHook = 'tc') => ({
    version: 1,
    node: { id },
    interfaces: members.includes(id)
      ? [
          { name: west, hook: ownHook, edge: id === members[0] },
          { name: east, hook: ownHook, edge: id === members.at(-1) },
        ]
      : [],
    routes:
      id === members[0] ? [{ prefix: network.sink, ns: 0, mode, ...(mode === 'encap' && { tundst }) }] : [],
  });
  await network.lab.node('r1').apply(configOf(1, ['to-source', 'to-r2']));
  await network.lab.node('r3').apply(configOf(3, ['to-r2', 'to-sink']));
  await run(`${IOAMCTL} apply - <<<'${JSON.stringify(configOf(2, ['eth0', 'eth1'], hook))}'`);
}

async function setCoreMtu(mtu: number) {
  for (const router of ['r1', 'r3']) network.lab.run(router, `ip link set to-r2 mtu ${mtu}`);
  await run(`ip link set eth0 mtu ${mtu}; ip link set eth1 mtu ${mtu}`);
}

const eventsTo = async (port: number) =>
  jsonLines(`${await run(`grep '"dstPort":${port}' /run/events || true`)}\n`.trimStart());
const segmentsTo = async (port: number) =>
  Number(
    await run(
      `{ grep '"dstPort":${port}' /run/events || true; } | sed 's/.*"segments":\\([0-9]*\\).*/\\1/' | awk '{ sum += $1 } END { print sum + 0 }'`,
    ),
  );

async function skippedAt(router: number) {
  const { skipped } =
    router === 2
      ? JSON.parse(await run(`${IOAMCTL} stats --json`))
      : await network.lab.node(`r${router}`).stats();
  return skipped;
}

beforeAll(() =>
  run(`${IOAMCTL} node set --id 2
    ${IOAMCTL} monitor --json >/run/events 2>/run/monitor &
    until [ -s /run/monitor ]; do sleep 0.2; done`),
);

test('the cards have checksum offload, TSO, GRO and several queues', async () => {
  const features = (await run('ethtool -k eth0')).split('\n').map((line) => line.trim());
  for (const name of [
    'rx-checksumming',
    'tx-checksumming',
    'tx-tcp6-segmentation',
    'generic-receive-offload',
  ])
    expect(features).toContainEqual(expect.stringMatching(`^${name}: on`));
  expect(await run('ethtool -l eth0')).toMatch(/Current.*Combined:\s+2/s);
});

describe.each(HOOKS)('under %s', (hook) => {
  test.each(CASES)('the guest $name', async (item) => {
    await formDomain(hook, item);
    await network.datagrams({ count: 1 });
    const port = 10_000 + 10 * CASES.indexOf(item) + HOOKS.indexOf(hook);
    const [atEnd] = await network.eventsDuring(() => network.datagrams({ count: DATAGRAMS, port }), ['r3']);
    expect(atEnd.length).toBe(item.members.includes(3) ? DATAGRAMS : 0);
    await eventually(async () =>
      expect((await eventsTo(port)).map(({ kind, role }) => `${kind} ${role}`)).toEqual(
        Array(DATAGRAMS).fill(`dex ${item.role}`),
      ),
    );

    for (const mtu of [1500, 1600]) {
      await setCoreMtu(mtu);
      const before = await skippedAt(item.members[0]);
      const transfer = await network.bulk(2);
      const after = await skippedAt(item.members[0]);
      // Without room, only aggregates are marked, and how many there are is up to the timing.
      const hasRoom = mtu === 1600;
      if (hasRoom) expect(after).toEqual({ ...before, resent: after.resent });
      // With any XDP program these cards reorder now and then, and a late segment is taken for a resent one.
      const least = hasRoom && after.resent === before.resent ? transfer.bytes / 1500 : 1;
      await eventually(async () => expect(await segmentsTo(transfer.port)).toBeGreaterThan(least));
      if (hook === 'tc')
        expect(
          await run(`grep '"dstPort":${transfer.port}' /run/events | grep -vc '"segments":1,'`),
        ).not.toBe('0');
    }
  });

  test('the programs ran where they were asked to, and lost nothing', async () => {
    const { interfaces } = JSON.parse(await run(`${IOAMCTL} status --json 2>/dev/null`));
    expect(interfaces.map(({ xdpMode }) => xdpMode)).toEqual(
      Array(2).fill(hook === 'tc' ? undefined : 'native'),
    );
    const { events, packets } = JSON.parse(await run(`${IOAMCTL} stats --json`));
    // TCP would send again what was damaged or refused, and so hide it.
    expect(network.lab.run('sink', 'nstat -asz TcpInCsumErrors')).toMatch(/TcpInCsumErrors +0 /);
    expect(await run('cat /sys/class/net/eth?/statistics/{rx,tx}_errors | sort -u')).toBe('0');
    expect([events.lost, packets.malformed, packets.droppedAtEdge]).toEqual([0, 0, 0]);
    if (hook === 'xdp-forward') expect(packets.redirected).toBeGreaterThan(1000);
    else expect(packets.redirected).toBe(0);
  });
});
