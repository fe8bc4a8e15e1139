import type { Trouble } from '../model/troubles';
import type { Finding } from '../types';
import { timeText } from './wording';

export type Amount = Pick<Trouble, 'count' | 'estimate' | 'at'>;

export const NO_AMOUNT: Amount = { count: 0, estimate: 0, at: 0 };

export function amountOf(amounts: readonly Amount[]): Amount {
  return amounts.reduce(
    (sum, { count, estimate, at }) => ({
      count: sum.count + count,
      estimate: sum.estimate + estimate,
      at: Math.max(sum.at, at),
    }),
    NO_AMOUNT,
  );
}

type Place = Pick<Finding, 'kind' | 'cause' | 'namespace' | 'nodes'> & Partial<Pick<Finding, 'ports'>>;

export function findingOf(
  { ports = [], ...place }: Place,
  { count, estimate, at }: Amount,
  text: string,
): Finding {
  return {
    ...place,
    ports,
    packets: count,
    estimatedPackets: Math.round(estimate),
    text,
    lastSeen: timeText(at),
  };
}

/** The items that share each key, in the order of their first. */
export function groupsOf<T>(items: Iterable<T>, keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}
