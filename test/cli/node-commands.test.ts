import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { selectorsOf } from '../../src/node/config/route';
import { CLI, ioamctl, jsonLines, startIoamctl } from '../support/cli';
import { useNetwork } from '../support/network';
import { until } from '../support/wait';

const network = useNetwork('tc', { routers: 3 });
const r1 = (line: string, options = {}) => ioamctl(`--netns ${network.lab.netns('r1')} ${line}`, options);
const json = (line: string) => JSON.parse(r1(`${line} --json`).stdout);
const programIds = () =>
  network.lab.run('r1', `bpftool link show pinned ${network.lab.node('r1').store.directory}/links/2-egress`);

test('configuration outlasts the command, keeps every bit, and changes without attaching again', () => {
  const before = programIds();
  for (const line of [
    'schema add 21 hello',
    'namespace add 7 --data 0x1234 --wide 0xFEDCBA9876543211 --timestamp ntp',
    'namespace set 7 --schema 21',
    'node set --id-wide 0xffffffffffff01 --event-rate-limit 0',
    'route add fd00:9::1/64 --ns 7 --trace-type node-id,queue-depth --freq 1/10 --dport 53',
  ]) {
    expect(r1(line)).toEqual({ status: 0, stdout: '', stderr: '' });
  }
  expect(json('namespace show')[0]).toEqual({
    id: 7,
    data: 0x1234,
    wide: '0xfedcba9876543211',
    timestamp: 'ntp',
    schema: 21,
  });
  expect(json('route show')).toMatchObject([
    { prefix: 'fd00:9::/64', traceType: '0x820000', freq: '1/10', mode: 'inline', dport: 53 },
  ]);
  expect(
    ['fd00:9::/64', 'fd00:8::/64'].map(
      (prefix) => JSON.parse(r1(`--json route show ${prefix}`).stdout).length,
    ),
  ).toEqual([1, 0]);
  expect(json('status')).toMatchObject({
    id: 1,
    idWide: '0xffffffffffff01',
    interfaces: [{ role: 'edge', state: 'attached' }, { role: 'core' }],
    warnings: [],
  });
  expect(r1('route del fd00:9::/64').status).toBe(0);
  expect(programIds()).toBe(before);
});

test('a route keeps its way of sampling, and the default adds no key', () => {
  const prefix = 'fd00:9::/64';
  const shown = ['', ' --sample first', ' --sample random', ' --sample flows'].map((flag) => {
    expect(r1(`route replace ${prefix} --ns 0 --freq 1/8${flag}`).status).toBe(0);
    return json(`route show ${prefix}`)[0];
  });
  expect(shown[0]).not.toHaveProperty('sample');
  expect(shown.slice(1)).toEqual([
    shown[0],
    { ...shown[0], sample: 'random' },
    { ...shown[0], sample: 'flows' },
  ]);
  expect(r1(`route show ${prefix}`).stdout).toContain('  1/8 flows  ');
  expect(r1('apply -', { input: r1('config').stdout }).stdout).toContain('no changes');
  expect(r1(`route del ${prefix}`).status).toBe(0);
});

test('del takes every route of a prefix only when nothing narrows it', async () => {
  const prefix = 'fd00:3:1::/64';
  const node = network.lab.node('r1');
  const left = async () => (await node.route.show(prefix)).map(selectorsOf).map(String);
  for (const selectors of [{}, { dport: 443 }, { dport: 443, protocol: 'tcp' }, { dev: 'to-r2' }])
    await node.route.add(prefix, { ns: 0, ...selectors });
  expect(r1(`route del ${prefix} --protocol tcp`).status).toBe(2);
  expect(r1(`route del ${prefix} dev to-r2`).stderr).toContain('give --dev to-r2');
  expect(r1(`route del ${prefix} --dport 443`).status).toBe(0);
  expect(await left()).toEqual(['', 'protocol 6,dport 443', 'dev to-r2']);
  expect(r1(`route del ${prefix} dev to-source`)).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('not dev to-source'),
  });
  await node.route.add(prefix, { ns: 0 });
  expect(r1(`--exact route delete ${prefix}`).status).toBe(0);
  expect(await left()).toEqual(['protocol 6,dport 443', 'dev to-r2']);
  expect(r1(`route del ${prefix}`).status).toBe(0);
  expect(await left()).toEqual([]);
});

