import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { createServer as createTlsServer, type TLSSocket } from 'node:tls';
import { type Endpoint, endpointText } from '../endpoint';
import { listenError } from '../listen';
import type { TlsCredentials } from '../tls';
import { UdpSocket } from '../udp-socket';
import type { Decoder } from './decoder';
import { Framer } from './framer';

export const MAX_CONNECTIONS = 1024;
/** Asked for, not demanded: the kernel caps it at net.core.rmem_max. */
const RECEIVE_BUFFER_BYTES = 32 << 20;
const HANDSHAKE_MS = 10_000;
const KEEPALIVE_MS = 60_000;

export interface Receiver {
  /** With the port that was bound. */
  endpoint: Endpoint;
  /** Connections over the limit, or without a trusted certificate. */
  refused: number;
  close(): Promise<void>;
}

export interface ReceiverOptions {
  /** Needed for a tls:// endpoint. */
  tls?: TlsCredentials;
  warn(text: string): void;
}

async function receiveDatagrams(endpoint: Endpoint, decoder: Decoder): Promise<Receiver> {
  const { address } = await lookup(endpoint.host);
  const udp = await UdpSocket.bind(address, endpoint.port, { recvBufferSize: RECEIVE_BUFFER_BYTES });
  const { socket } = udp;
  udp.receive((message, sender, port) => decoder.datagram(message, sender, port));
  // A datagram that could not be read shows as a gap in its exporter's sequence.
  socket.on('error', () => {});
  return {
    endpoint: { ...endpoint, port: socket.address().port },
    refused: 0,
    close: () => new Promise((resolve) => socket.close(resolve)),
  };
}

function readConnection(socket: Socket, decoder: Decoder): void {
  const framer = new Framer();
  const stream = decoder.stream(socket.remoteAddress ?? '');
  socket.on('data', (chunk) => {
    for (const message of framer.push(chunk)) stream.decode(message);
    if (framer.broken) socket.destroy();
  });
  socket.on('error', () => socket.destroy());
  socket.on('close', () => {
    if (!framer.clean) decoder.counts.malformed++;
    stream.close();
  });
}

/** A certificate that is not trusted shows in the socket, and its error says only "socket hang up". */
function handshakeFailure(error: Error & { reason?: string }, socket: TLSSocket): string {
  const peer = socket.remoteAddress ? ` from ${socket.remoteAddress}` : '';
  const cause = socket.authorizationError ?? error.reason ?? error.message;
  return `a TLS connection${peer} failed (${cause}); an agent needs a tls:// address, and each end a certificate from the other's CA`;
}

async function receiveStreams(
  endpoint: Endpoint,
  decoder: Decoder,
  { tls, warn }: ReceiverOptions,
): Promise<Receiver> {
  const read = (socket: Socket): void => readConnection(socket, decoder);
  const server =
    endpoint.transport === 'tls'
      ? createTlsServer({ ...tls, requestCert: true, handshakeTimeout: HANDSHAKE_MS }, read)
      : createServer(read);
  const sockets = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on('connection', (socket: Socket) => {
    sockets.add(socket.setKeepAlive(true, KEEPALIVE_MS).on('close', () => sockets.delete(socket)));
  });
  await once(server.listen(endpoint.port, endpoint.host), 'listening');
  const receiver: Receiver = {
    endpoint: { ...endpoint, port: (server.address() as AddressInfo).port },
    refused: 0,
    close: () =>
      new Promise((resolve) => {
        server.close(() => resolve());
        for (const socket of sockets) socket.destroy();
      }),
  };
  for (const event of ['drop', 'error']) server.on(event, () => receiver.refused++);
  server.on('tlsClientError', (error, socket: TLSSocket) => {
    receiver.refused++;
    warn(handshakeFailure(error, socket));
    socket.destroy();
  });
  return receiver;
}

/** Listens for exporters and feeds the decoder. */
export async function receive(
  endpoint: Endpoint,
  decoder: Decoder,
  options: ReceiverOptions,
): Promise<Receiver> {
  try {
    if (endpoint.transport === 'udp') return await receiveDatagrams(endpoint, decoder);
    return await receiveStreams(endpoint, decoder, options);
  } catch (cause) {
    throw listenError(endpointText(endpoint), cause);
  }
}
