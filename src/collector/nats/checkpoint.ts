import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { ReadableStream } from 'node:stream/web';
import { promisify } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { constants, gunzip, gzip } from 'node:zlib';
import { type ObjectInfo, type ObjectResult, type ObjectStore, Objm } from '@nats-io/obj';
import { type FirstState, upgradeState } from '../join/first-layout';
import type { SavedState } from '../join/state';
import { hedged } from './hedge';
import { fromLeader, type Link } from './link';
import { findStream } from './storage';
import { NAMES } from './wire';
import { within } from './within';

const READ_TIMEOUT_MS = 30_000;
const REPLACEMENT_CHECK_MS = 250;
/** Only a read that takes this long is suspected of waiting for chunks that are gone. */
const SLOW_READ_MS = 5000;

/** A checkpoint that no further attempt will read. */
export class DamagedCheckpoint extends Error {}

/** A partition's state after the stream's message `sequence`. A new layout needs new NAMES, and a migration. */
export interface Checkpoint<State = SavedState> {
  sequence: number;
  /** The number of the last batch from each receiver. */
  receivers: Map<string, number>;
  state: State;
}

/** The checkpoint is copied before this first waits. */
export async function saveCheckpoint(
  store: ObjectStore,
  partition: number,
  checkpoint: Checkpoint,
): Promise<void> {
  const bytes = await promisify(gzip)(serialize(checkpoint), { level: constants.Z_BEST_SPEED });
  await store.putBlob({ name: String(partition) }, bytes);
}

/** A save whose last acknowledgement is lost, as in an election, removes its chunks and leaves its description. */
async function lacksChunks(store: ObjectStore, { bucket, nuid, chunks }: ObjectInfo): Promise<boolean> {
  const subject = `$O.${bucket}.C.${nuid}`;
  const { streamInfo } = await store.status({ subjects_filter: subject });
  return (fromLeader(streamInfo).state.subjects?.[subject] ?? 0) < chunks;
}

/** Replacing an object deletes its chunks, and the store then leaves a reader waiting for them. */
async function readUnlessReplaced(
  store: ObjectStore,
  { info, data, error }: ObjectResult,
): Promise<Buffer | undefined> {
  const isReplaced = async (): Promise<boolean> => (await store.info(info.name))?.nuid !== info.nuid;
  const chunks = Readable.fromWeb(data as ReadableStream);
  const reading = Promise.all([buffer(chunks), error]);
  const started = performance.now();
  try {
    do {
      const read = await within(REPLACEMENT_CHECK_MS, reading);
      if (read) return read[0];
      const waited = performance.now() - started;
      if (waited > SLOW_READ_MS && (await lacksChunks(store, info)))
        throw new DamagedCheckpoint('its data is gone');
      if (waited > READ_TIMEOUT_MS)
        throw new Error(`the checkpoint of partition ${info.name} did not arrive`);
    } while (!(await isReplaced()));
  } catch (cause) {
    if (!(await isReplaced())) throw cause;
  } finally {
    chunks.destroy();
  }
  return undefined;
}

/** The worker that gives a partition up saves it just as the next one loads it. */
export async function loadCheckpoint<State = SavedState>(
  store: ObjectStore,
  partition: number,
): Promise<Checkpoint<State> | undefined> {
  for (;;) {
    const stored = await hedged(
      () => store.get(String(partition)),
      (spare) => Promise.all([spare?.data.cancel(), spare?.error]),
    );
    if (!stored) return undefined;
    const bytes = await readUnlessReplaced(store, stored);
    try {
      if (bytes) return deserialize(await promisify(gunzip)(bytes));
    } catch (cause) {
      throw new DamagedCheckpoint((cause as Error).message, { cause });
    }
  }
}

/** The partition as the first release left it, if that has ever run here. */
export async function loadFirstCheckpoint(link: Link, partition: number): Promise<Checkpoint | undefined> {
  if (!(await findStream(link, `OBJ_${NAMES.firstCheckpoints}`))) return undefined;
  const store = await new Objm(link.jetstream).open(NAMES.firstCheckpoints, false);
  const checkpoint = await loadCheckpoint<FirstState>(store, partition);
  return checkpoint && { ...checkpoint, state: upgradeState(checkpoint.state) };
}
