import { within } from './within';

const HEDGE_MS = 400;
const MAX_ATTEMPTS = 8;

/**
 * For a request that makes a consumer. A cluster may put one on a server that has died, and then never answers.
 * So this asks again while the first request waits, takes the first outcome, and discards what comes later.
 */
export async function hedged<T>(make: () => Promise<T>, discard: (spare: T) => Promise<unknown>): Promise<T> {
  const attempts: Promise<{ made: T }>[] = [];
  let first: { made: T } | undefined;
  try {
    while (!first) {
      if (attempts.length < MAX_ATTEMPTS) attempts.push(make().then((made) => ({ made })));
      first = await within(HEDGE_MS, Promise.race(attempts));
    }
    return first.made;
  } finally {
    for (const attempt of attempts)
      attempt.then((outcome) => outcome !== first && discard(outcome.made)).catch(() => {});
  }
}
