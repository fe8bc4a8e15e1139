import { invalid, quote } from './error';

/** Reads the seconds of an interval. `what` names it in the error. */
export function parseInterval(value: unknown, what: string): number {
  const seconds = ['number', 'bigint', 'string'].includes(typeof value) ? Number(value) : Number.NaN;
  if (seconds >= 0.1 && seconds <= 3600) return seconds;
  throw invalid(`${what} must be from 0.1 to 3600 seconds, not ${quote(value)}`);
}
