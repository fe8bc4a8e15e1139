import { useEffect, useState } from 'preact/hooks';

const POLL_MS = 2000;
const TIMEOUT_MS = 20_000;

export interface Polled<T> {
  /** The last good answer, which stays while there is an error. */
  data?: T;
  error?: string;
}

type Query = Record<string, string | number | readonly string[] | undefined>;

/** Asks the API again and again while the page is visible. */
export function usePoll<T>(route: string, query: Query = {}, paused = false): Polled<T> {
  const parameters = Object.entries(query).flatMap(([key, values]) =>
    [values ?? []].flat().map((value) => [key, String(value)]),
  );
  // Relative, so that a proxy can put the page under any path; and without a password that the address may have.
  const url = new URL(
    `api/v1/${route}?${new URLSearchParams(parameters)}`,
    location.origin + location.pathname,
  ).href;
  const [polled, setPolled] = useState<Polled<T>>({});

  useEffect(() => {
    let current = true;
    let timer = 0;
    const ask = async (): Promise<void> => {
      const answer: Polled<T> = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })
        .then(async (response) => (response.ok ? { data: await response.json() } : response.json()))
        .catch(() => ({ error: 'The collector does not answer.' }));
      if (!current) return;
      setPolled(({ data }) => ({ data, ...answer }));
      if (!paused) later();
    };
    const later = (): void => {
      timer = setTimeout(() => (document.hidden ? later() : ask()), POLL_MS);
    };
    void ask();
    return () => {
      current = false;
      clearTimeout(timer);
    };
  }, [url, paused]);
  return polled;
}
