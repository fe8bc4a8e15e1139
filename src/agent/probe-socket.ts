import { createSocket, type Socket } from 'node:dgram';
import type { Netns } from '../node/kernel/netns';
import { routeTo } from '../node/kernel/routing';
import { CONSTANTS, LAYOUT } from '../node/state/layout';

export interface Tunnel {
  source: string;
  end: string;
}

/** `echo`: the probe came back. `refusal`: the end's kernel said "port unreachable". */
export type Answer = 'echo' | 'refusal';

export function probeOf(kind: number): Buffer {
  const probe = Buffer.alloc(LAYOUT.probe.size);
  probe.write('ioamctl?', LAYOUT.probe.magic, 'latin1');
  probe[LAYOUT.probe.kind] = kind;
  return probe;
}

const isRefusal = (error: Error): boolean => (error as NodeJS.ErrnoException).code === 'ECONNREFUSED';

/** Sends datagrams that the node's egress hook wraps in the tunnel, so it needs no raw socket. */
export class ProbeSocket {
  private socket?: Socket;

  constructor(
    private readonly netns: Netns,
    private readonly tunnel: Tunnel,
    private readonly onAnswer: (answer: Answer) => void,
  ) {}

  /** Rejects if a probe could not leave. The next call then starts anew, since addresses may have changed. */
  async send(probes: readonly Buffer[]): Promise<void> {
    try {
      const socket = this.socket ?? (await this.open());
      await Promise.all(probes.map((probe) => this.sendOne(socket, probe)));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    this.socket?.close();
    this.socket = undefined;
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

  private open(): Promise<Socket> {
    const { source, end } = this.tunnel;
    const address = routeTo(this.netns, source)?.local ? source : '::';
    // With a look-up that answers at once, the socket is made before `bind` returns, and so in the namespace.
    const socket = createSocket({ type: 'udp6', lookup: (host, _options, done) => done(null, host, 6) });
    this.socket = socket;
    return new Promise((resolve, reject) => {
      socket.on('message', () => this.onAnswer('echo'));
      // Once it is connected, any other error comes from the path, and is just no answer.
      socket.on('error', (error) => (isRefusal(error) ? this.onAnswer('refusal') : reject(error)));
      socket.on('listening', () => socket.connect(CONSTANTS.PROBE_PORT, end));
      socket.on('connect', () => resolve(socket));
      this.netns.run(() => socket.bind({ address, port: 0, exclusive: true }));
    });
  }
}
