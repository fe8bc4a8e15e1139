import { setTimeout as sleep } from 'node:timers/promises';
import { deserialize, serialize } from 'node:v8';
import type { NatsConnection, Subscription } from '@nats-io/transport-node';
import { IoamError } from '../../protocol/error';
import type { JoinState } from '../join/state';
import { answer, type Question } from '../serve/questions';
import type { Supervisor } from './supervisor';
import { NAMES, partitionOf } from './wire';

/** Long enough for another worker to take over from one that died. */
const PATIENCE_MS = 15_000;
const ATTEMPT_MS = 5000;
const RETRY_MS = 100;
const DEFAULT_MAX_PAYLOAD = 1 << 20;

/** Answers for a partition, in as many messages as it takes and then an empty one. */
export function answerQuestions(
  connection: NatsConnection,
  partition: number,
  state: JoinState,
  failed: (error: unknown) => void,
): Subscription {
  return connection.subscribe(NAMES.questions(partition), {
    // While a partition changes hands two workers have it, and only one must answer.
    queue: 'workers',
    callback: (refusal, message) => {
      if (refusal) return;
      try {
        const bytes = serialize(
          answer(state, deserialize(message.data), (exporter) => partitionOf(exporter) === partition),
        );
        const size = connection.info?.max_payload ?? DEFAULT_MAX_PAYLOAD;
        for (let at = 0; at < bytes.length; at += size) message.respond(bytes.subarray(at, at + size));
        message.respond();
      } catch (error) {
        failed(error);
      }
    },
  });
}

/** Waits for a partition that has no worker just now: a picture with a part left out would be wrong. */
export async function askPartition<T>(nats: Supervisor, partition: number, question: Question): Promise<T> {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    try {
      const connection = nats.link?.connection;
      if (!connection) throw new Error('there is no connection');
      const chunks: Uint8Array[] = [];
      const replies = await connection.requestMany(NAMES.questions(partition), serialize(question), {
        strategy: 'sentinel',
        maxWait: ATTEMPT_MS,
      });
      for await (const { data } of replies) chunks.push(data);
      return deserialize(Buffer.concat(chunks));
    } catch (cause) {
      if (performance.now() >= deadline || nats.closed) {
        const message =
          nats.trouble?.error.message ?? `no collector answers for partition ${partition}; check NATS`;
        throw new IoamError('SYSTEM', `${message}, and try again`, { cause });
      }
      await sleep(RETRY_MS);
    }
  }
}
