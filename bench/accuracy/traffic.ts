import type { Socket } from 'node:dgram';
import type { Lab } from '../../src/lab/lab';
import { HOSTS, spareAddress, usualAddress } from './fabric';

export const USUAL_PORT = 7000;
export const SPARE_PORT = 7001;
const TCP_PORT = 7002;
/** From each host to each address of every other. */
const UDP_FLOWS = 6;
const TICK_MS = 10;
/** Each flow sends in one tick of this many. */
const TICKS = 5;
const SMALL = Buffer.alloc(200);
const LARGE = Buffer.alloc(1300);
/** A size between the two, with all headers. */
export const LARGE_BYTES = 1000;
/** A connection that is stalled is left to drain, so that its backlog stays bounded. */
const MAX_UNANSWERED_BYTES = 2000;

/** UDP and TCP between all hosts, in both directions. It pauses while this process waits for a command. */
export class Traffic {
  /** Datagrams that each host's spare address has received. */
  readonly received = new Map(HOSTS.map((host) => [host, 0]));
  private readonly spares = new Map<string, Socket>();
  private readonly timer: NodeJS.Timeout;

  constructor(private readonly lab: Lab) {
    for (const host of HOSTS) {
      lab.udpSocket(host, USUAL_PORT);
      lab.tcpServer(host, TCP_PORT, (connection) =>
        connection
          .setNoDelay()
          .on('error', () => {})
          .pipe(connection),
      );
      this.openSpare(host);
    }
    const senders = HOSTS.flatMap((from) =>
      HOSTS.filter((to) => to !== from).flatMap((to) => this.sendersBetween(from, to)),
    );
    let tick = 0;
    this.timer = setInterval(() => {
      for (let index = tick % TICKS; index < senders.length; index += TICKS)
        senders[index](Math.floor(tick / TICKS) + index);
      tick++;
    }, TICK_MS);
  }

  openSpare(host: string): void {
    const socket = this.lab.udpSocket(host, SPARE_PORT);
    this.spares.set(
      host,
      socket.on('message', () => this.received.set(host, (this.received.get(host) ?? 0) + 1)),
    );
  }

  closeSpare(host: string): void {
    this.spares.get(host)?.close();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private sendersBetween(from: string, to: string): ((turn: number) => void)[] {
    const targets = [
      [USUAL_PORT, usualAddress(to)],
      [SPARE_PORT, spareAddress(to)],
    ] as const;
    const datagrams = targets.flatMap(([port, address]) =>
      Array.from({ length: UDP_FLOWS }, () => {
        const socket = this.lab.udpSocket(from);
        return (turn: number) => socket.send(turn % 3 === 0 ? LARGE : SMALL, port, address, () => {});
      }),
    );
    const connection = this.lab.tcpConnect(from, usualAddress(to), TCP_PORT).setNoDelay();
    connection.on('error', () => {}).resume();
    return [
      ...datagrams,
      () => connection.bytesWritten - connection.bytesRead < MAX_UNANSWERED_BYTES && connection.write(SMALL),
    ];
  }
}
