/** source, r1, r2, r3 and sink in a row, where r2 is a QEMU guest with two virtio-net cards. */
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { awaitPath } from '../../src/lab/traffic';
import { useScratch } from '../support/cleanup';
import { useNetwork } from '../support/network';

export const SERVE = join(__dirname, 'serve.sh');
export const GUEST_ADDRESS = 'fd00:2::2';

/** Two for the guest's CPUs, and two that XDP takes. */
const QUEUES = 4;
const PEERS = ['r1', 'r3'];

const CARDS = PEERS.flatMap((peer, index) => [
  '-netdev',
  `tap,id=${peer},ifname=tap-${peer},script=no,downscript=no,vnet_hdr=on,queues=${QUEUES}`,
  '-device',
  `virtio-net-pci,netdev=${peer},mac=02:00:00:00:00:0${index},mq=on,vectors=${2 * QUEUES + 2},romfile=`,
]);

const ROUTING = `
  modprobe virtio_net
  echo 0 | tee /proc/sys/net/ipv6/conf/eth?/accept_dad
  echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
  ip -6 -batch - <<END
    link set lo up
    link set eth0 up
    link set eth1 up
    address add ${GUEST_ADDRESS}/64 dev eth0
    address add fd00:3::1/64 dev eth1
    route add fd00:1::/64 via fd00:2::1
    route add fd00:4::/64 via fd00:3::2
END`;

/** For the tests of the enclosing block. `rootOf` makes a system of its own for the guest, which runs SERVE. */
export function useGuest(series: string, rootOf?: (directory: string) => string) {
  const network = useNetwork('tc', { routers: 3 });
  let [port, answers]: [Socket?, AsyncIterator<string>?] = [];
  let consoleText = '';

  async function nextAnswer() {
    const { value } = await answers.next();
    if (value === undefined) throw new Error(`the guest has ended:\n${consoleText.slice(-4000)}`);
    return value;
  }

  /** Runs a bash script in the guest, and gives its output. Throws if it fails. */
  async function run(script: string) {
    port.write(`${Buffer.from(script).toString('base64')}\n`);
    const [status, encoded] = (await nextAnswer()).split(' ');
    const output = Buffer.from(encoded, 'base64').toString().trim();
    if (status !== '0') throw new Error(`${script}\nfailed in the guest with ${status}:\n${output}`);
    return output;
  }

  afterAll(() => {
    port?.destroy();
    if (existsSync(scratch('pid'))) process.kill(Number(readFileSync(scratch('pid'), 'utf8')));
  });
  const scratch = useScratch();

  beforeAll(async () => {
    const { lab } = network;
    const server = createServer().listen(scratch('serial'));
    const options = [...CARDS, '-serial', `unix:${scratch('serial')}`, '-pidfile', scratch('pid')];
    const boot = lab.spawn('r2', 'env', [
      `QEMU_OPTIONS=${options.join('\n')}`,
      `GUEST_ROOT=${rootOf?.(scratch('root')) ?? ''}`,
      join(__dirname, 'boot.sh'),
      series,
      SERVE,
    ]);
    for (const stream of [boot.stdout, boot.stderr])
      stream.on('data', (text) => {
        consoleText += text;
      });
    const ended = once(boot, 'close').then(() => []);
    [port] = await Promise.race([once(server, 'connection'), ended]).finally(() => server.close());
    if (!port) throw new Error(`QEMU did not start:\n${consoleText}`);
    answers = createInterface(port)[Symbol.asyncIterator]();
    while ((await nextAnswer()) !== 'ready');

    // The lab's own r2 becomes the two cables.
    await lab.node('r2').reset();
    lab.sysctl('r2', 'ipv6/conf/all/disable_ipv6', 1);
    const cables = PEERS.flatMap((peer) => [
      `link add cable-${peer} up type bridge mcast_snooping 0`,
      ...['to', 'tap'].map((end) => `link set ${end}-${peer} up mtu 1600 master cable-${peer}`),
    ]);
    lab.run('r2', 'ip -batch -', cables.join('\n'));
    for (const peer of PEERS) lab.run(peer, 'ip -6 neighbour flush dev to-r2');
    // Otherwise a checksum that the guest left wrong would never be looked at.
    lab.run('r3', 'ethtool -K to-sink tx off');
    lab.run('sink', 'ethtool -K to-r3 rx off');
    await run(ROUTING);
    await awaitPath(lab, 'source', 'sink');
  });

  return { network, run };
}