test('options that attaching again takes away, and IDs that mean none, get a warning', async () => {
  const before = await network.lab.node('r1').config();
  expect(r1('attach to-r2 --hook xdp --id 65535 --id-wide 5').stderr).toContain('will not name to-r2');
  expect(r1('attach to-r2 --id 12').stderr).toContain('to-r2 no longer has --hook xdp --id-wide 5;');
  expect(r1('attach to-r2 --id 13').stderr).toBe('');
  expect(r1('node set --id 0xffffff').stderr).toContain('will not name this node');
  await network.lab.node('r1').apply(before);
});

test('nsenter and ip netns exec see the same node', () => {
  const name = network.lab.netns('r1');
  for (const through of [
    ['nsenter', `--net=/run/netns/${name}`],
    ['ip', 'netns', 'exec', name],
  ]) {
    expect(JSON.parse(ioamctl('status --json', { through }).stdout)).toEqual(json('status'));
  }
});

test('where its state would vanish, it says so', () => {
  const hidden = [
    'unshare',
    '--mount',
    '--net',
    '--fork',
    'sh',
    '-c',
    'mount -t tmpfs none /run && exec unshare --mount "$@"',
    'sh',
  ];
  expect(ioamctl('node set --id 1', { through: hidden })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('would vanish'),
  });
});

test.each([
  ['route add ::/0 --ns 123 --trace-type 0x010000', 'checksum complement'],
  ['route add ::/0 --ns 123 --trace-type 0x800800', 'bits 12 to 21'],
  ['route add ::/0 --ns 9', 'there is no namespace 9'],
  ['route add ::/0 --ns 123 --freq 2/1', '1 <= K <= N'],
  ['route add ::/0 --ns 123 --sample flow', 'first, random, flows'],
  ['route add ::/0 --ns 123 --mode encap', 'needs tundst'],
  ['route add 10.0.0.0/8 --ns 123', 'IPv6 prefix'],
  ['attach to-r2 nosuch0 --edge', 'there is no interface "nosuch0"'],
  ['node set --id 16777216', 'from 0 to 16777215'],
  ['namespace add 123', 'exists already'],
  ['namespace del 0', 'always known'],
  ['statsu', 'did you mean stat'],
])('%s is refused in one line, and changes nothing', async (line, cause) => {
  const before = await network.lab.node('r1').config();
  const { status, stdout, stderr } = r1(line);
  expect([status, stdout, stderr.split('\n').length]).toEqual([2, '', 2]);
  expect(stderr).toContain(cause);
  expect(await network.lab.node('r1').config()).toEqual(before);
});

test('an unknown network namespace, and missing privilege, each get one message', () => {
  expect(ioamctl('status --netns no-such-netns')).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/^ioamctl: there is no network namespace.*\n$/),
  });
  const through = ['setpriv', '--bounding-set=-all', '--inh-caps=-all'];
  expect(r1('reset', { through })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^ioamctl: permission denied.*run as root.*\n$/),
  });
});

test('monitors see the same events, filter them, and end cleanly', async () => {
  await network.mark();
  const monitor = (options: string) => startIoamctl(`monitor --netns ${network.lab.netns('r2')} ${options}`);
  const [counting, endless, filtered] = await Promise.all(
    ['--json --count 2', '--port 7100', '--role decap'].map(monitor),
  );
  await network.datagrams({ count: 3, port: 7100 });
  const { status, stdout } = await counting.ended;
  expect([status, jsonLines(stdout).map(({ role }) => role)]).toEqual([0, ['transit', 'transit']]);
  await until(() => endless.output.stdout.includes('seq 2 '));
  expect(await endless.stop('SIGINT')).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('> [fd00:4::2]:7100 length 148 hlim 62 node 2 in 21 out 22\n'),
  });
  expect(await filtered.stop('SIGTERM')).toMatchObject({ status: 0, stdout: '' });
  expect(json('flows')).toMatchObject([{ dstPort: 7100, packets: 3 }]);
  expect(json('stats')).toMatchObject({
    events: { emitted: 3, lost: 0, rateLimited: 0 },
    packets: { marked: 3, stripped: 0, malformed: 0 },
  });
});

