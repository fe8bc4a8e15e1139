import { setTimeout as sleep } from 'node:timers/promises';
import { JetStreamApiCodes, JetStreamApiError, type StreamInfo } from '@nats-io/jetstream';
import { Kvm } from '@nats-io/kv';
import { Objm } from '@nats-io/obj';
import { nanos } from '@nats-io/transport-node';
import type { Warn } from '../warn';
import type { Link } from './link';
import { NAMES, WORKERS_STREAM } from './wire';

/** A worker that has not been heard for this long loses its partitions. */
const WORKER_TTL_MS = 4000;
const STREAM_AGE_MS = 3_600_000;
const STREAM_BYTES = 1 << 30;
const CHECKPOINT_AGE_MS = 7 * 24 * 3_600_000;
const REPLICAS = 3;
/** A cluster that is just starting gets a few seconds to gather its servers. */
const REPLICA_ATTEMPTS = [REPLICAS, REPLICAS, REPLICAS, REPLICAS, 2, 1];
const ATTEMPT_GAP_MS = 1000;
const NO_LEADER = 10008;
const NOT_CLUSTERED = 10074;

type Create = (replicas: number) => Promise<unknown>;

const codeOf = (error: unknown): number | undefined =>
  error instanceof JetStreamApiError ? error.code : undefined;

export async function findStream({ streams }: Link, name: string): Promise<StreamInfo | undefined> {
  try {
    return await streams.info(name);
  } catch (error) {
    if (codeOf(error) === JetStreamApiCodes.StreamNotFound) return undefined;
    throw error;
  }
}

async function ensure(link: Link, name: string, create: Create, warn: Warn): Promise<void> {
  let refusal: unknown;
  for (const replicas of REPLICA_ATTEMPTS) {
    if (refusal && replicas === REPLICAS) await sleep(ATTEMPT_GAP_MS);
    if (await findStream(link, name)) return;
    try {
      await create(replicas);
    } catch (error) {
      const code = codeOf(error);
      if (code === NOT_CLUSTERED) return void (await create(1));
      if (code === undefined || code === NO_LEADER) throw error;
      refusal = error;
      continue;
    }
    if (replicas < REPLICAS) {
      warn(
        `NATS took only ${replicas} of ${REPLICAS} replicas of ${name} (${(refusal as Error).message}), so it will not outlast a server; once all servers run, use: nats stream edit ${name} --replicas ${REPLICAS}`,
      );
    }
    return;
  }
  throw refusal;
}

/** Makes the stream and the buckets, unless they exist: an operator may have given them other replicas or limits. */
export async function ensureStorage(link: Link, warn: Warn): Promise<void> {
  const creators: Record<string, Create> = {
    [NAMES.stream]: (replicas) =>
      link.streams.add({
        name: NAMES.stream,
        subjects: [NAMES.batches('*')],
        max_age: nanos(STREAM_AGE_MS),
        max_bytes: STREAM_BYTES,
        num_replicas: replicas,
      }),
    [WORKERS_STREAM]: (replicas) =>
      new Kvm(link.jetstream).create(NAMES.workers, { ttl: WORKER_TTL_MS, replicas }),
    [`OBJ_${NAMES.checkpoints}`]: (replicas) =>
      new Objm(link.jetstream).create(NAMES.checkpoints, { ttl: nanos(CHECKPOINT_AGE_MS), replicas }),
  };
  const results = await Promise.allSettled(
    Object.entries(creators).map(([name, create]) => ensure(link, name, create, warn)),
  );
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
