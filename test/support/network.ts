/** Real traffic through routers in a row. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { formDomain } from '../../src/lab/domain';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { awaitPath, sendDatagrams, TRANSFER_PATTERN, transfer } from '../../src/lab/traffic';
import { addIpv4, ipv4Of, mapped } from './ipv4';
import { until } from './wait';

export const WIRE = join(__dirname, '../../out/wire');
export const SOURCE = 'fd00:1::1';

const BURST = 32;
const MAX_STREAM = 1_000_000;
const DRAIN_MS = 500;

export type Network = Awaited<ReturnType<typeof createNetwork>>;

async function createNetwork(hook, routers, ipv4) {
  const lab = await Lab.create(line(routers));
  await formDomain(lab, hook);
  await awaitPath(lab, 'source', 'sink');
  const sink = ipv4 ? ipv4Of(lab.address('sink')) : lab.address('sink');
  if (ipv4) {
    addIpv4(lab);
    ping(1);
  }
  const last = lab.topology.routers.at(-1);
  let nextPort = 7000;

  /** Makes r1 mark what goes to the sink. A tunnel ends at the last router. */
  const mark = (options = {}) => {
    const tunnel = options.mode && options.mode !== 'inline' ? { tundst: lab.address(last) } : {};
    return lab.node('r1').route.replace(sink, { ns: 123, ...tunnel, ...options });
  };

  /** Runs `action`, and gives each member's events meanwhile, by default the routers'. */
  async function eventsDuring(action: () => unknown, members = lab.topology.routers) {
    const readers = await Promise.all(members.map((member) => lab.node(member).openReader({})));
    const reports = readers.map(() => []);
    const drain = () => {
      for (const [index, reader] of readers.entries())
        for (let batch = reader.read(); batch; batch = reader.read()) reports[index].push(...batch);
    };
    // A fast host sends more in a long action than a ring holds.
    const draining = setInterval(drain, DRAIN_MS);
    try {
      await action();
      drain();
      return reports;
    } finally {
      clearInterval(draining);
      for (const reader of readers) reader.close();
    }
  }

  /** Sends datagrams in a new flow, and returns their payloads once `expected` have arrived. */
  async function datagrams({ count, expected = count, from = 'source', port = nextPort++, ...options }) {
    const received: Buffer[] = [];
    const [sender, receiver] = [lab.udpSocket(from), lab.udpSocket('sink', port)];
    receiver.on('message', (message) => received.push(message));
    try {
      await sendDatagrams(sender, { address: mapped(sink), port, count, ...options });
      await until(() => received.length >= expected, `${expected} datagrams`);
      return received;
    } finally {
      await Promise.all([sender, receiver].map((socket) => once(socket.close(), 'close')));
    }
  }

  /** Sends one flow for as long as `action` takes, and checks that every datagram arrives once. */
  async function underTraffic(action: () => unknown, { pauseMs = 0, limit = MAX_STREAM } = {}) {
    const port = nextPort++;
    const [sender, receiver] = [lab.udpSocket('source'), lab.udpSocket('sink', port)];
    let [sent, received, busy] = [0, 0, true];
    receiver.on('message', () => received++);
    const sending = async () => {
      do {
        await sendDatagrams(sender, { address: mapped(sink), port, count: BURST });
        sent += BURST;
        await until(() => received >= sent, 'every datagram');
        if (pauseMs) await sleep(pauseMs);
      } while (busy && sent < limit);
    };
    const acting = async () => action();
    const ended = await Promise.allSettled([
      sending(),
      acting().finally(() => {
        busy = false;
      }),
    ]);
    await Promise.all([sender, receiver].map((socket) => once(socket.close(), 'close')));
    for (const result of ended) if (result.status === 'rejected') throw result.reason;
    expect(received).toBe(sent);
    return { sent, port };
  }

  /** Throws unless every echo is answered. One at a time, since ping barely waits for the last of several. */
  function ping(count: number, size = 56) {
    for (let index = 0; index < count; index++) lab.run('source', `ping -c 1 -W 10 -s ${size} ${sink}`);
  }

  /** Sends some megabytes over TCP, and checks every byte. */
  async function bulk(patterns = 3, from = 'source') {
    const [sent, received] = [createHash('sha1'), createHash('sha1')];
    for (let index = 0; index < patterns; index++) sent.update(TRANSFER_PATTERN);
    const bytes = patterns * TRANSFER_PATTERN.length;
    const port = nextPort++;
    await transfer(lab, {
      from,
      to: 'sink',
      address: sink,
      port,
      bytes,
      onData: (chunk) => received.update(chunk),
    });
    expect(received.digest('hex')).toBe(sent.digest('hex'));
    return { bytes, port };
  }

  return { lab, sink, mark, eventsDuring, datagrams, underTraffic, ping, bulk };
}