test('a closed pipe ends monitor quietly', async () => {
  const { child, ended } = await startIoamctl(`monitor --netns ${network.lab.netns('r2')}`);
  child.stdout.destroy();
  await network.datagrams({ count: 1 });
  expect(await ended).toMatchObject({ status: 0, stderr: 'listening for events\n' });
});

test.each(['', 'tcx,direct-reads'])('reset leaves nothing behind, without [%s]', async (without) => {
  const { lab } = network;
  const env = { ...process.env, IOAMCTL_WITHOUT: without };
  const ours = () =>
    ['ip link', 'tc qdisc', 'tc filter show dev to-r2 egress'].map((line) => lab.run('r1', line));
  await lab.node('r1').reset();
  const before = ours();
  for (const line of ['attach to-source --edge --hook xdp', 'attach to-r2', 'route add ::/0 --ns 0'])
    expect(r1(line, { env }).status).toBe(0);
  expect((await network.eventsDuring(() => network.datagrams({ count: 1 })))[0].length).toBe(1);
  const directory = lab.node('r1').store.directory;
  const { id } = JSON.parse(lab.run('r1', `bpftool -j map show pinned ${directory}/maps/path_mtus`));
  expect(r1('reset')).toEqual({ status: 0, stdout: '', stderr: '' });
  expect([existsSync(directory), ours()]).toEqual([false, before]);
  // The map goes only when every program that uses it has gone.
  await until(() => !JSON.parse(lab.run('r1', 'bpftool -j map show')).some((map) => map.id === id));
});

describe('the manual', () => {
  const blocksOf = (file: string, language: string) =>
    [
      ...readFileSync(join(__dirname, '../..', file), 'utf8').matchAll(
        new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs'),
      ),
    ].map(([, block]) => block);
  const resetAll = () =>
    Promise.all(network.lab.topology.routers.map((router) => network.lab.node(router).reset()));

  /** Sends packets until the process ends, and gives what it printed. */
  async function underTraffic(args: string[]) {
    const child = spawn(process.execPath, args, { cwd: join(__dirname, '../..') });
    let printed = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        printed += text;
      });
    }
    const closed = once(child, 'close');
    await until(async () => (await network.datagrams({ count: 20, port: 7000 })) && child.exitCode !== null);
    expect([(await closed)[0], printed]).toEqual([0, expect.anything()]);
    return printed;
  }

  test("the README's three routers work", async () => {
    await resetAll();
    const lines = blocksOf('README.md', 'sh')
      .find((block) => block.startsWith('ioamctl'))
      .split('\n')
      .filter(Boolean);
    const commands = lines.map((line) =>
      line.replace(/^ioamctl --netns (\w+)/, (_, name) => `--netns ${network.lab.netns(name)}`),
    );
    for (const command of commands.slice(0, -1))
      expect(ioamctl(command)).toEqual({ status: 0, stdout: '', stderr: '' });
    expect(await underTraffic([CLI, ...commands.at(-1).split(' ')])).toMatch(
      /transit ns 0 flow \d+ seq \d+ udp .* hlim 62 node 2 in - out -/,
    );
  });

  test("the API's examples run", async () => {
    await network.lab.node('r1').reset();
    const printed = [];
    for (const example of blocksOf('docs/api.md', 'ts')) {
      printed.push(
        await underTraffic([
          '--input-type=module',
          '-e',
          example.replace("'r1'", `'${network.lab.netns('r1')}'`),
        ]),
      );
    }
    expect(printed).toEqual(
      [
        /^1 \d+\n$/,
        /"queueDepth":0/,
        /^[1-9]\d*\n$/,
        /^fd00:1::1 fd00:4::2 \d+ 0$/m,
        /^INVALID_ARGUMENT \[ 'freq' \]/,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
  });
});
