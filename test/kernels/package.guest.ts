/** The Debian package on a minimal Debian 12 with systemd and its own kernel. `make test-kernels` runs it. */
import { execFileSync } from 'node:child_process';
import { appendFileSync, cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { builtPackage } from '../install/deb';
import { ioamctl, jsonLines } from '../support/cli';
import { range } from '../support/range';
import { HOOKS } from '../support/router';
import { eventually, until } from '../support/wait';
import { SERVE, useGuest } from './guest';

const OUT = join(__dirname, '../../out');
const SERVICES = 'ioamctl-agent ioamctl-collector';
const IPFIX_PORT = 4739;

const configOf = (hook: string) => `version: 1
node: { id: 2 }
interfaces:
  - { name: eth0, hook: ${hook}, edge: true }
  - { name: eth1, hook: ${hook} }
routes:
  - { prefix: "fd00:4::/64", ns: 0 }
agent:
  ipfix: ["udp://127.0.0.1:${IPFIX_PORT}", "udp://[fd00:2::1]:${IPFIX_PORT}"]
  record: /var/lib/ioamctl/events.ipfix
`;

/** The same package as a later version, whose programs count as another build. */
function writeUpgrade(path: string) {
  const tree = `${path}.tree`;
  execFileSync('dpkg-deb', ['--raw-extract', builtPackage(), tree]);
  const control = `${tree}/DEBIAN/control`;
  writeFileSync(control, readFileSync(control, 'utf8').replace(/^Version: .*/m, '$&.1'));
  appendFileSync(`${tree}/usr/lib/ioamctl/dist/bpf/tc.o`, '\0');
  execFileSync('dpkg-deb', ['-Znone', '--build', tree, path]);
  rmSync(tree, { recursive: true });
}

/** As an operator leaves a router before it reboots. */
function installedSystem(root: string) {
  execFileSync('cp', ['-a', join(OUT, 'debian'), root]);
  execFileSync('cp', ['-a', join(OUT, 'kernels/6.1/lib/modules'), `${root}/lib/`]);
  cpSync(builtPackage(), `${root}/root/first.deb`);
  writeUpgrade(`${root}/root/next.deb`);
  cpSync(SERVE, `${root}/root/serve.sh`);
  writeFileSync(
    `${root}/etc/systemd/system/serve.service`,
    '[Unit]\nAfter=multi-user.target\n[Service]\nExecStart=/root/serve.sh\n[Install]\nWantedBy=multi-user.target\n',
  );
  const script = `dpkg --install /root/first.deb && cat >/etc/ioamctl/config.yaml && systemctl enable serve ${SERVICES}`;
  execFileSync('chroot', [root, 'sh', '-c', script], { input: configOf('xdp'), stdio: 'pipe' });
  return root;
}

const { network, run } = useGuest('6.1', installedSystem);
const messages: Buffer[] = [];
const property = (service: string, name: string) => run(`systemctl show --value -p ${name} ${service}`);
const status = async () => JSON.parse(await run('ioamctl status --json 2>/dev/null'));
const pinnedPrograms = () => run('ls /run/ioamctl/*/builds');

/** The sequence numbers of a flow's events that the guest's agent has sent to r1. */
function exported(port: number) {
  const { stdout } = ioamctl(`decode - --json --port ${port}`, { input: Buffer.concat(messages) });
  return jsonLines(stdout).map(({ sequence }) => sequence);
}

async function expectExport(port: number) {
  const seen = messages.length;
  // An idle agent describes itself every few seconds, and then sends its templates anew.
  await until(() => messages.length > seen, 'the agent');
  const [atEnd] = await network.eventsDuring(() => network.datagrams({ count: 10, port }), ['r3']);
  expect(atEnd.length).toBe(10);
  await eventually(() => expect(exported(port)).toEqual(range(10)));
}

beforeAll(async () => {
  await network.lab.node('r1').reset();
  network.lab.udpSocket('r1', IPFIX_PORT).on('message', (message) => messages.push(message));
});

test('the guest has neither a compiler nor Node', async () => {
  expect(await run('uname -r; command -v cc gcc clang node || true')).toMatch(/^6\.1\.\S+$/);
});

test('at boot the agent applies the file and exports, with its three capabilities', async () => {
  await expectExport(9000);
  expect(await status()).toMatchObject({ id: 2, routes: 1, dropReasons: true });
  const pid = await property('ioamctl-agent', 'MainPID');
  expect(await run(`grep CapEff /proc/${pid}/status`)).toMatch(/000000c000001000$/);
  expect(await run('ioamctl decode /var/lib/ioamctl/events.ipfix --port 9000 2>/dev/null | wc -l')).toBe(
    '10',
  );
});

test.each(HOOKS)('under %s, the agent sets a node up from nothing, and exports', async (hook) => {
  await run(`systemctl stop ioamctl-agent
    ioamctl reset
    echo '${configOf(hook)}' >/etc/ioamctl/config.yaml
    systemctl start ioamctl-agent`);
  await expectExport(9001 + HOOKS.indexOf(hook));
  expect((await status()).interfaces).toMatchObject(Array(2).fill({ hook, state: 'attached' }));
});

test('a reload applies the file again', async () => {
  await run("sed -i 's/id: 2/id: 22/' /etc/ioamctl/config.yaml; systemctl reload ioamctl-agent");
  await until(async () => (await status()).id === 22);
});

test('the collector runs without privilege, and serves what it received', async () => {
  const script =
    "fetch('http://127.0.0.1:9326/api/v1/flows').then((reply) => reply.text()).then(console.log)";
  const { flows } = JSON.parse(await run(`/usr/lib/ioamctl/node -e "${script}"`));
  expect(flows.map(({ dstPort }) => dstPort)).toEqual(expect.arrayContaining([9001, 9002, 9003]));
  const pid = await property('ioamctl-collector', 'MainPID');
  expect(await run(`grep -E '^(Uid|CapEff)' /proc/${pid}/status`)).toMatch(/^Uid:\s+[1-9].*CapEff:\s+0+$/s);
});

test('an upgrade swaps the programs under traffic, restarts the agent, and loses no packet', async () => {
  const [programs, agent] = [await pinnedPrograms(), await property('ioamctl-agent', 'MainPID')];
  let traffic: { sent: number; port: number };
  const [atEnd] = await network.eventsDuring(async () => {
    traffic = await network.underTraffic(() => run('dpkg --install /root/next.deb'), { pauseMs: 100 });
  }, ['r3']);
  expect(atEnd.map(({ sequence }) => sequence).sort((a, b) => a - b)).toEqual(range(traffic.sent));
  expect(await pinnedPrograms()).not.toBe(programs);
  expect([agent, '0']).not.toContain(await property('ioamctl-agent', 'MainPID'));
  await expectExport(9010);
});

test('removing it leaves nothing in the kernel, and the router forwards', async () => {
  await run('dpkg --remove ioamctl');
  expect(await run(`systemctl is-active ${SERVICES} || true`)).toBe('inactive\ninactive');
  expect(await run('tc qdisc; ip link; mount; ls /run /usr/lib')).not.toMatch(/clsact|xdp|ioamctl/);
  expect(await network.eventsDuring(() => network.datagrams({ count: 5 }), ['r3'])).toEqual([[]]);
});

test('installing it starts nothing, even with a configuration file there', async () => {
  await run('dpkg --purge ioamctl; test -s /etc/ioamctl/config.yaml; dpkg --install /root/next.deb');
  expect(await run(`systemctl is-enabled ${SERVICES} || true; systemctl is-active ${SERVICES} || true`)).toBe(
    'disabled\ndisabled\ninactive\ninactive',
  );
  expect(await run('mount')).not.toContain('ioamctl');
});
