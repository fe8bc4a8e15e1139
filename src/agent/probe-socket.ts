import { createSocket, type Socket } from 'node:dgram';
import { isIPv6 } from 'node:net';
import type { Netns } from '../node/kernel/netns';
import { routeTo } from '../node/kernel/routing';
import { CONSTANTS, LAYOUT } from '../node/state/layout';
import type { WholeTunnel } from '../node/state/suspension-table';
import { addressBytes, parseAddress } from '../protocol/address';

export interface Tunnel extends WholeTunnel {
  source: string;
  /** Of the probes: the end, or for IPv4 an address that the tunnel takes packets to. */
  destination: string;
}

/** `echo`: the probe came back. `refusal`: the end's kernel answered with an error. */
export type Answer = 'echo' | 'refusal';

function probeOf(kind: number, size: number = LAYOUT.probe.size): Buffer {
  const probe = Buffer.alloc(size);
  probe.write('ioamctl?', LAYOUT.probe.magic, 'latin1');
  probe[LAYOUT.probe.kind] = kind;
  return probe;
}

const RETURNS = probeOf(CONSTANTS.PROBE_RETURNS);
const ARRIVES = probeOf(CONSTANTS.PROBE_ARRIVES);

const isRefusal = (error: Error): boolean => (error as NodeJS.ErrnoException).code === 'ECONNREFUSED';
const ipv4Bytes = (address: string): Buffer => addressBytes(parseAddress(address)).subarray(-4);

/** Sends datagrams that the node's egress hook wraps in the tunnel, so it needs no raw socket. */
export class ProbeSocket {
  private sockets: Socket[] = [];

  constructor(
    private readonly netns: Netns,
    private readonly tunnel: Tunnel,
    private readonly onAnswer: (answer: Answer) => void,
  ) {}

  /** Rejects if a probe could not leave. The next call then starts anew, since addresses may have changed. */
  async send(isHurried: boolean): Promise<void> {
    try {
      const socket = this.sockets[0] ?? (await this.open());
      const probes = this.tunnel.ipv4 ? [await this.ipv4Probe()] : isHurried ? [RETURNS, ARRIVES] : [RETURNS];
      await Promise.all(probes.map((probe) => this.sendOne(socket, probe)));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    for (const socket of this.sockets.splice(0)) socket.close();
  }

  private sendOne(socket: Socket, probe: Buffer): Promise<void> {
    return new Promise((resolve, reject) =>
      socket.send(probe, (error) => {
        if (error && !isRefusal(error)) return reject(error);
        // The kernel gives the error of an earlier datagram to whichever call comes next.
        if (error) this.onAnswer('refusal');
        resolve();
      }),
    );
  }

  private async open(): Promise<Socket> {
    const { source, end } = this.tunnel;
    const socket = await this.connect(routeTo(this.netns, source)?.local ? source : '::', end);
    return socket.on('message', () => this.onAnswer('echo'));
  }

  /** It names a second socket, which sends nothing. Only an end without ioamctl answers there. */
  private async ipv4Probe(): Promise<Buffer> {
    const { destination } = this.tunnel;
    const probe = probeOf(CONSTANTS.PROBE_OF_IPV4, LAYOUT.ipv4_probe.size);
    probe.set(ipv4Bytes(destination), LAYOUT.ipv4_probe.dst);
    // Without a route it is tried again for the next probe.
    if (!this.sockets[1]) await this.connect('0.0.0.0', destination).catch(() => this.sockets.pop()?.close());
    const own = this.sockets[1]?.address();
    if (!own) return probe;
    probe.set(ipv4Bytes(own.address), LAYOUT.ipv4_probe.src);
    probe.writeUInt16BE(own.port, LAYOUT.ipv4_probe.src_port);
    return probe;
  }

  private connect(address: string, peer: string): Promise<Socket> {
    const family = isIPv6(address) ? 6 : 4;
    // With a look-up that answers at once, the socket is made before `bind` returns, and so in the namespace.
    const socket = createSocket({
      type: `udp${family}`,
      lookup: (host, _options, done) => done(null, host, family),
    });
    this.sockets.push(socket);
    return new Promise((resolve, reject) => {
      // Once it is connected, any other error comes from the path, and is just no answer.
      socket.on('error', (error) => (isRefusal(error) ? this.onAnswer('refusal') : reject(error)));
      socket.on('listening', () => socket.connect(CONSTANTS.PROBE_PORT, peer));
      socket.on('connect', () => resolve(socket));
      this.netns.run(() => socket.bind({ address, port: 0, exclusive: true }));
    });
  }
}
