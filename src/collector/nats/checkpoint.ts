import { promisify } from 'node:util';
import { deserialize, serialize } from 'node:v8';
import { constants, gunzip, gzip } from 'node:zlib';
import type { ObjectStore } from '@nats-io/obj';
import type { SavedState } from '../join/state';

/** A partition's state after the stream's message `sequence`. Changing its layout needs a new version of NAMES. */
export interface Checkpoint {
  sequence: number;
  /** The number of the last batch from each receiver. */
  receivers: Map<string, number>;
  state: SavedState;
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

export async function loadCheckpoint(store: ObjectStore, partition: number): Promise<Checkpoint | undefined> {
  const bytes = await store.getBlob(String(partition));
  return bytes ? deserialize(await promisify(gunzip)(bytes)) : undefined;
}
