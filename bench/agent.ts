/**
 * What an event costs the agent, from the ring to the socket. The datapath's own program fills the ring, and the
 * agent is the real command. The figure is events per second of the agent's CPU time, all threads and the kernel's
 * share, which on loopback includes delivery to the collector's socket. The idle cases give its share of a core.
 */
import { type ChildProcess, execFileSync, fork, spawn } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import { loadTls } from '../src/ipfix/tls';
import { addon, type Descriptor, unless } from '../src/node/kernel/addon';
import { listDevices } from '../src/node/kernel/devices';
import { withPin } from '../src/node/state/bpffs';
import { buildId } from '../src/node/state/objects';
import { dexHeader, ipv6, udp } from '../test/support/packet';
import { createRouter, ethernet, SIDES } from '../test/support/router';
import { cpuSeconds, fileOf, machine, peakMegabytes } from './support/tools';

const CLI = fileOf('dist/cli/main.js');
const WARM_UP_MS = 500;
const MEASURED_MS = 3000;
/** Past the compiling and collecting that follow the start. */
const SETTLING_MS = 30_000;
const IDLE_MS = 20_000;
/** It fits a ring of 8 MiB. */
const BURST = 80_000;
/** One test run forwards the same frame again and again, until its hop limit is spent. */
const REPEATS = 250;
/** Of `struct xdp_md`. */
const XDP_CONTEXT = { size: 24, dataEnd: 4, ifindex: 12 };

/** The transport, and the agent's further flags. */
const CASES: Record<string, [string, ...string[]]> = {
  tcp: ['tcp'],
  'tcp-metrics': ['tcp', '--metrics', '[::1]:0'],
  'tcp-and-one-down': ['tcp', '--ipfix', 'tcp://[::1]:9'],
  tls: ['tls'],
  'udp-1280': ['udp'],
  'udp-1500': ['udp', '--mtu', '1500'],
  'udp-9000': ['udp', '--mtu', '9000'],
  uliege: ['udp', '--format', 'uliege'],
};

/** The routes of the node, where the agent has no event to export. */
const IDLE_CASES: Record<string, number> = { idle: 0, 'idle-16000-routes': 16_000 };

type Router = Awaited<ReturnType<typeof createRouter>>;

/** Takes what it is sent and looks at none of it. */
async function runSink(transport: string, pem: string): Promise<void> {
  const drain = (socket: Socket): Socket => socket.on('error', () => {}).resume();
  const tls = { ...loadTls({ ca: pem, cert: pem, key: pem }), requestCert: true };
  const server =
    transport === 'udp'
      ? createSocket('udp6').bind(0, '::1')
      : (transport === 'tls' ? createTlsServer(tls, drain) : createServer(drain)).listen(0, '::1');
  await once(server, 'listening');
  process.on('disconnect', () => process.exit());
  process.send?.((server.address() as AddressInfo).port);
}

/**
 * Loads the agent for a time, and waits until all is exported. One core cannot emit events as fast as the agent
 * takes them, so the agent is paused while each burst is made, and then works at full speed.
 */
async function load(router: Router, agent: ChildProcess, milliseconds: number): Promise<void> {
  const { store, netns } = router.node;
  const frame = Buffer.concat([ethernet('west'), ipv6({ hopLimit: 255 }, dexHeader(), udp())]);
  const context = Buffer.alloc(XDP_CONTEXT.size);
  const ifindex = listDevices(netns).find(({ name }) => name === 'to-west')?.ifindex ?? 0;
  context.writeUInt32LE(frame.length, XDP_CONTEXT.dataEnd);
  context.writeUInt32LE(ifindex, XDP_CONTEXT.ifindex);
  const emitBurst = (program: Descriptor): void => {
    for (let events = 0; events < BURST; events += REPEATS) {
      // Pausing the agent sends this process SIGCHLD, which cuts a run short.
      unless(['EINTR'], () => addon().testRun(program, frame, context, REPEATS));
    }
  };
  const pin = `${store.directory}/builds/${buildId()}/xdp/ioam_xdp`;
  const waiting = async (): Promise<number> => (await router.node.stats()).events.waiting;
  for (const end = performance.now() + milliseconds; performance.now() < end; ) {
    agent.kill('SIGSTOP');
    try {
      netns.run(() => withPin(pin, emitBurst));
    } finally {
      agent.kill('SIGCONT');
    }
    while ((await waiting()) > BURST / 50 && performance.now() < end) await sleep(1);
  }
  for (let tries = 0; tries < 1000 && (await waiting()) > 0; tries++) await sleep(10);
}

