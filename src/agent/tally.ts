import type { EventBatch } from '../protocol/batch';
import { EVENT_KINDS, type EventKind, ROLES, type Role } from '../protocol/event';
import { RECORD } from '../protocol/record';

const DROP = EVENT_KINDS.indexOf('drop');
/** Linux has about 130 reasons. Any past this many are counted as `OTHER`. */
const MAX_REASONS = 256;

/** Counts the events that the agent reads, for its metrics. */
export class Tally {
  private readonly events = new Float64Array(EVENT_KINDS.length * ROLES.length);
  /** Dropped packets, by the kernel's reason. */
  readonly drops = new Map<string, number>();

  add(batch: EventBatch): void {
    const { view, offsets } = batch;
    for (let index = 0; index < offsets.length; index++) {
      const kind = view.getUint8(offsets[index] + RECORD.kind);
      this.events[kind * ROLES.length + view.getUint8(offsets[index] + RECORD.role)]++;
      if (kind !== DROP) continue;
      const name = batch.context.dropReason(view.getUint32(offsets[index] + RECORD.reason, true));
      const reason = this.drops.has(name) || this.drops.size < MAX_REASONS ? name : 'OTHER';
      this.drops.set(reason, (this.drops.get(reason) ?? 0) + batch.segments(index));
    }
  }

  count(kind: EventKind, role: Role): number {
    return this.events[EVENT_KINDS.indexOf(kind) * ROLES.length + ROLES.indexOf(role)];
  }
}
