import { setTimeout as sleep } from 'node:timers/promises';

export const PATIENCE_MS = Number(process.env.TEST_TIMEOUT_MS ?? 180_000) / 3;

/** Polls until `condition` gives something truthy, and returns that. */
export async function until<T>(condition: () => T | Promise<T>, what = String(condition)): Promise<T> {
  for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(5)) {
    const result = await condition();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Repeats `check` until it no longer throws. */
export async function eventually(check: () => unknown): Promise<void> {
  const passes = () =>
    (async () => check())().then(
      () => true,
      () => false,
    );
  // The last try lets the assertion tell what is wrong.
  await until(passes).catch(check);
}
