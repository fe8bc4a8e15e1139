import cluster from 'node:cluster';
import { createSocket, type Socket, type SocketOptions } from 'node:dgram';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { getSystemErrorName } from 'node:util';
import { addon, type Descriptor, hasErrno } from '../node/kernel/addon';
import { MAX_MESSAGE_LENGTH, type Messages } from './wire';

/** The most that every kernel cuts from one aggregate, and the most that one IPv4 packet holds. */
const AGGREGATE = { datagrams: 64, bytes: 65_507 };
/** Node hands over at most 32 datagrams in a turn of the event loop, and each brings up to this many more. */
const RECEIVED_AT_ONCE = 32;

type Options = Omit<SocketOptions, 'type'>;

/** An error of the addon's, as node:dgram would have worded it. */
function asDgramError(cause: unknown): Error {
  const { errno = 0, syscall } = cause as NodeJS.ErrnoException;
  const code = getSystemErrorName(-errno);
  return Object.assign(new Error(`${syscall} ${code}`, { cause }), { code });
}

/** Nothing where the addon does not load, or where a cluster's workers share the port. */
function openInAddon(ipVersion: number): { descriptor: Descriptor; fd: number } | undefined {
  try {
    return cluster.isWorker ? undefined : addon().udpSocket(ipVersion);
  } catch {
    return undefined;
  }
}

/** How many datagrams from `first` on can go as one aggregate: those of one length, and then one shorter. */
function aggregateAt(lengths: readonly number[], first: number): number {
  const size = lengths[first];
  const most = Math.min(lengths.length - first, AGGREGATE.datagrams, Math.floor(AGGREGATE.bytes / size));
  let count = 1;
  while (count < most && lengths[first + count] === size) count++;
  return count < most && lengths[first + count] < size ? count + 1 : count;
}

/** A socket of node:dgram. Where the addon loads, it moves many datagrams in one system call. */
export class UdpSocket {
  private constructor(
    readonly socket: Socket,
    private readonly descriptor?: Descriptor,
  ) {}

  /** Takes an address, and no name. The socket is made at once, and so in the caller's network namespace. */
  static async bind(address: string, port: number, options: Options): Promise<UdpSocket> {
    const ipVersion = isIPv6(address) ? 6 : 4;
    const socket = createSocket({
      ...options,
      type: `udp${ipVersion}`,
      lookup: (host, _options, done) => done(null, host, ipVersion),
    });
    const shared = openInAddon(ipVersion);
    socket.once('close', () => shared?.descriptor.close());
    try {
      const listening = once(socket, 'listening');
      socket.bind(shared ? { fd: shared.fd } : { address, port });
      await listening;
      if (shared) addon().bindUdp(shared.descriptor, address, port);
    } catch (error) {
      socket.close();
      throw shared ? asDgramError(error) : error;
    }
    return new UdpSocket(socket, shared?.descriptor);
  }

  /** A connected socket hears of a closed port. It closes when the signal aborts. */
  static async connect(address: string, port: number, signal: AbortSignal): Promise<UdpSocket> {
    const udp = await UdpSocket.bind(isIPv6(address) ? '::' : '0.0.0.0', 0, {});
    const close = (): void => void udp.socket.close();
    if (signal.aborted) close();
    signal.throwIfAborted();
    signal.addEventListener('abort', close);
    udp.socket.connect(port, address);
    await once(udp.socket, 'connect', { signal });
    return udp;
  }

  /**
   * Sends each message as a datagram, and resolves once the kernel has all. It does without sendmmsg, which
   * forgets an error that comes after its first datagram, and so would hide a closed port.
   */
  async send({ bytes, lengths }: Messages): Promise<void> {
    let aggregates = true;
    for (let first = 0, start = 0; first < lengths.length; ) {
      const size = lengths[first];
      let count = aggregates ? aggregateAt(lengths, first) : 1;
      let end = start + (count - 1) * size + lengths[first + count - 1];
      const outcome = this.sendNow(bytes, start, end, size);
      if (outcome === 'refused') {
        aggregates = false;
        continue;
      }
      if (outcome === 'not now') {
        [count, end] = [1, start + size];
        await this.sendOne(bytes.subarray(start, end));
      }
      first += count;
      start = end;
    }
  }

  /** The bytes stay valid during the call. */
  receive(onDatagram: (bytes: Buffer, address: string, port: number) => void): void {
    const { socket, descriptor } = this;
    socket.on('message', (bytes, { address, port }) => onDatagram(bytes, address, port));
    if (!descriptor) return;
    const slots = Buffer.allocUnsafeSlow(RECEIVED_AT_ONCE * MAX_MESSAGE_LENGTH);
    const lengths = new Uint32Array(RECEIVED_AT_ONCE);
    const takeWaiting = (): { address: string; port: number }[] => {
      try {
        return addon().receiveDatagrams(descriptor, slots, lengths);
      } catch (error) {
        socket.emit('error', asDgramError(error));
        return [];
      }
    };
    socket.on('message', () =>
      takeWaiting().forEach(({ address, port }, slot) => {
        const start = slot * MAX_MESSAGE_LENGTH;
        onDatagram(slots.subarray(start, start + lengths[slot]), address, port);
      }),
    );
  }

  private sendNow(bytes: Buffer, start: number, end: number, size: number): 'sent' | 'not now' | 'refused' {
    try {
      const isSent = this.descriptor && addon().sendDatagrams(this.descriptor, bytes, start, end, size);
      return isSent ? 'sent' : 'not now';
    } catch (error) {
      // No aggregate goes through IPsec, in fragments, or on older kernels to a device that makes no checksums.
      if (end - start > size && hasErrno(error, 'EIO', 'EINVAL', 'EMSGSIZE')) return 'refused';
      throw asDgramError(error);
    }
  }

  /** Waits for room in the socket. */
  private sendOne(datagram: Buffer): Promise<void> {
    return new Promise((resolve, reject) =>
      this.socket.send(datagram, (error) => (error ? reject(error) : resolve())),
    );
  }
}
