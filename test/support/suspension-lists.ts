import type { ListedSuspension, SuspensionList } from '../../src/ipfix/suspension-list';

export const SILENT: ListedSuspension = {
  namespace: 123,
  destination: null,
  tunnelEnd: 'fd00:4::2',
  cause: 'silent',
  reporter: null,
};

export const LOOPING: ListedSuspension = {
  namespace: 7,
  destination: 'fd00:5::2',
  tunnelEnd: 'fd00:4::3',
  cause: 'loop',
  reporter: 'fd00:2::2',
};

let time = Date.parse('2026-01-05T10:00:00Z');

/** Each is a second later than the last, as an agent's are. */
export function listOf(...listed: ListedSuspension[]): SuspensionList {
  time += 1000;
  return { time, total: listed.length, listed };
}
