import type { Suspended } from '../protocol/suspension';

/** As many records fit one datagram of the default size. */
export const MAX_LISTED_SUSPENSIONS = 16;

export interface ListedSuspension extends Suspended {
  namespace: number;
}

/** What a node has suspended at one time. It takes the place of the node's earlier lists. */
export interface SuspensionList {
  /** In milliseconds since 1970, by the node's clock. */
  time: number;
  /** Those that are not listed count too. */
  total: number;
  listed: ListedSuspension[];
}
