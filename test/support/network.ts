/** Real traffic through routers in a row. */
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { formDomain } from '../../src/lab/domain';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { awaitPath, sendDatagrams, TRANSFER_PATTERN, transfer } from '../../src/lab/traffic';
import { until } from './wait';

export const WIRE = join(__dirname, '../../out/wire');
export const SOURCE = 'fd00:1::1';

export type Network = Awaited<ReturnType<typeof createNetwork>>;

export async function createNetwork(hook, routers = 4) {
  const lab = await Lab.create(line(routers));
  await formDomain(lab, hook);
  await awaitPath(lab, 'source', 'sink');
  const sink = lab.address('sink');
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
    try {
      await action();
      return readers.map((reader) => {
        const events = [];
        for (let batch = reader.read(); batch; batch = reader.read()) events.push(...batch);
        return events;
      });
    } finally {
      for (const reader of readers) reader.close();
    }
  }

  /** Sends datagrams in a new flow, and returns their payloads once `expected` have arrived. */
  async function datagrams({ count, expected = count, from = 'source', port = nextPort++, ...options }) {
    const received: Buffer[] = [];
    const [sender, receiver] = [lab.udpSocket(from), lab.udpSocket('sink', port)];
    receiver.on('message', (message) => received.push(message));
    try {
      await sendDatagrams(sender, { address: sink, port, count, ...options });
      await until(() => received.length >= expected, `${expected} datagrams`);
      return received;
    } finally {
      await Promise.all([sender, receiver].map((socket) => once(socket.close(), 'close')));
    }
  }

  /** Sends some megabytes over TCP, and checks every byte. */
  async function bulk(patterns = 3, from = 'source') {
    const [sent, received] = [createHash('sha1'), createHash('sha1')];
    for (let index = 0; index < patterns; index++) sent.update(TRANSFER_PATTERN);
    const bytes = patterns * TRANSFER_PATTERN.length;
    const port = nextPort++;
    await transfer(lab, { from, to: 'sink', port, bytes, onData: (chunk) => received.update(chunk) });
    expect(received.digest('hex')).toBe(sent.digest('hex'));
    return { bytes, port };
  }

  return { lab, sink, mark, eventsDuring, datagrams, bulk };
}

/** A network for the tests of the enclosing block: one for all, or with `fresh` one each. */
export function useNetwork(hook, { routers = 4, fresh = false } = {}) {
  const network = {} as Network;
  (fresh ? beforeEach : beforeAll)(async () => {
    Object.assign(network, await createNetwork(hook, routers));
  });
  (fresh ? afterEach : afterAll)(() => network.lab?.close());
  return network;
}

/** A directory that is removed after the tests of the enclosing block. */
export function useScratch() {
  const directory = mkdtempSync(join(tmpdir(), 'ioamctl-'));
  afterAll(() => rmSync(directory, { recursive: true, force: true }));
  return (name: string) => join(directory, name);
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
