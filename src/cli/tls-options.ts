import type { TlsOptions } from '../ipfix/tls';
import { valueOption } from './command';

export const tlsOptions = {
  'tls-ca': valueOption('PEM file of the CA that signed the other side'),
  'tls-cert': valueOption('PEM file of our certificate'),
  'tls-key': valueOption('PEM file of our private key'),
} as const;

export function tlsFiles(args: { tlsCa?: string; tlsCert?: string; tlsKey?: string }): Partial<TlsOptions> {
  return { ca: args.tlsCa, cert: args.tlsCert, key: args.tlsKey };
}
