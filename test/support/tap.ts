/** TUN and TAP devices, for frames that a test run cannot carry: large, in pieces, aggregated or without Ethernet. */
import { execFileSync } from 'node:child_process';
import { closeSync, mkdtempSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Lab } from '../../src/lab/lab';
import { etherTypeOf, hexBytes, isIpv4, JUMBO_MTU, TCP } from './packet';

const [OWN_MAC, PEER_MAC] = ['02:00:00:00:00:02', '02:00:00:00:00:01'];
const VIRTIO = { length: 10, needsChecksum: 1, tcpOverIpv4: 1, tcp: 4, udp: 5 };

/** How the kernel is to hold a packet. Offsets count from its IP header. */
export interface Holding {
  /** Of a packet over a page long, only this much is in the first buffer. */
  linear?: number;
  aggregate?: { protocol: number; transport: number; segmentSize: number };
}

function virtioHeader(packet: Buffer, linkLength: number, { linear = 0, aggregate }: Holding) {
  const header = Buffer.alloc(VIRTIO.length);
  header.writeUInt16LE(linear && linkLength + linear, 2);
  if (!aggregate) return header;
  const isTcp = aggregate.protocol === TCP;
  const tcp = isIpv4(packet) ? VIRTIO.tcpOverIpv4 : VIRTIO.tcp;
  header.set([VIRTIO.needsChecksum, isTcp ? tcp : VIRTIO.udp]);
  header.writeUInt16LE(aggregate.segmentSize, 4);
  header.writeUInt16LE(linkLength + aggregate.transport, 6);
  header.writeUInt16LE(isTcp ? 16 : 6, 8);
  return header;
}

/** The device ends with the lab. It needs no neighbour discovery. */
export function createTap(lab: Lab, member: string, mode: 'tun' | 'tap', name: string) {
  const directory = mkdtempSync(join(tmpdir(), 'ioamctl-'));
  const pipes = ['requests', 'replies'].map((pipe) => join(directory, pipe));
  execFileSync('mkfifo', pipes);
  const helper = lab.spawn(member, join(__dirname, '../../out/tap'), [mode, name, ...pipes]);
  if (!helper.pid) throw new Error('out/tap is missing; run "make out/tap"');
  helper.stderr.pipe(process.stderr);
  const [requests, replies] = [openSync(pipes[0], 'w'), openSync(pipes[1], 'r')];
  helper.on('exit', () => [requests, replies].forEach(closeSync));
  rmSync(directory, { recursive: true });

  function read(length: number) {
    const bytes = Buffer.allocUnsafe(length);
    for (let done = 0, count: number; done < length; done += count) {
      count = readSync(replies, bytes, done, length - done, null);
      if (count === 0) throw new Error(`the helper of ${name} has ended`);
    }
    return bytes;
  }

  function reply() {
    const frames: Buffer[] = [];
    for (let length = read(4).readUInt32LE(); length > 0; length = read(4).readUInt32LE())
      frames.push(read(length));
    return frames;
  }

  const takesUdpAggregates = reply()[0][0] === 1;
  const address = mode === 'tap' ? `address ${OWN_MAC}` : '';
  lab.run(member, 'ip -batch -', `link set ${name} ${address} mtu ${JUMBO_MTU} arp off up`);
  // A queue could hold a frame back until after the reply.
  lab.run(member, `tc qdisc replace dev ${name} root noqueue`);

  const linkLength = mode === 'tap' ? 14 : 0;
  const linkOf = (packet: Buffer) => hexBytes(linkLength ? OWN_MAC + PEER_MAC + etherTypeOf(packet) : '');

  function packetIn(frame: Buffer) {
    const packet = frame.subarray(VIRTIO.length + linkLength);
    const type = frame.toString('hex', VIRTIO.length + 12, VIRTIO.length + 14);
    if (linkLength && type !== etherTypeOf(packet))
      throw new Error(`wrong Ethernet type: ${frame.toString('hex')}`);
    return packet;
  }

  function ask(letter: string, packet?: Buffer, holding: Holding = {}) {
    const frame =
      packet && Buffer.concat([virtioHeader(packet, linkLength, holding), linkOf(packet), packet]);
    const length = Buffer.alloc(4);
    length.writeUInt32LE(frame?.length ?? 0);
    writeSync(requests, Buffer.concat([Buffer.from(letter), ...(frame ? [length, frame] : [])]));
    return reply().map(packetIn);
  }

  return {
    takesUdpAggregates,
    /** What the ingress hook makes of a packet. The kernel then goes on with it. */
    receive: (packet: Buffer, holding?: Holding) => ask('i', packet, holding)[0],
    /** What the egress hook makes of one of the node's own. */
    send: (packet: Buffer, holding?: Holding) => ask(isIpv4(packet) ? '4' : '6', packet, holding)[0],
    /** The packets that have left since the last call. */
    left: () => ask('l'),
  };
}

export type Tap = ReturnType<typeof createTap>;
