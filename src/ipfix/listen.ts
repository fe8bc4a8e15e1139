import { IoamError, type IoamErrorCode } from '../protocol/error';

const CODES: Record<string, IoamErrorCode> = { EADDRINUSE: 'IN_USE', EACCES: 'PERMISSION_DENIED' };

/** Words the failure to listen on an address. */
export function listenError(address: string, cause: unknown): IoamError {
  const { code = '' } = cause as NodeJS.ErrnoException;
  return new IoamError(
    CODES[code] ?? 'SYSTEM',
    `cannot listen on ${address} (${code}); give an address of this machine and a free port`,
    { cause },
  );
}
