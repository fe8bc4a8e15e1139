import type { NetworkNode } from './network';
import { UNKNOWN_PORT } from './ports';

export const MAX_NODE_TROUBLES = 256;

/**
 * What befell packets at a node, or on their way from it.
 * - `drop`: the kernel's `reason`. As `probe` it was the sender's aim, and as `loop` the end of one through `others`.
 * - `vanished`: lost after `egress`, on the way to the first of `others` if that is known.
 * - `unplaced`: lost on the way to this node or anywhere after it, while it was not reporting reliably. With a
 *   `hideout`, the packet may have got no further than into this node.
 * - `uncertain`, `missing`: the trail ends here; the node's event never came. `silent-…` if its agent was gone.
 * - `moved`: flows that left by `egress` for the first of `others`, and now by `newEgress` for the second.
 */
export type TroubleKind =
  | 'drop'
  | 'probe'
  | 'loop'
  | 'vanished'
  | 'unplaced'
  | 'uncertain'
  | 'missing'
  | 'silent-lost'
  | 'silent-uncertain'
  | 'silent-missing'
  | 'moved'
  | 'moved-tcp';

/** How a packet can reach a node that reports reliably, and cause no event there. */
export type Hideout = 'unreported-drop' | 'neighbour-queue';

export interface TroublePlace {
  kind: TroubleKind;
  reason?: string;
  hideout?: Hideout;
  egress?: number;
  newEgress?: number;
  others?: number[];
}

export interface Trouble extends TroublePlace {
  count: number;
  /** What the count stands for, where routes sample. */
  estimate: number;
  /** When the last of them arrived. */
  at: number;
}

export function troubleKey({
  kind,
  reason,
  hideout,
  egress = UNKNOWN_PORT,
  newEgress,
  others = [],
}: TroublePlace): string {
  return `${kind} ${reason ?? hideout ?? ''} ${egress} ${newEgress ?? ''} ${others}`;
}

/** False if the node has no room for another kind. A negative count takes some back. */
export function addTrouble(
  node: NetworkNode,
  place: TroublePlace,
  count: number,
  weight: number,
  at: number,
): boolean {
  const key = troubleKey(place);
  let trouble = node.troubles.get(key);
  if (!trouble) {
    if (node.troubles.size >= MAX_NODE_TROUBLES) return false;
    trouble = { ...place, count: 0, estimate: 0, at };
    node.troubles.set(key, trouble);
  }
  trouble.count += count;
  trouble.estimate += count * weight;
  trouble.at = Math.max(trouble.at, at);
  if (trouble.count <= 0) node.troubles.delete(key);
  return true;
}
