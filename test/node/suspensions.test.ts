import { LIMITS } from '../../src/node/limits';
import { ioamctl, ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { useNetwork } from '../support/network';
import { range } from '../support/range';
import { horizonsOf, learnMtu, suspend } from '../support/suspensions';
import { until } from '../support/wait';

const network = useNetwork('tc', { routers: 2 });
const node = () => network.lab.node('r1');
const r1 = (line: string) => ioamctl(`--netns ${network.lab.netns('r1')} ${line}`);
const secondsBetween = (from: string, to: string) => Math.round((Date.parse(to) - Date.parse(from)) / 1000);
const subjects = ({ suspensions, pathMtus }) => [
  suspensions.map(({ destination, tunnelEnd }) => `${destination} ${tunnelEnd}`).sort(),
  pathMtus.map(({ destination }) => destination),
];

afterEach(() => node().resume());

test('status lists what is in force, with why, and leaves out what is over', async () => {
  const before = Date.now();
  suspend(node(), {
    dst: 'fd00:9::1',
    cause: 'header-refused',
    times: 3,
    reporter: 'fd00:2::2',
    icmp: [4, 2],
  });
  suspend(node(), { end: 'fd00:8::1', cause: 'handshakes' });
  suspend(node(), { dst: 'fd00:9::2', end: 'fd00:8::2', cause: 'loop' });
  suspend(node(), { dst: 'fd00:9::3', until: -1 });
  suspend(node(), { end: 'fd00:8::3', cause: 'handshakes', until: -2, forgotten: -1 });
  learnMtu(node(), 'fd00:9::4', 1400);
  learnMtu(node(), 'fd00:9::5', 1300, -1);

  const { suspensions, pathMtus, warnings } = JSON.parse(r1('status --json').stdout);
  expect(suspensions).toMatchObject([
    {
      destination: null,
      tunnelEnd: 'fd00:8::1',
      cause: 'handshakes',
      reporter: null,
      icmp: null,
    },
    {
      destination: 'fd00:9::1',
      tunnelEnd: null,
      cause: 'header-refused',
      text: 'marking is suspended towards fd00:9::1 (reported by fd00:2::2): an ICMPv6 error blamed the Hop-by-Hop header; make its sender accept the header, or end the domain before it',
      times: 3,
      reporter: 'fd00:2::2',
      icmp: { type: 4, code: 2 },
    },
    { destination: 'fd00:9::2', tunnelEnd: 'fd00:8::2', cause: 'loop', times: 1 },
  ]);
  expect(suspensions.map(({ since, retryAt }) => secondsBetween(since, retryAt))).toEqual([301, 301, 301]);
  expect(Date.parse(suspensions[1].retryAt)).toBeGreaterThan(before + 299_000);
  expect(Date.parse(suspensions[1].since)).toBeLessThan(Date.now());
  expect(pathMtus).toEqual([{ destination: 'fd00:9::4', mtu: 1400, expiresAt: expect.any(String) }]);
  expect(warnings).toEqual([expect.stringContaining('marking is suspended for 3 destinations or tunnels')]);

  const text = r1('status').stdout;
  expect(text).toMatch(/^all +fd00:8::1 +handshakes +\S+Z +\S+Z +1 +-$/m);
  expect(text).toMatch(/^fd00:9::1 +- +header-refused +\S+Z +\S+Z +3 +fd00:2::2$/m);
  expect(text).toMatch(/^loop: tunnelled packets came back to this node; /m);
  expect(text).toMatch(/^fd00:9::4 +1400 +\S+Z$/m);
});

test('resume clears one destination, one end with all in its tunnel, or everything', async () => {
  suspend(node(), { dst: 'fd00:9::1' });
  suspend(node(), { dst: 'fd00:9::1', end: 'fd00:8::1' });
  suspend(node(), { dst: 'fd00:9::2', end: 'fd00:8::1' });
  suspend(node(), { end: 'fd00:8::1' });
  suspend(node(), { dst: 'fd00:9::3' });
  for (const address of ['fd00:9::1', 'fd00:9::3']) learnMtu(node(), address, 1400);

  expect(subjects(await node().resume('FD00:9:0::1'))).toEqual([
    ['fd00:9::1 fd00:8::1', 'fd00:9::1 null'],
    ['fd00:9::1'],
  ]);
  expect(subjects(JSON.parse(r1('resume fd00:8::1 --json').stdout))).toEqual([
    ['fd00:9::2 fd00:8::1', 'null fd00:8::1'],
    [],
  ]);
  expect(r1('resume fd00:8::1')).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^nothing to clear/),
  });
  for (const bad of ['fd00:9::3/128', '::', '10.0.0'])
    expect(r1(`resume ${bad}`)).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringContaining("tunnel's end"),
    });
  await expect(node().resume(undefined, { dryRun: true } as never)).rejects.toThrow('dryRun');
  expect(subjects(await node().status())).toEqual([['fd00:9::3 null'], ['fd00:9::3']]);

  expect(r1('resume').stdout).toBe(
    'resumed marking towards fd00:9::3 (resent)\nforgot the MTU of 1400 towards fd00:9::3\ncleared 1 suspension and 1 learnt MTU\n',
  );
  expect(await node().status()).toMatchObject({ suspensions: [], pathMtus: [], warnings: [] });
  expect(horizonsOf(node())).toEqual(Buffer.alloc(16));
});

