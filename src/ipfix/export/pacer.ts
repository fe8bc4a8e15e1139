const SPEED_UP = 4;
const MIN_EVENTS_PER_MILLISECOND = 100;
/** Timers are late by about this much, which later parcels may make up for. */
const SLACK_MILLISECONDS = 2;

/**
 * UDP has no flow control, and a backlog sent at once would overflow the collector's socket. So it is replayed at
 * four times the speed at which it arose, or 100,000 events a second if that is more. Live events are never slowed.
 */
export class Pacer {
  private notBefore = 0;

  /** The milliseconds to wait after sending `events` that arose over `span` milliseconds. */
  pause(events: number, span: number, startedAt: number, now: number): number {
    const share = Math.min(span / SPEED_UP, events / MIN_EVENTS_PER_MILLISECOND);
    this.notBefore = Math.max(this.notBefore, startedAt - SLACK_MILLISECONDS) + share;
    return this.notBefore - now;
  }
}
