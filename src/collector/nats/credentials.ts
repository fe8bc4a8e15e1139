import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { type Authenticator, jwtAuthenticator } from '@nats-io/transport-node';
import { readText } from '../../node/config/text';
import { IoamError, invalid, quote } from '../../protocol/error';
import type { Access, Server } from './access';

const MAX_BYTES = 64 << 10;
const FORMS = 'give one line with USER:PASSWORD or a token, or the whole of a NATS .creds file';

export interface Login {
  authenticator?: Authenticator;
  /** Where it came from, for messages, which never show what it holds. */
  source?: string;
}

function tooLarge(source: string): IoamError {
  return new IoamError('LIMIT_EXCEEDED', `the limit for ${source} is ${MAX_BYTES >> 10} KiB; ${FORMS}`);
}

/** Not the library's parser, which fails without the last newline, as `$(cat FILE)` leaves it. */
function parseCreds(text: string, source: string): Authenticator {
  const [jwt, seed] = ['NATS USER JWT', 'USER NKEY SEED'].map(
    (title) => new RegExp(`BEGIN ${title}-+\\s+(\\S+)\\s+-+END`).exec(text)?.[1],
  );
  try {
    if (jwt && seed) {
      const authenticator = jwtAuthenticator(jwt, Buffer.from(seed));
      authenticator('a trial of the seed');
      return authenticator;
    }
  } catch {
    // The library's error is left out, in case it quotes the seed.
  }
  throw invalid(`the user's JWT or seed is missing or damaged in ${source}; copy the .creds file again`);
}

function parseCredentials(text: string, source: string): Authenticator {
  if (Buffer.byteLength(text) > MAX_BYTES) throw tooLarge(source);
  // As a token, a seed would be sent to the server, which must never see it.
  if (/---BEGIN |^\s*SU[A-Z2-7]{56}\s*$/.test(text)) return parseCreds(text, source);
  const line = text.trim();
  if (line === '') throw invalid(`there is nothing in ${source}; ${FORMS}`);
  if (/\p{Cc}/u.test(line))
    throw invalid(`there are several lines or a control character in ${source}; ${FORMS}`);
  const colon = line.indexOf(':');
  const secret = line.slice(colon + 1);
  return () => (colon > 0 ? { user: line.slice(0, colon), pass: secret } : { auth_token: secret });
}

async function readCredentials(path: string, source: string): Promise<string> {
  // If this fails, so does the reading, which says why.
  const stats = await stat(path).catch(() => undefined);
  if (stats && !stats.isFile())
    throw invalid(`${source} is not a regular file; give one, since it is read again for each connection`);
  if (stats && stats.size > MAX_BYTES) throw tooLarge(source);
  return readText(resolve(path), source);
}

/** Reads the file anew each time, so that a changed password needs no restart. */
export async function loginFor({ login }: Server, { credentialsFile, credentials }: Access): Promise<Login> {
  if (credentialsFile !== undefined) {
    const source = `the credentials file ${quote(credentialsFile)}`;
    return {
      source,
      authenticator: parseCredentials(await readCredentials(credentialsFile, source), source),
    };
  }
  if (login) return { source: 'the URL', authenticator: () => login };
  if (credentials === undefined) return {};
  const source = 'IOAMCTL_NATS_CREDENTIALS (natsCredentials)';
  return { source, authenticator: parseCredentials(credentials, source) };
}
