import type { PathMtu } from '../node/path-mtus';
import type { ResumeResult, Suspension } from '../node/suspensions';
import { ALL_IPV4, explainCause, subjectText } from '../protocol/suspension';
import { type Cell, table } from './output';

const MAX_ROWS = 10;

const toSeconds = (time: string): string => `${time.slice(0, 19)}Z`;

function firstRows<T>(heading: readonly string[], items: readonly T[], row: (item: T) => Cell[]): string {
  const rest = items.length > MAX_ROWS ? `\nand ${items.length - MAX_ROWS} more; --json lists all` : '';
  return table(heading, items.slice(0, MAX_ROWS).map(row)) + rest;
}

function retryText({ cause, retryAt }: Suspension): string {
  return cause === 'silent' ? 'when it answers' : toSeconds(retryAt);
}

function suspensionTable(suspensions: readonly Suspension[]): string {
  return firstRows(
    ['SUSPENDED', 'TUNNEL END', 'CAUSE', 'SINCE', 'TRIED AGAIN', 'TIMES', 'REPORTED BY'],
    suspensions,
    (suspension) => [
      suspension.destination === ALL_IPV4 ? 'all IPv4' : (suspension.destination ?? 'all'),
      suspension.tunnelEnd,
      suspension.cause,
      toSeconds(suspension.since),
      retryText(suspension),
      suspension.times,
      suspension.reporter,
    ],
  );
}

function mtuTable(pathMtus: readonly PathMtu[]): string {
  return firstRows(['DESTINATION', 'LEARNT MTU', 'EXPIRES'], pathMtus, ({ destination, mtu, expiresAt }) => [
    destination,
    mtu,
    toSeconds(expiresAt),
  ]);
}

/** The lines that `status` has for suspensions and learnt MTUs, if there are any. */
export function suspensionLines({ suspensions, pathMtus }: ResumeResult): string[] {
  const causes = [...new Set(suspensions.map(({ cause }) => cause))];
  return [
    ...(suspensions.length ? ['', suspensionTable(suspensions)] : []),
    ...causes.map((cause) => `${cause}: ${explainCause(cause)}`),
    ...(pathMtus.length ? ['', mtuTable(pathMtus)] : []),
  ];
}

export function resumeReport({ suspensions, pathMtus }: ResumeResult, address?: string): string {
  if (suspensions.length + pathMtus.length === 0)
    return `nothing to clear: there is no suspension and no learnt MTU${address ? ` for ${address}` : ''}`;
  const count = ({ length }: readonly unknown[], noun: string): string =>
    `${length} ${noun}${length === 1 ? '' : 's'}`;
  const listed = (lines: readonly string[]): string[] =>
    lines.length > MAX_ROWS
      ? [...lines.slice(0, MAX_ROWS), `and ${lines.length - MAX_ROWS} more`]
      : [...lines];
  return [
    ...listed(suspensions.map((item) => `resumed marking ${subjectText(item)} (${item.cause})`)),
    ...listed(pathMtus.map(({ destination, mtu }) => `forgot the MTU of ${mtu} towards ${destination}`)),
    `cleared ${count(suspensions, 'suspension')} and ${count(pathMtus, 'learnt MTU')}`,
  ].join('\n');
}
