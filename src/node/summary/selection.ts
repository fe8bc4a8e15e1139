import type { EventBatch } from '../../protocol/batch';
import { EVENT_KINDS, type IoamEvent, ROLES } from '../../protocol/event';
import { compileFilter, type EventFilter } from '../../protocol/filter';

/** A filter as the table applies it. It chooses flows and never events, or the rest would look like gaps. */
export interface Selection {
  /** Asked of a flow's first event. */
  showsFlow(batch: EventBatch, index: number): boolean;
  /** The events that make a flow worth listing, as bits at `kind * ROLES.length + role`. */
  events: number;
}

export function selectionOf(filter: EventFilter = {}): Selection {
  // For its checks of the whole.
  compileFilter(filter);
  const { kind, role, ...ofFlow } = filter;
  const acceptsEvent = compileFilter({ kind, role });
  const acceptsFlow = compileFilter(ofFlow);
  const showsAll = Object.values(ofFlow).every((value) => value === undefined);
  return {
    showsFlow: (batch, index) => showsAll || acceptsFlow(batch.at(index)),
    events: EVENT_KINDS.flatMap((kind) =>
      ROLES.map((role) => acceptsEvent({ kind, role } as IoamEvent)),
    ).reduce((bits, isAccepted, bit) => (isAccepted ? bits | (1 << bit) : bits), 0),
  };
}
