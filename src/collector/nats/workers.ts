import type { Link } from './link';
import { WORKERS_STREAM } from './wire';

/** Not the bucket's `keys`, which leaves a consumer behind each time, and may put it on a server that has died. */
export async function livingWorkers({ streams, workers }: Link): Promise<string[]> {
  const { subjects = {} } = (await streams.info(WORKERS_STREAM, { subjects_filter: '>' })).state;
  const ids = Object.keys(subjects).map((subject) => subject.slice(subject.lastIndexOf('.') + 1));
  const entries = await Promise.all(ids.map((id) => workers.get(id)));
  return ids.filter((_, index) => entries[index]?.operation === 'PUT');
}
