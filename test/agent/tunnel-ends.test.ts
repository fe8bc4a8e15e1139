import { setTimeout as sleep } from 'node:timers/promises';
import { startAgent, startCollector } from '../../src';
import { resumeSilentTunnel, suspendSilentTunnel } from '../../src/agent/silent-tunnels';
import { LIMITS } from '../../src/node/limits';
import { monotonicNow, SuspensionTable } from '../../src/node/state/suspension-table';
import { afterTest } from '../support/cleanup';
import { ioamctlAsync, RELEASED_CLI, startIoamctl } from '../support/cli';
import { addIpv4 } from '../support/ipv4';
import { useNetwork } from '../support/network';
import { range } from '../support/range';
import { suspend } from '../support/suspensions';
import { eventually, until } from '../support/wait';

const END = 'fd00:3::2';
const network = useNetwork('tc', { routers: 3 });
const r1 = () => network.lab.node('r1');
const suspensions = async () => (await r1().status()).suspensions;

function filter(member: string, hook: string, rule: string) {
  const chain = `chain only { type filter hook ${hook} priority 0; ${rule}; }`;
  network.lab.run(member, 'nft -f -', `flush ruleset\ntable ip6 test {\n${chain}\n}`);
  afterTest(() => network.lab.run(member, 'nft flush ruleset'));
}

async function watchingAgent(options = {}) {
  const log: string[] = [];
  const agent = await startAgent({
    netns: network.lab.netns('r1'),
    metrics: '127.0.0.1:0',
    onMessage: (_level, text) => log.push(text),
    ...options,
  });
  afterTest(() => agent.close());
  const metrics = async () => (await (await fetch(agent.status().metricsUrl)).text()).split('\n');
  const says = (text: string) => until(() => log.some((line) => line.includes(text)), text);
  return { log, metrics, says };
}

beforeEach(async () => {
  await r1().resume();
  await network.mark({ mode: 'encap' });
});

test('an end that falls silent is suspended and shown by the collector, until it answers again', async () => {
  const collector = await startCollector({ ipfix: ['tcp://127.0.0.1:0'] });
  afterTest(() => collector.close());
  const findings = async () => (await collector.topology()).findings;
  const { says, metrics } = await watchingAgent({ ipfix: collector.ipfix });
  await says(`the tunnel's end ${END} answers`);

  filter('r2', 'forward', 'exthdr hbh exists drop');
  await says(`marking is suspended in the tunnel to ${END}`);
  expect(await suspensions()).toMatchObject([
    { destination: null, tunnelEnd: END, cause: 'silent', times: 1 },
  ]);
  const before = await r1().stats();
  await network.datagrams({ count: 10 });
  expect((await r1().stats()).skipped.suspended - before.skipped.suspended).toBe(10);
  await eventually(async () =>
    expect(await findings()).toMatchObject([{ cause: 'marking-suspended', namespace: 123, nodes: [1] }]),
  );
  expect(await metrics()).toEqual(
    expect.arrayContaining([
      'ioamctl_suspensions{cause="silent"} 1',
      'ioamctl_suspensions{cause="loop"} 0',
      'ioamctl_agent_tunnel_ends{state="silent"} 1',
    ]),
  );

  network.lab.run('r2', 'nft flush ruleset');
  await says(`the tunnel's end ${END} answers again`);
  expect(await suspensions()).toEqual([]);
  await eventually(async () => expect(await findings()).toEqual([]));
  await network.datagrams({ count: 10 });
  expect((await r1().stats()).packets.marked - before.packets.marked).toBe(10);
});

test('neither a lossy link, nor probes that cannot leave, nor a stalled agent suspend anything', async () => {
  filter('r2', 'forward', 'exthdr hbh exists numgen inc mod 8 != 7 drop');
  const agent = await startIoamctl(`agent --netns ${network.lab.netns('r1')} --metrics 127.0.0.1:0`);
  afterTest(() => agent.stop('SIGKILL'));
  const longerThanSilence = () => sleep(2600);
  agent.child.kill('SIGSTOP');
  await longerThanSilence();
  agent.child.kill('SIGCONT');
  await until(() => agent.output.stderr.includes('answers'));

  filter('r1', 'output', 'udp dport 33434 drop');
  await until(() => agent.output.stderr.includes(`cannot probe the tunnel's end ${END}`));
  await longerThanSilence();
  expect(await agent.stop()).toMatchObject({ status: 0, stderr: expect.not.stringContaining('suspended') });
  expect(agent.output.stderr.match(/cannot probe/g)).toHaveLength(1);
  expect(await new SuspensionTable(r1().store).all()).toEqual([]);
});