test('what the datapath suspends shows in status, and is marked again after resume', async () => {
  const { lab, sink } = network;
  await network.mark({ mode: 'encap' });
  const config = await lab.node('r2').config();
  await lab.node('r2').reset();
  const before = Date.now();
  await network.datagrams({ count: 1, expected: 0 });
  const suspension = await until(async () => (await node().status()).suspensions[0]);
  expect(suspension).toMatchObject({
    destination: null,
    tunnelEnd: lab.address('r2'),
    cause: 'tunnel-refused',
    reporter: lab.address('r2'),
    icmp: { type: 4, code: 1 },
    times: 1,
  });
  expect(Date.parse(suspension.since)).toBeGreaterThan(before - 1000);
  expect(secondsBetween(suspension.since, suspension.retryAt)).toBe(5);

  await lab.node('r2').apply(config);
  await node().resume(lab.address('r2'));
  const [events] = await network.eventsDuring(() => network.datagrams({ count: 3 }));
  expect(events).toHaveLength(3);
  await node().route.del(sink);
});

test('the text stays short, however much is suspended', async () => {
  const count = LIMITS.suspensions / 2;
  for (const index of range(count)) {
    suspend(node(), { dst: `fd00:9::${index}` });
    learnMtu(node(), `fd00:9::${index}`, 1400);
  }
  const text = r1('status').stdout;
  expect(text.match(/^fd00:9::/gm)).toHaveLength(20);
  expect(text.match(/^and .*/gm)).toEqual(Array(2).fill(`and ${count - 10} more; --json lists all`));
  expect((await node().status()).suspensions).toHaveLength(count);
  expect(r1('resume').stdout.split('\n').slice(21)).toEqual([
    `and ${count - 10} more`,
    `cleared ${count} suspensions and ${count} learnt MTUs`,
    '',
  ]);
});

test("a node without state, or with the first release's, has no suspensions", async () => {
  const host = network.lab.node('source');
  expect(await host.resume()).toEqual({ suspensions: [], pathMtus: [] });
  expect(host.store.exists()).toBe(false);
  await ioamctlAsync(`node set --id 9 --netns ${network.lab.netns('source')}`, { cli: RELEASED_CLI });
  learnMtu(host, 'fd00:9::1', 1400);
  expect(horizonsOf(host)).toBeUndefined();
  expect(subjects(await host.status())).toEqual([[], ['fd00:9::1']]);
  expect(subjects(await host.resume())).toEqual([[], ['fd00:9::1']]);
});
