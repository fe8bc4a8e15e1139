import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { UdpSocket } from '../../src/ipfix/udp-socket';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { awaitPath } from '../../src/lab/traffic';
import * as kernel from '../../src/node/kernel/addon';
import { afterTest } from '../support/cleanup';
import { range } from '../support/range';
import { until } from '../support/wait';

const PORT = 9995;
let lab: Lab;

beforeEach(async () => {
  lab = await Lab.create(line(1));
  afterTest(() => lab.close());
  afterTest(() => jest.restoreAllMocks());
});

const datagramsOf = (lengths: number[]) => lengths.map((length, index) => Buffer.alloc(length, index));
const texts = (datagrams: Buffer[]) => datagrams.map((datagram) => datagram.toString('latin1'));
const times = (count: number, length: number): number[] => Array(count).fill(length);
const counted = (name: string) => JSON.parse(lab.run('source', `nstat -jasz ${name}`)).kernel[name];

async function bind(address: string, port = 0, member = 'source') {
  const udp = await lab
    .node(member)
    .netns.run(() => UdpSocket.bind(address, port, { recvBufferSize: 1 << 22 }));
  afterTest(() => udp.socket.close());
  return udp;
}

function connect(address: string, port = PORT) {
  const life = new AbortController();
  afterTest(() => life.abort());
  return lab.node('source').netns.run(() => UdpSocket.connect(address, port, life.signal));
}

/** Each group is one call, and has arrived before the next, so that no socket overflows. */
async function expectToArrive(sender: UdpSocket, member: string, ...groups: number[][]) {
  const received: Buffer[] = [];
  lab.udpSocket(member, PORT).on('message', (datagram) => received.push(datagram));
  for (const lengths of groups) {
    const datagrams = datagramsOf(lengths);
    await sender.send({ bytes: Buffer.concat(datagrams), lengths });
    await until(() => received.length >= lengths.length);
    expect(texts(received.splice(0))).toEqual(texts(datagrams));
  }
}

describe.each([
  ['with the addon', true],
  ['where the addon does not load', false],
])('%s', (_name, loads) => {
  beforeEach(() => {
    const real = kernel.addon();
    const fail = () => {
      throw new Error('no addon');
    };
    // The lab itself needs the rest.
    const others = Object.fromEntries(Object.getOwnPropertyNames(real).map((name) => [name, real[name]]));
    if (!loads) jest.spyOn(kernel, 'addon').mockReturnValue({ ...others, udpSocket: fail } as never);
  });

  test.each([
    ['::1', 'Udp6OutDatagrams'],
    ['127.0.0.1', 'UdpOutDatagrams'],
  ])('each message to %s is one datagram, and those of one length share a call', async (address, calls) => {
    const groups = [
      [...times(50, 1200), 300],
      [100, 200, 200, 150, 150, 40_000, 40_000, 20],
      times(129, 126),
      times(8, 8952),
    ];
    await expectToArrive(await connect(address), 'source', ...groups);
    expect(counted(calls)).toBe(loads ? 1 + 6 + 3 + 2 : groups.flat().length);
  });

  test('messages that are too long for the link go in fragments, and shorter ones still together', async () => {
    lab.run('source', 'ip link set lo mtu 1280');
    await expectToArrive(await connect('::1'), 'source', times(10, 1452), times(10, 1232));
    expect([counted('Ip6FragOKs'), counted('Udp6OutDatagrams')]).toEqual([10, loads ? 11 : 20]);
  });

  test('a slow link without offloads makes the sender wait, and loses nothing', async () => {
    await awaitPath(lab, 'source', 'r1');
    lab.run('source', 'ethtool -K to-r1 tx off');
    lab.run('source', 'tc qdisc add dev to-r1 root tbf rate 10mbit burst 4k limit 1m');
    const sender = await connect(lab.address('r1', 'source'));
    sender.socket.setSendBufferSize(4096);
    await expectToArrive(sender, 'r1', [...times(20, 1000), ...times(20, 1100), ...times(20, 1200)]);
  });

  test.each([[times(10, 100)], [[100, 200]]])('a closed port shows after messages of %j', async (lengths) => {
    const sender = await connect('::1');
    const failure = new Promise((resolve) => {
      sender.socket.on('error', resolve);
      sender.send({ bytes: Buffer.concat(datagramsOf(lengths)), lengths }).catch(resolve);
    });
    expect(await failure).toMatchObject({ code: 'ECONNREFUSED' });
  });

  test('datagrams that wait are received whole and in order, each with its sender', async () => {
    const receiver = await bind('::', PORT);
    const received: unknown[] = [];
    let wakeUps = 0;
    receiver.socket.on('message', () => wakeUps++);
    receiver.receive((bytes, address, port) => received.push([bytes.toString('latin1'), address, port]));
    lab.run('source', 'ip address add fe80::1/64 dev lo nodad');
    const senders = { '::1': 5001, '::ffff:127.0.0.1': 5002, 'fe80::1%lo': 5003 };
    const wanted = datagramsOf([1, 65_507, 0, ...range(47, 100)]).map(
      (datagram, index) => [datagram.length, ...Object.entries(senders)[(index >> 1) % 3]] as const,
    );
    // From another process, for which this one waits, so that all are there at once.
    const script = `(async () => { for (const [index, [length, address, port]] of ${JSON.stringify(wanted)}.entries()) {
      const socket = require('dgram').createSocket('udp6').bind(port);
      await new Promise((sent) => socket.send(Buffer.alloc(length, index), ${PORT}, address, () => socket.close(sent)));
    } })()`;
    lab.run('source', `${process.execPath} -`, script);
    await until(() => received.length >= wanted.length);
    expect(received).toEqual(
      wanted.map(([length, ...sender], index) => [Buffer.alloc(length, index).toString('latin1'), ...sender]),
    );
    expect(wakeUps).toBe(loads ? 2 : wanted.length);
  });

  test('a port is for one socket alone, until that is closed', async () => {
    const { netns } = lab.node('source');
    const first = await netns.run(() => UdpSocket.bind('127.0.0.1', PORT, {}));
    await expect(bind('127.0.0.1', PORT)).rejects.toMatchObject({ code: 'EADDRINUSE' });
    await expect(bind('192.0.2.1')).rejects.toMatchObject({ code: 'EADDRNOTAVAIL' });
    const sharing = createSocket({
      type: 'udp4',
      reuseAddr: true,
      lookup: (host, _options, done) => done(null, host, 4),
    });
    afterTest(() => sharing.close());
    const refusal = once(sharing, 'error');
    netns.run(() => sharing.bind(PORT, '127.0.0.1'));
    expect(await refusal).toMatchObject([{ code: 'EADDRINUSE' }]);
    await once(first.socket.close(), 'close');
    expect((await bind('127.0.0.1', PORT)).socket.address().port).toBe(PORT);
  });
});
