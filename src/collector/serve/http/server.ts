import { createServer, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import type { HostPort } from '../../../ipfix/endpoint';
import { type HttpListener, listenHttp } from '../../../ipfix/listen';
import { IoamError, type IoamErrorCode } from '../../../protocol/error';
import { carriesToken, namesLoopback } from './access';
import { type Content, json, route, type Source } from './routes';

const MAX_CONNECTIONS = 256;
const IDLE_MS = 30_000;

const STATUS: Partial<Record<IoamErrorCode, number>> = {
  INVALID_ARGUMENT: 400,
  LIMIT_EXCEEDED: 400,
  NOT_FOUND: 404,
  SYSTEM: 503,
  CLOSED: 503,
};

const HEADERS = {
  'cache-control': 'no-store',
  'x-content-type-options': 'nosniff',
  'content-security-policy':
    "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
};

type Reply = Content & { status: number; headers?: OutgoingHttpHeaders };

function refusal(status: number, error: string, headers?: OutgoingHttpHeaders): Reply {
  return { status, headers, ...json({ error }) };
}

async function reply(source: Source, request: IncomingMessage, token?: string): Promise<Reply> {
  const { method, url = '', headers } = request;
  if (token && !carriesToken(headers.authorization, token)) {
    return refusal(401, 'send the token as "Authorization: Bearer TOKEN", or as the password', {
      'www-authenticate': 'Basic realm="ioamctl: the token is the password"',
    });
  }
  if (!token && !namesLoopback(headers.host)) {
    return refusal(403, 'without a token, the collector answers only to localhost and loopback addresses');
  }
  if (method !== 'GET' && method !== 'HEAD') return refusal(405, 'use GET', { allow: 'GET, HEAD' });
  const [path] = url.split('?', 1);
  try {
    return { status: 200, ...(await route(source, path, new URLSearchParams(url.slice(path.length)))) };
  } catch (error) {
    return refusal((error instanceof IoamError && STATUS[error.code]) || 500, (error as Error).message);
  }
}

export async function serveHttp(source: Source, address: HostPort, token?: string): Promise<HttpListener> {
  const server = createServer(async (request, response) => {
    const { status, headers, type, body } = await reply(source, request, token);
    response.writeHead(status, { ...HEADERS, ...headers, 'content-type': type }).end(body);
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.setTimeout(IDLE_MS);
  return listenHttp(server, address);
}
