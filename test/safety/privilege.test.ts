import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { CLI, ioamctl } from '../support/cli';
import { useNetwork } from '../support/network';
import { until } from '../support/wait';
import { copyPublicRelease } from './release';

const TO_CHANGE = ['bpf', 'net_admin', 'perfmon'];
const NOBODY = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];
const network = useNetwork('tc', { routers: 2 });

const inR1 = () => ['nsenter', `--net=/run/netns/${network.lab.netns('r1')}`];
const only = (capabilities: string[]) => [
  'setpriv',
  '--inh-caps=-all',
  `--bounding-set=${['-all', ...capabilities].join(',+')}`,
];
const withOnly = (capabilities: string[], line: string) =>
  ioamctl(line, { through: [...inR1(), ...only(capabilities)] });

test('three capabilities set a node up from nothing, and take it down', async () => {
  for (const line of [
    'reset',
    'attach to-source --edge --hook xdp',
    'attach to-r2',
    `route add ${network.sink} --ns 0`,
    'doctor',
  ])
    expect([line, withOnly(TO_CHANGE, line).status]).toEqual([line, 0]);
  expect(await network.lab.node('r1').status()).toMatchObject({ dropReasons: true });
  expect((await network.eventsDuring(() => network.datagrams({ count: 1 }))).flat().length).toBe(2);
});

test.each(TO_CHANGE)('without %s, a change is refused by its name', async (lacking) => {
  const rest = TO_CHANGE.filter((name) => name !== lacking);
  expect(withOnly(rest, 'node set --id 77')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`needs CAP_${lacking.toUpperCase()};`),
  });
  expect((await network.lab.node('r1').status()).id).not.toBe(77);
});

test('CAP_BPF alone reads state and events', async () => {
  for (const line of ['status', 'stats', 'flows', 'config'])
    expect(withOnly(['bpf'], line)).toMatchObject({ status: 0, stderr: '' });
  const [command, ...args] = [...only(['bpf']), process.execPath, CLI, 'monitor', '--count', '1'];
  const monitor = network.lab.spawn('r1', command, args);
  await once(monitor.stderr, 'data');
  await network.datagrams({ count: 1 });
  await until(() => monitor.exitCode !== null);
  expect(monitor.exitCode).toBe(0);
});

test('another user can neither read events nor change state, through ioamctl or past it', async () => {
  const { root, cli, runtime } = copyPublicRelease();
  const node = network.lab.node('r1');
  const { directory } = node.store;
  const before = await node.config();
  const asNobody = (...words: string[]) => {
    const [command, ...args] = [...inR1(), ...NOBODY, ...words];
    return spawnSync(command, args, { cwd: root, encoding: 'utf8', timeout: 30_000 });
  };
  const script = `const { IoamNode } = require('${root}'); IoamNode.open().then((node) => node.reset()).catch((error) => console.log(error.code))`;
  expect(asNobody(runtime, '-e', script).stdout).toBe('PERMISSION_DENIED\n');
  for (const words of [
    ...['monitor', 'stats', 'reset', 'detach to-r2'].map((line) => [runtime, cli, ...line.split(' ')]),
    ['bpftool', 'map', 'dump', 'pinned', `${directory}/maps/document`],
    ['bpftool', 'map', 'show', 'pinned', `${directory}/maps/ring0`],
    ['rm', '-r', `${directory}/links`],
    ['flock', '-n', directory, 'true'],
  ]) {
    const { status, stdout, stderr } = asNobody(...words);
    expect([words, status > 0, stdout, stderr]).toEqual([
      words,
      true,
      '',
      expect.stringMatching(/permission denied|bpf obj get/i),
    ]);
  }
  expect(await node.config()).toEqual(before);
});
