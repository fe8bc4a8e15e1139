import type { TlsOptions } from '../ipfix/tls';

export const tlsOptions = {
  'tls-ca': { type: 'string', requiresArg: true, describe: 'PEM file of the CA that signed the other side' },
  'tls-cert': { type: 'string', requiresArg: true, describe: 'PEM file of our certificate' },
  'tls-key': { type: 'string', requiresArg: true, describe: 'PEM file of our private key' },
} as const;

export function tlsFiles(args: { tlsCa?: string; tlsCert?: string; tlsKey?: string }): Partial<TlsOptions> {
  return { ca: args.tlsCa, cert: args.tlsCert, key: args.tlsKey };
}