/** A network for the tests of the enclosing block: one for all, or with `fresh` one each. With `ipv4`, its traffic is that. */
export function useNetwork(hook, { routers = 4, fresh = false, ipv4 = false } = {}) {
  const network = {} as Network;
  (fresh ? beforeEach : beforeAll)(async () => {
    Object.assign(network, await createNetwork(hook, routers, ipv4));
  });
  (fresh ? afterEach : afterAll)(() => network.lab?.close());
  return network;
}

/** A ruleset for `nft -f` that drops what matches. */
export const firewall = (hook: string, match = 'meta l4proto udp', priority = 0) =>
  `table ip6 t { chain c { type filter hook ${hook} priority ${priority}; ${match} drop; }; }`;

/** Starts a process that sends one flow to port 9, from the given CPU. It goes on when a datagram is refused. */
export function sendOnCpu(lab: Lab, member: string, cpu: number, { address, count, gapMs = 0 }) {
  const script = `const socket = require('dgram').createSocket('udp6'); let sent = 0;
    const next = () => {
      for (const due = performance.now() + ${gapMs}; performance.now() < due; );
      sent++ < ${count} ? socket.send('x', 9, '${address}', next) : socket.close();
    };
    next();`;
  return lab.spawn(member, 'taskset', ['-c', String(cpu), process.execPath, '-e', script]);
}

/** Without GRO, a veth discards its receive queue when XDP is taken off it. */
export function keepReceiveQueue(lab: Lab, member: string, device: string) {
  lab.run(member, `ethtool -K ${device} gro on`);
}

/** Starts tcpdump, which ends by itself after `count` packets that are not ICMPv6 or multicast. */
export async function capture(
  lab: Lab,
  member: string,
  device: string,
  file: string,
  count: number,
  ...options: string[]
) {
  const filter = 'ip6 and not icmp6 and not dst net ff00::/8';
  const child = lab.spawn(member, 'tcpdump', [
    '-i',
    device,
    '-c',
    String(count),
    '-s',
    '2000',
    '--immediate-mode',
    '-Z',
    'root',
    '-w',
    file,
    ...options,
    filter,
  ]);
  let said = '';
  child.stderr.on('data', (text) => {
    said += text;
  });
  const done = once(child, 'close');
  await until(() => said.includes('listening'), 'tcpdump');
  return { done };
}

/** One row of the given fields for each packet. */
export function tshark(file: string, fields: string[], ...options: string[]) {
  const args = [
    '-n',
    '-r',
    file,
    '-o',
    'udp.check_checksum:TRUE',
    '-d',
    'udp.port==7000-7999,data',
    ...options,
    '-T',
    'fields',
    ...fields.flatMap((field) => ['-e', field]),
  ];
  const { status, stdout, stderr } = spawnSync('tshark', args, { encoding: 'utf8' });
  if (status !== 0) throw new Error(`tshark failed: ${stderr}`);
  return stdout
    .split('\n')
    .slice(0, -1)
    .map((row) => row.split('\t'));
}
