import { DEFAULT_ENTERPRISE_NUMBER } from '../ipfix/elements';
import { parseEndpoint, parseHostPort } from '../ipfix/endpoint';
import { loadTls } from '../ipfix/tls';
import { IoamError, invalid, quote } from '../protocol/error';
import { ONES_32 } from '../protocol/event';
import { at, fieldsOf } from '../protocol/fields';
import { parseInteger } from '../protocol/values';
import { type Access, parseServers } from './nats/access';
import type { CollectorOptions } from './options';
import { isLoopback } from './serve/http/access';

const MAX_LISTENERS = 16;
const MAX_FILES = 512;

/** The least, the default, the most, and a name that suits the flag and the option. */
const NUMBERS = {
  enterpriseNumber: [1, DEFAULT_ENTERPRISE_NUMBER, ONES_32, 'the enterprise number'],
  settleMs: [100, 3000, 600_000, 'the settle time in milliseconds'],
  maxFlows: [1, 250_000, 2_000_000, 'the maximum of flows'],
  maxPendingEvents: [1000, 4_000_000, 32_000_000, 'the maximum of pending events'],
} as const;

const KEYS = [
  'ipfix',
  'tls',
  'files',
  'http',
  'token',
  'nats',
  'natsCredentialsFile',
  'natsCredentials',
  'onWarning',
  ...Object.keys(NUMBERS),
];

function listOf<T>(value: unknown, what: string, limit: number, read: (item: unknown) => T): T[] {
  const items = [value].flat();
  if (items.length <= limit) return items.map(read);
  throw new IoamError(
    'LIMIT_EXCEEDED',
    `a collector takes at most ${limit} ${what}, not ${items.length}; remove some`,
  );
}

function parseToken(token: unknown): string {
  if (typeof token === 'string' && /^[!-~]{16,1024}$/.test(token)) return token;
  throw invalid(
    'the token must be 16 to 1024 printable ASCII characters without spaces; make one with: openssl rand -hex 32',
  );
}

function parsePath(path: unknown): string {
  if (typeof path === 'string' && /^\P{Cc}+$/u.test(path)) return path;
  throw invalid(`a file must be given by its path, not ${quote(path)}`);
}

function parseNats({
  nats,
  natsCredentialsFile: file,
  natsCredentials: credentials,
}: CollectorOptions): Access | undefined {
  if (credentials !== undefined && typeof credentials !== 'string')
    throw invalid('the NATS credentials must be a string, such as USER:PASSWORD');
  const credentialsFile = file === undefined ? undefined : parsePath(file);
  if (nats !== undefined) return { servers: parseServers(nats), credentialsFile, credentials };
  if (file === undefined) return undefined;
  throw invalid('a NATS credentials file is of no use without a server; give --nats, or leave the file out');
}

/** Checks the options, before anything is opened. */
export function parseOptions(options: CollectorOptions) {
  fieldsOf(options, 'the collector', KEYS);
  const number = (key: keyof typeof NUMBERS): number => {
    const [least, usual, most, name] = NUMBERS[key];
    return at(key, () => parseInteger(options[key] ?? usual, name, least, most));
  };
  const endpoints = listOf(options.ipfix ?? [], 'IPFIX addresses', MAX_LISTENERS, (url) =>
    parseEndpoint(url, 'listen'),
  );
  const settings = {
    endpoints,
    tls: endpoints.some(({ transport }) => transport === 'tls') ? loadTls(options.tls) : undefined,
    files: listOf(options.files ?? [], 'files', MAX_FILES, parsePath),
    http: options.http === undefined ? undefined : parseHostPort(options.http, 'the HTTP address'),
    token: options.token === undefined ? undefined : parseToken(options.token),
    nats: parseNats(options),
    enterpriseNumber: number('enterpriseNumber'),
    limits: {
      settleMs: number('settleMs'),
      maxFlows: number('maxFlows'),
      maxPendingEvents: number('maxPendingEvents'),
    },
  };
  if (settings.http && !settings.token && !isLoopback(settings.http.host)) {
    throw invalid(
      `${quote(options.http)} can be reached from other machines, so it needs a token; give --token-file, set IOAMCTL_TOKEN, or use 127.0.0.1`,
    );
  }
  if (settings.nats && settings.files.length > 0) {
    throw invalid(
      'files are read by their own clock and cannot join live events in NATS; leave out one of the two',
    );
  }
  return settings;
}