test('IPv4 is probed by itself, and suspended by itself', async () => {
  const { lab } = network;
  addIpv4(lab);
  await r1().route.add('10.4.0.0/24', { ns: 123, mode: 'encap', tundst: END });
  afterTest(() => r1().route.del('10.4.0.0/24'));
  const { says } = await watchingAgent();
  const events = await network.eventsDuring(() => says(`the tunnel's end ${END} for IPv4 answers`));
  expect(events.flat()).toEqual([]);

  filter('r2', 'forward', 'meta l4proto 4 drop');
  await says(`marking is suspended in the tunnel to ${END} for IPv4`);
  expect(await suspensions()).toMatchObject([{ destination: '0.0.0.0', tunnelEnd: END, cause: 'silent' }]);
  const reports = await network.eventsDuring(() => {
    for (const address of ['10.4.0.2', network.sink]) lab.run('source', `ping -c 1 -W 5 ${address}`);
  }, ['r3']);
  expect(reports).toMatchObject([[{ packet: { dst: network.sink } }]]);
  lab.run('r2', 'nft flush ruleset');
  await says(`${END} for IPv4 answers again`);
});

test('an end that does not forward answers by refusing', async () => {
  const host = network.lab.netns('sink');
  for (const line of ['attach to-r3', 'node set --id 9'])
    expect(await ioamctlAsync(`${line} --netns ${host}`, { cli: RELEASED_CLI })).toMatchObject({ status: 0 });
  await network.lab.node('r3').attach('to-sink');
  afterTest(() => network.lab.node('r3').attach('to-sink', { edge: true }));
  await network.mark({ mode: 'encap', tundst: network.sink });
  await (await watchingAgent()).says(`the tunnel's end ${network.sink} answers`);
  expect(network.lab.run('sink', 'nstat -asz Udp6NoPorts')).toMatch(/Udp6NoPorts +[1-9]/);
});

test('a lease is extended, backs off when repeated, and leaves the causes of the datapath alone', async () => {
  const table = new SuspensionTable(r1().store);
  const lease = () => {
    const start = monotonicNow();
    suspendSilentTunnel(table, { end: END });
    const { cause, times, since, until, forgotten } = table.ofTunnel({ end: END });
    const seconds = [5, 10, 20, 320].find(
      (n) => until >= start + n * 1000 && until <= monotonicNow() + n * 1000,
    );
    return { cause, times, since, seconds, memory: Math.round((forgotten - until) / 1000) };
  };
  const first = lease();
  expect(first).toMatchObject({ cause: 'silent', times: 1, seconds: 5, memory: 600 });
  expect(lease()).toEqual(first);
  resumeSilentTunnel(table, { end: END });
  expect(await suspensions()).toEqual([]);
  expect(lease()).toMatchObject({ times: 2, seconds: 10 });

  suspend(r1(), { end: END, cause: 'tunnel-refused' });
  suspendSilentTunnel(table, { end: END });
  resumeSilentTunnel(table, { end: END });
  expect(await suspensions()).toMatchObject([{ cause: 'tunnel-refused' }]);
  suspend(r1(), { end: END, cause: 'tunnel-refused', until: 1, times: 40 });
  expect(lease()).toMatchObject({ cause: 'silent', times: 41, seconds: 320 });
});

test('the agent follows the routes, and says how many ends it leaves out', async () => {
  const { says, metrics } = await watchingAgent();
  const config = await r1().config();
  network.lab.run('r1', 'ip -6 route add fd00:7::/64 via fd00:2::2');
  filter('r2', 'prerouting', 'ip6 daddr fd00:7::/64 drop');
  const routes = range(LIMITS.probedEnds + 1, 1).map((index) => ({
    prefix: `fd00:9:${index}::/64`,
    ns: 123,
    mode: 'encap' as const,
    tundst: `fd00:7::${index}`,
  }));
  await r1().apply({ ...config, routes: [...config.routes, ...routes] });
  await says('leaves out 2 from fd00:7::256 on');
  await until(async () => (await suspensions()).length === LIMITS.probedEnds - 1);
  expect((await metrics()).filter((line) => line.startsWith('ioamctl_agent_tunnel_ends'))).toEqual([
    'ioamctl_agent_tunnel_ends{state="answering"} 1',
    'ioamctl_agent_tunnel_ends{state="silent"} 255',
    'ioamctl_agent_tunnel_ends{state="unknown"} 0',
    'ioamctl_agent_tunnel_ends{state="not_probed"} 2',
  ]);

  await r1().apply(config);
  await eventually(async () =>
    expect(await metrics()).toContain('ioamctl_agent_tunnel_ends{state="silent"} 0'),
  );
  expect(await suspensions()).toEqual([]);
  expect(network.lab.run('r1', 'ss -Hun').trim().split('\n')).toEqual([
    expect.stringMatching(/\[fd00:2::1\]:\d+ +\[fd00:3::2\]:33434/),
  ]);
});
