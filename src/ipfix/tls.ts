import { X509Certificate } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import { IoamError, invalid, quote } from '../protocol/error';

/** The paths of three PEM files. Each side proves itself with `cert` and `key`, and trusts only `ca`. */
export interface TlsOptions {
  ca: string;
  cert: string;
  key: string;
}

/** What `tls.connect` and `tls.createServer` take. @internal */
export interface TlsCredentials {
  ca: Buffer;
  cert: Buffer;
  key: Buffer;
  minVersion: 'TLSv1.2';
}

const MAX_PEM_BYTES = 1 << 20;

function readPem(options: Partial<TlsOptions> | undefined, name: keyof TlsOptions): Buffer {
  const path = options?.[name];
  if (typeof path !== 'string' || path === '') {
    throw invalid(
      `tls:// authenticates both sides, so it needs the files ca, cert and key; give --tls-${name}, or tls.${name}`,
    );
  }
  try {
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= MAX_PEM_BYTES) return readFileSync(path);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new IoamError(
      code === 'EACCES' ? 'PERMISSION_DENIED' : 'NOT_FOUND',
      `cannot read the TLS ${name} ${quote(path)} (${code}); check the path and its permissions`,
      { cause },
    );
  }
  throw invalid(`the TLS ${name} ${quote(path)} is not a file of at most 1 MiB; give a PEM file`);
}

function check(use: () => unknown, problem: string): void {
  try {
    use();
  } catch (cause) {
    throw new IoamError('INVALID_ARGUMENT', problem, { cause });
  }
}

/** Reads the files and checks that they fit together, so that a mistake shows before any connection. @internal */
export function loadTls(options: Partial<TlsOptions> | undefined): TlsCredentials {
  const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((name) => readPem(options, name));
  for (const [name, pem] of [['ca', ca] as const, ['cert', cert] as const]) {
    check(
      // As text, so that DER is refused: TLS would ignore it in silence.
      () => new X509Certificate(pem.toString()),
      `the TLS ${name} ${quote(options?.[name])} holds no certificate; give a PEM file`,
    );
  }
  const credentials = { ca, cert, key, minVersion: 'TLSv1.2' } as const;
  check(
    () => createSecureContext(credentials),
    `the TLS key ${quote(options?.key)} does not go with ${quote(options?.cert)}; give that certificate's key, as unencrypted PEM`,
  );
  return credentials;
}
