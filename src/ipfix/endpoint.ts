import { isIPv4, isIPv6 } from 'node:net';
import { invalid, quote } from '../protocol/error';
import { ONES_16 } from '../protocol/event';
import { parseInteger } from '../protocol/values';

const DEFAULT_PORTS = { udp: 4739, tcp: 4739, tls: 4740 } as const;

export type Transport = keyof typeof DEFAULT_PORTS;

export interface HostPort {
  /** A name, or an address without brackets. */
  host: string;
  port: number;
}

export interface Endpoint extends HostPort {
  transport: Transport;
}

/** Whether ioamctl connects to the address or listens on it. Only a listener may take port 0: any free one. */
export type Use = 'connect' | 'listen';

const HOST_PORT = /^(?:\[([^\]]+)\]|([^:[\]]+))(?::([^:]*))?$/;
// A last label of digits alone is a mistyped address, which the resolver would read in surprising ways.
const HOST_NAME = /^(?=.{1,253}$)(?:[\w-]{1,63}\.)*(?!\d+\.?$)[\w-]{1,63}\.?$/;

function splitHostPort(text: string, use: Use, defaultPort?: number): HostPort | undefined {
  const [, bracketed, plain = '', port = defaultPort] = HOST_PORT.exec(text) ?? [];
  const valid = bracketed ? isIPv6(bracketed) : isIPv4(plain) || HOST_NAME.test(plain);
  if (!valid || port === undefined) return undefined;
  return {
    host: bracketed ?? plain.toLowerCase(),
    port: parseInteger(port, `the port of ${quote(text)}`, use === 'listen' ? 0 : 1, ONES_16),
  };
}

/** Reads `HOST:PORT` to listen on, with an IPv6 address in brackets. `what` names it in the error. */
export function parseHostPort(value: unknown, what: string): HostPort {
  const address = typeof value === 'string' && splitHostPort(value.trim(), 'listen');
  if (address) return address;
  throw invalid(`${what} must be HOST:PORT, such as 127.0.0.1:9464 or [::]:9464, not ${quote(value)}`);
}

/** Reads `udp|tcp|tls://HOST[:PORT]`. */
export function parseEndpoint(value: unknown, use: Use): Endpoint {
  const match = typeof value === 'string' && /^(udp|tcp|tls):\/\/([^/]*)\/?$/i.exec(value.trim());
  if (match) {
    const transport = match[1].toLowerCase() as Transport;
    const address = splitHostPort(match[2], use, DEFAULT_PORTS[transport]);
    if (address) return { transport, ...address };
  }
  throw invalid(
    `an IPFIX address must be udp://, tcp:// or tls:// and HOST:PORT, such as udp://[2001:db8::1]:4739, not ${quote(value)}`,
  );
}

export function hostPortText({ host, port }: HostPort): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

export function endpointText(endpoint: Endpoint): string {
  return `${endpoint.transport}://${hostPortText(endpoint)}`;
}
