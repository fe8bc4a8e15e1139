import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { type HostPort, hostPortText } from '../ipfix/endpoint';
import { IoamError, type IoamErrorCode } from '../protocol/error';
import { type Readings, registryOf } from './metrics';

const MAX_CONNECTIONS = 64;
const IDLE_MILLISECONDS = 10_000;
const LISTEN_CODES: Record<string, IoamErrorCode> = { EADDRINUSE: 'IN_USE', EACCES: 'PERMISSION_DENIED' };

export interface MetricsServer {
  /** As it was asked for, so with port 0 if any would do. */
  readonly address: HostPort;
  readonly url: string;
  close(): Promise<void>;
}

interface Answer {
  status: number;
  headers: Record<string, string>;
  body: string;
}

function json(status: number, body: object, headers = {}): Answer {
  return {
    status,
    headers: { 'content-type': 'application/json', ...headers },
    body: `${JSON.stringify(body)}\n`,
  };
}

async function answer({ method, url = '' }: IncomingMessage, read: () => Promise<Readings>): Promise<Answer> {
  const [path] = url.split('?');
  if (!['/metrics', '/healthz', '/health'].includes(path))
    return json(404, { error: 'use /metrics or /healthz' });
  if (method !== 'GET' && method !== 'HEAD') return json(405, { error: 'use GET' }, { allow: 'GET, HEAD' });
  try {
    const readings = await read();
    if (path === '/metrics') {
      const registry = registryOf(readings);
      return {
        status: 200,
        headers: { 'content-type': registry.contentType },
        body: await registry.metrics(),
      };
    }
    // Still 200: restarting the agent would not bring a collector back, and would drop its queue.
    const { destinations } = readings.status;
    return json(200, {
      status: destinations.some(({ state }) => state === 'down') ? 'degraded' : 'ok',
      destinations,
    });
  } catch (error) {
    return json(503, { status: 'failing', error: (error as Error).message });
  }
}

export async function serveMetrics(address: HostPort, read: () => Promise<Readings>): Promise<MetricsServer> {
  const server = createServer(async (request, response) => {
    const { status, headers, body } = await answer(request, read);
    response.writeHead(status, { ...headers, 'x-content-type-options': 'nosniff' }).end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(IDLE_MILLISECONDS);
  try {
    await once(server.listen(address), 'listening');
  } catch (cause) {
    const { code = '' } = cause as NodeJS.ErrnoException;
    throw new IoamError(
      LISTEN_CODES[code] ?? 'SYSTEM',
      `cannot serve metrics on ${hostPortText(address)} (${code}); give an address of this machine and a free port`,
      { cause },
    );
  }
  // A failure to accept one connection must not end the agent.
  server.on('error', () => {});
  return {
    address,
    url: `http://${hostPortText({ ...address, port: (server.address() as AddressInfo).port })}/metrics`,
    async close() {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
}
