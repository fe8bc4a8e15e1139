import { IoamError, invalid } from '../../protocol/error';

const MAX_SERVERS = 16;
const MAX_URL_LENGTH = 4096;

export interface Server {
  /** `HOST:PORT`. */
  host: string;
  /** Whether to refuse a server that offers no TLS. */
  tls: boolean;
  /** The name in its certificate, where `host` is an address that the cluster announced. */
  certifiedName?: string;
  /** The login in its URL. */
  login?: { user: string; pass: string } | { auth_token: string };
}

/** Where NATS is, and how to log in. */
export interface Access {
  servers: Server[];
  credentialsFile?: string;
  credentials?: string;
}

function loginOf({ username, password }: URL): Server['login'] {
  try {
    const [user, pass] = [username, password].map(decodeURIComponent);
    if (pass) return { user, pass };
    return user ? { auth_token: user } : undefined;
  } catch {
    throw invalid(
      'the login in the NATS address has a stray "%"; write it as %25, or use a credentials file',
    );
  }
}

/** No message shows the value, because it may hold a password. */
function parseServer(value: unknown): Server {
  if (typeof value === 'string' && value.length > MAX_URL_LENGTH) {
    throw new IoamError(
      'LIMIT_EXCEEDED',
      `a NATS address has at most ${MAX_URL_LENGTH} characters; put the login in a credentials file`,
    );
  }
  const url = typeof value === 'string' && URL.canParse(value) ? new URL(value) : undefined;
  if (!url?.hostname || !['nats:', 'tls:'].includes(url.protocol))
    throw invalid('the NATS address must be nats:// or tls:// and HOST:PORT, such as nats://127.0.0.1:4222');
  // The start of such a login would pass for the host, and be shown.
  if (`${url.pathname}${url.search}${url.hash}`.includes('@'))
    throw invalid('the login in the NATS address has "/", "?" or "#"; use a credentials file');
  return { host: url.host, tls: url.protocol === 'tls:', login: loginOf(url) };
}

/** Takes a URL, a list, or URLs between commas as NATS's own tools do. One login serves the URLs that have none. */
export function parseServers(value: unknown): Server[] {
  const urls = [value]
    .flat()
    .flatMap((url) => (typeof url === 'string' ? url.split(/,\s*(?=\w+:\/\/)/) : url));
  if (urls.length === 0) throw invalid('the list of NATS servers is empty; name one, or leave the list out');
  if (urls.length > MAX_SERVERS) {
    throw new IoamError(
      'LIMIT_EXCEEDED',
      `a collector takes at most ${MAX_SERVERS} NATS servers, not ${urls.length}; remove some`,
    );
  }
  const servers = urls.map(parseServer);
  const shared = servers.find(({ login }) => login)?.login;
  return servers.map((server) => ({ ...server, login: server.login ?? shared }));
}