/** Runs `use` beside an agent and its collector, all on the router's own loopback. */
async function withAgent(
  router: Router,
  [transport, ...flags]: string[],
  pem: string,
  use: (agent: ChildProcess) => Promise<object>,
): Promise<object> {
  const sink = router.node.netns.run(() => fork(__filename, ['sink', transport, pem]));
  const [port] = await once(sink, 'message');
  const tls = transport === 'tls' ? ['--tls-ca', pem, '--tls-cert', pem, '--tls-key', pem] : [];
  const args = [CLI, 'agent', '--ipfix', `${transport}://[::1]:${port}`, ...tls, ...flags];
  const agent = router.node.netns.run(() => spawn(process.execPath, args));
  const ended = once(agent, 'close');
  try {
    await once(agent.stderr, 'data');
    return { ...(await use(agent)), 'peak MB': peakMegabytes(agent) };
  } finally {
    agent.kill();
    await ended;
    sink.kill();
  }
}

function measureBusy(router: Router, name: string, pem: string): Promise<object> {
  return withAgent(router, CASES[name], pem, async (agent) => {
    await load(router, agent, WARM_UP_MS);
    const before = { ...(await router.node.stats()).events, cpu: cpuSeconds(agent) };
    await load(router, agent, MEASURED_MS);
    const after = { ...(await router.node.stats()).events, cpu: cpuSeconds(agent) };
    const events = after.exported - before.exported;
    if (events === 0) throw new Error(`${name}: the datapath made no event, so the run does not count`);
    if (events !== after.emitted - before.emitted || after.lost > before.lost)
      throw new Error(`${name}: not every event was exported, so the run does not count`);
    return {
      case: name,
      events,
      'million per CPU second': Number((events / (after.cpu - before.cpu) / 1e6).toFixed(2)),
    };
  });
}

async function measureIdle(router: Router, name: string, pem: string): Promise<object> {
  const routes = Array.from({ length: IDLE_CASES[name] }, (_, index) => ({
    prefix: `2001:db8:${index.toString(16)}::/48`,
    ns: 123,
  }));
  await router.configure({ routes });
  return withAgent(router, ['udp'], pem, async (agent) => {
    await sleep(SETTLING_MS);
    const before = cpuSeconds(agent);
    await sleep(IDLE_MS);
    const share = (cpuSeconds(agent) - before) / (IDLE_MS / 1000);
    return { case: name, '% of a core': Number((100 * share).toFixed(2)) };
  }).finally(() => router.configure());
}

async function main(args: string[]): Promise<void> {
  if (args[0] === 'sink') return runSink(args[1], args[2]);
  const directory = mkdtempSync(join(tmpdir(), 'ioamctl-'));
  const pem = join(directory, 'both.pem');
  const request = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=bench -addext subjectAltName=IP:::1';
  execFileSync('openssl', [...request.split(' '), '-keyout', pem, '-out', pem], { stdio: 'pipe' });
  const router = await createRouter('xdp-forward');
  try {
    // So that a frame, once forwarded, is again addressed to the interface that it came in by.
    const ownAddress = ethernet('west')
      .toString('hex', 0, 6)
      .replace(/..(?!$)/g, '$&:');
    router.lab.run('router', `ip -6 neighbour replace ${SIDES.east} lladdr ${ownAddress} dev to-east`);
    console.log(machine());
    const results: object[] = [];
    for (const name of args.length > 0 ? args : Object.keys({ ...CASES, ...IDLE_CASES }))
      results.push(await (name in IDLE_CASES ? measureIdle : measureBusy)(router, name, pem));
    console.table(results);
  } finally {
    await router.close();
    rmSync(directory, { recursive: true });
  }
}

void main(process.argv.slice(2));
