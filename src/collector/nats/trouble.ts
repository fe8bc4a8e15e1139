import { JetStreamApiError } from '@nats-io/jetstream';
import { PermissionViolationError } from '@nats-io/transport-node';
import { IoamError } from '../../protocol/error';
import type { Login } from './credentials';

/** The most telling first. */
const KINDS = [
  'credentials',
  'login',
  'permission',
  'tls',
  'noJetStream',
  'jetStream',
  'connection',
] as const;

/** What went wrong with NATS, in the operator's terms. */
export interface Trouble {
  kind: (typeof KINDS)[number];
  error: IoamError;
}

function trouble(kind: Trouble['kind'], host: string, cause: unknown, remedy: string, why?: string): Trouble {
  const code = kind === 'login' || kind === 'permission' ? 'PERMISSION_DENIED' : 'SYSTEM';
  const message = `cannot use NATS at ${host} (${why ?? messageOf(cause)}); ${remedy}`;
  return { kind, error: new IoamError(code, message, { cause }) };
}

function messageOf(error: unknown): string {
  return (error as Error | undefined)?.message?.trim() || 'the connection ended';
}

/** Of a connection that could not be made, or that ended. */
export function connectionTrouble(host: string, cause: unknown, { source }: Login = {}): Trouble {
  if (cause instanceof IoamError) return { kind: 'credentials', error: cause };
  // The library has no class for some of the server's refusals, such as a revoked user, nor for TLS.
  // A failed look-up is not searched for words, since it quotes the host's name.
  const message = (cause as NodeJS.ErrnoException | undefined)?.code?.match(/^(ENOTFOUND|EAI_)/)
    ? ''
    : messageOf(cause);
  if (/authentication timeout/i.test(message))
    return trouble(
      'connection',
      host,
      cause,
      "check this machine's load, or raise the server's authorization timeout",
    );
  if (/authorization|authentication/i.test(message)) {
    const remedy = source
      ? `check the login in ${source}`
      : 'give a login with --nats-credentials-file or IOAMCTL_NATS_CREDENTIALS';
    return trouble('login', host, cause, remedy, `the login was refused: ${message}`);
  }
  if (/certificate|tls|ssl/i.test(message))
    return trouble(
      'tls',
      host,
      cause,
      "check the server's TLS, and name a private CA in NODE_EXTRA_CA_CERTS",
    );
  return trouble('connection', host, cause, 'check that nats-server runs there with --jetstream');
}

/** Of work on a connection that stands. `doing` is such as "storing events". */
export function workTrouble(host: string, doing: string, cause: unknown): Trouble {
  const inner = (cause as Error | undefined)?.cause;
  if (cause instanceof PermissionViolationError || inner instanceof PermissionViolationError)
    return trouble('permission', host, cause, "allow the collector's user that subject");
  // The library says "not enabled" whenever nobody answers, as during an election.
  const isNotEnabled = (cause as Error | undefined)?.name === 'JetStreamNotEnabled';
  const isUnanswered = isNotEnabled && !(inner instanceof JetStreamApiError);
  const why = `${doing}: ${isUnanswered ? 'JetStream does not answer' : messageOf(cause)}`;
  return isNotEnabled
    ? trouble(
        'noJetStream',
        host,
        cause,
        'check that nats-server runs with --jetstream, on most servers of a cluster',
        why,
      )
    : trouble(
        'jetStream',
        host,
        cause,
        "check JetStream's storage, and that most servers of a cluster run",
        why,
      );
}

export function mostTelling(troubles: readonly Trouble[]): Trouble | undefined {
  return KINDS.map((kind) => troubles.find((trouble) => trouble.kind === kind)).find(Boolean);
}
