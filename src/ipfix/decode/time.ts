import { ONES_32 } from '../../protocol/event';
import { NTP_EPOCH_OFFSET } from '../../protocol/timestamp';
import { FIELD, type Template } from './template';

/** The paper's format has a time only if the trace type asks for both halves of the timestamp. */
export function hasTime(record: Template): boolean {
  if (record.content !== 'paper') return true;
  return (
    record.uint(FIELD.timestampSeconds, ONES_32) !== ONES_32 &&
    record.uint(FIELD.timestampFraction, ONES_32) < 1e6
  );
}

/** Whole seconds since 1970. */
export function secondsOf(record: Template): number {
  if (record.content === 'paper') return record.uint(FIELD.timestampSeconds);
  return (record.view.getUint32(record.offset(FIELD.time)) - NTP_EPOCH_OFFSET) >>> 0;
}

export function nanosecondsOf(record: Template): number {
  if (record.content === 'paper') return record.uint(FIELD.timestampFraction) * 1000;
  return Math.floor(record.uint(FIELD.time) * (1e9 / 2 ** 32));
}
