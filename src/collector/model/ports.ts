import { ONES_16 } from '../../protocol/event';
import type { Agent, AgentIdentity, KnownInterface } from './agents';

/**
 * A port's key is its IOAM ID, which every format has and which outlasts the device. Without one of its own, it is
 * the negative of the kernel's index.
 */
export const UNKNOWN_PORT = ONES_16;

export function portKey(id: number, index: number, agent: Agent | undefined): number {
  if (index === 0 || (id !== ONES_16 && !agent?.sharedIds?.has(id))) return id;
  return -index | 0;
}

/** A port that is not known may be any. */
export const mayBeSamePort = (a: number, b: number): boolean =>
  a === b || a === UNKNOWN_PORT || b === UNKNOWN_PORT;

export function interfaceOf(identity: AgentIdentity | undefined, key: number): KnownInterface | undefined {
  if (!identity || key === UNKNOWN_PORT) return undefined;
  if (key < 0) return identity.interfaces.get(-key);
  let newest: KnownInterface | undefined;
  for (const known of identity.interfaces.values())
    if (known.id === key && known.list > (newest?.list ?? 0)) newest = known;
  return newest;
}

/** Of the links at a port, those with the fewest routers between. The others came of missing events. */
export function nearestOf<Way extends { silentNodes: number }>(links: readonly Way[]): Way[] {
  return links.filter(({ silentNodes }) => links.every((other) => silentNodes <= other.silentNodes));
}
