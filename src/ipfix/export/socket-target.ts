import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { type Endpoint, endpointText } from '../endpoint';
import type { TlsCredentials } from '../tls';
import { UdpSocket } from '../udp-socket';
import { MAX_MESSAGE_LENGTH } from '../wire';
import type { Connection, Target } from './target';

const IPV6_AND_UDP_HEADERS = 48;
/** Of one name, which are tried in turn. */
const MAX_ADDRESSES = 4;
/** Under TLS 1.3 a server refuses a certificate only after the handshake, and may give no reason. */
const REFUSAL_MILLISECONDS = 1000;

export interface Peer {
  address: string;
  port: number;
}

interface SocketSettings {
  mtu: number;
  tls?: TlsCredentials;
  /** Told the target's addresses before any packet goes to one. */
  onAddresses(name: string, peers: Peer[]): Promise<void>;
}

async function dialUdp(address: string, port: number, life: AbortController): Promise<Connection> {
  const udp = await UdpSocket.connect(address, port, life.signal);
  // A closed port is one, so records can wait for the collector instead of vanishing.
  udp.socket.on('error', (error) => life.abort(error));
  return { write: (messages) => udp.send(messages) };
}

async function dialStream(socket: Socket, ready: string, life: AbortController): Promise<Connection> {
  life.signal.addEventListener('abort', () => socket.destroy());
  socket.on('error', (error) => life.abort(error));
  const start = performance.now();
  socket.on('end', () => {
    const isRefusal = 'encrypted' in socket && performance.now() - start < REFUSAL_MILLISECONDS;
    const perhaps = isRefusal ? ' at once; it may not trust this certificate' : '';
    life.abort(new Error(`the collector closed the connection${perhaps}`));
  });
  // A collector says nothing, but only a socket that is read sees the end.
  socket.setNoDelay().resume();
  await once(socket, ready, { signal: life.signal });
  return {
    write: ({ bytes }) =>
      new Promise((resolve, reject) => {
        socket.write(bytes, (error) => (error ? reject(error) : resolve()));
      }),
    end: () => new Promise((resolve) => socket.end(resolve)),
  };
}

export function socketTarget(endpoint: Endpoint, { mtu, tls, onAddresses }: SocketSettings): Target {
  const { transport, host, port } = endpoint;
  const name = endpointText(endpoint);
  const dial = (address: string, life: AbortController): Promise<Connection> => {
    if (transport === 'udp') return dialUdp(address, port, life);
    if (transport === 'tcp') return dialStream(connect(port, address), 'connect', life);
    const servername = isIP(host) ? undefined : host;
    const socket = connectTls({ ...tls, host: address, port, servername, rejectUnauthorized: true });
    return dialStream(socket, 'secureConnect', life);
  };
  return {
    name,
    transport,
    messageLength: transport === 'udp' ? mtu - IPV6_AND_UDP_HEADERS : MAX_MESSAGE_LENGTH,
    async resolve() {
      const addresses = (await lookup(host, { all: true }))
        .slice(0, MAX_ADDRESSES)
        .map(({ address }) => address);
      await onAddresses(
        name,
        addresses.toSorted().map((address) => ({ address, port })),
      );
      return addresses.map((address) => (life) => dial(address, life));
    },
  };
}
