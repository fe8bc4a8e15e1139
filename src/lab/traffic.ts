import type { Socket } from 'node:dgram';
import { setTimeout as sleep } from 'node:timers/promises';
import { IoamError } from '../protocol/error';
import type { Lab } from './lab';

const PROBE_PORT = 6999;
const PROBE_INTERVAL_MS = 20;
const PROBE_TRIES = 500;
/** Few enough for any socket buffer and backlog on the way. */
const BURST = 32;

/** Resolves once a datagram has gone there and back, so that all neighbours on the way are known. */
export async function awaitPath(lab: Lab, from: string, to: string): Promise<void> {
  const [near, far] = [lab.udpSocket(from), lab.udpSocket(to, PROBE_PORT)];
  let answered = false;
  far.on('message', (message, { port, address }) => far.send(message, port, address, () => undefined));
  near.on('message', () => {
    answered = true;
  });
  for (let tries = 0; !answered && tries < PROBE_TRIES; tries++) {
    near.send('probe', PROBE_PORT, lab.address(to), () => undefined);
    await sleep(PROBE_INTERVAL_MS);
  }
  near.close();
  far.close();
  if (!answered) throw new IoamError('SYSTEM', `no packet gets from ${from} to ${to} and back`);
}

export interface Datagrams {
  address: string;
  port: number;
  count: number;
  /** Bytes of payload, at least 4. Each datagram starts with its number. Default 100. */
  size?: number;
  /** Default: short bursts, with a millisecond between them. */
  intervalMs?: number;
  signal?: AbortSignal;
}

export async function sendDatagrams(
  socket: Socket,
  { address, port, count, size = 100, intervalMs, signal }: Datagrams,
): Promise<void> {
  for (let number = 0; number < count && !signal?.aborted; number++) {
    const payload = Buffer.alloc(size, 'ioam');
    payload.writeUInt32BE(number);
    await new Promise<void>((resolve, reject) =>
      socket.send(payload, port, address, (error) => (error ? reject(error) : resolve())),
    );
    if (intervalMs !== undefined || number % BURST === BURST - 1) await sleep(intervalMs ?? 1);
  }
}

export interface Transfer {
  from: string;
  to: string;
  /** Default: the first of `to`. */
  address?: string;
  port: number;
  bytes: number;
  /** Sees what arrives, in order. */
  onData?: (chunk: Buffer) => void;
}

/** What a transfer repeats. Its length is prime, so that misplaced data cannot match by accident. */
export const TRANSFER_PATTERN = Buffer.from(
  Array.from({ length: 1_048_573 }, (_, index) => Math.imul(index, 0x9e3779b1) >>> 24),
);

/** Sends bytes over one TCP connection, and resolves to the number that arrived. */
export function transfer(lab: Lab, { from, to, address, port, bytes, onData }: Transfer): Promise<number> {
  return new Promise((resolve, reject) => {
    let received = 0;
    const server = lab.tcpServer(to, port, (connection) => {
      server.close();
      connection.on('error', reject).on('close', () => resolve(received));
      connection.on('data', (chunk) => {
        received += chunk.length;
        onData?.(chunk);
      });
    });
    server.on('error', reject);
    const sender = lab.tcpConnect(from, address ?? lab.address(to), port).on('error', reject);
    for (let left = bytes; left > 0; left -= TRANSFER_PATTERN.length)
      sender.write(TRANSFER_PATTERN.subarray(0, left));
    sender.end();
  });
}
