import { writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { endpointText, parseEndpoint, parseHostPort } from '../../src/ipfix/endpoint';
import { loadTls } from '../../src/ipfix/tls';
import { makeCertificate } from '../support/ipfix-sinks';

test.each([
  ['udp://[2001:db8::1]:9995', 'udp://[2001:db8::1]:9995'],
  ['TCP://Collector.Example/', 'tcp://collector.example:4739'],
  [' tls://192.0.2.1 ', 'tls://192.0.2.1:4740'],
  ['udp://[fe80::1%eth0]', 'udp://[fe80::1%eth0]:4739'],
])('%s is %s', (text, canonical) => {
  expect(endpointText(parseEndpoint(text, 'connect'))).toBe(canonical);
});

test.each([
  '[::1]:4739',
  'sctp://a:1',
  'udp://::1:4739',
  'udp://:1',
  'udp://a:0',
  'udp://a:65536',
  'udp://a:',
  'udp://a:1/x',
  'udp://1.2.3:1',
  'udp://a b:1',
  'udp://[a]:1',
  4739,
])('%p is no collector', (text) =>
  expect(() => parseEndpoint(text, 'connect')).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' })),
);

test('an address to listen on needs a host and a port, which may be 0', () => {
  expect(parseHostPort('[::]:0', 'metrics')).toEqual({ host: '::', port: 0 });
  for (const text of ['localhost', ':9464', '9464'])
    expect(() => parseHostPort(text, 'metrics')).toThrow(/metrics must be HOST:PORT/);
});

test('TLS files that are missing or do not fit are named', () => {
  const files = makeCertificate();
  const text = join(dirname(files.ca), 'text');
  writeFileSync(text, 'no certificate');
  expect(() => loadTls({ ...files, key: undefined })).toThrow(/give --tls-key/);
  expect(() => loadTls({ ...files, ca: `${text}2` })).toThrow(/cannot read the TLS ca .*ENOENT/);
  expect(() => loadTls({ ...files, ca: text })).toThrow(/TLS ca .* holds no certificate/);
  expect(() => loadTls({ ...files, cert: dirname(text) })).toThrow(/TLS cert .* is not a file/);
  expect(() => loadTls({ ...files, key: makeCertificate().key })).toThrow(/does not go with/);
});
