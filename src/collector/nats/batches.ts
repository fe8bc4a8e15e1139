import type { JsMsg } from '@nats-io/jetstream';
import { hedged } from './hedge';
import type { Link } from './link';
import { NAMES } from './wire';

const BUFFER_BYTES = 4 << 20;
/** Silence is counted in checks and not in time, so that a stall of this process does not pass for it. */
const CHECK_MS = 1000;
const SILENT_CHECKS = 4;
const ABANDONED_CONSUMER_MS = 30_000;

/**
 * A partition's messages after `sequence`, until `stop`. Every collector writes to it twice a second, so silence
 * means that the consumer is gone, with its server or its stream. That is an error, as is the end of the link.
 */
export async function* readBatches(
  { jetstream }: Link,
  partition: number,
  sequence: number,
  stop: AbortSignal,
): AsyncGenerator<JsMsg> {
  const consumer = await hedged(
    () =>
      jetstream.consumers.get(NAMES.stream, {
        filter_subjects: NAMES.batches(partition),
        opt_start_seq: sequence + 1,
        inactive_threshold: ABANDONED_CONSUMER_MS,
      }),
    (spare) => spare.delete(),
  );
  const messages = await consumer.consume({ max_bytes: BUFFER_BYTES });
  const end = (): void => messages.stop();
  let silentChecks = 0;
  const watchdog = setInterval(() => ++silentChecks === SILENT_CHECKS && end(), CHECK_MS);
  stop.addEventListener('abort', end);
  if (stop.aborted) end();
  try {
    for await (const message of messages) {
      if (stop.aborted) break;
      silentChecks = 0;
      yield message;
    }
    if (!stop.aborted) throw new Error('its batches stopped coming');
  } finally {
    clearInterval(watchdog);
    stop.removeEventListener('abort', end);
    end();
    // Otherwise it counts against the account's limit until the server finds it abandoned.
    consumer.delete().catch(() => {});
  }
}
