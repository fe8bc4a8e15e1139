/** Calls `onBeat` every so many seconds without drifting, and leaves out the beats that a stall has passed. */
export function startBeat(seconds: number, onBeat: () => void): { stop(): void } {
  const period = seconds * 1000;
  let due = performance.now() + period;
  const beat = (): void => {
    const now = performance.now();
    due = now - due > period / 2 ? now + period : due + period;
    timer = setTimeout(beat, due - now);
    onBeat();
  };
  let timer = setTimeout(beat, period);
  return { stop: () => clearTimeout(timer) };
}
