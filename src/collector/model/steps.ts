/** Tells whether a hop's floor has risen because a clock was stepped, or because packets really take longer. */
import type { ClockPair, Sample } from './clock-pair';
import { levelAt } from './floor';

/** What the least delay of a bin may differ from the floor by. */
export const NOISE_NS = 100_000;
const PEEK_BINS = 4;
/** Other hops show the same moment within this, by the collector's clock. */
const SAME_MOMENT_MS = 1500;

export interface Neighbourhood {
  pairsAt(namespace: number, node: number): readonly ClockPair[];
}

type Evidence = 'moved' | 'still' | undefined;

/** What a node's other hops say of its clock. A step moves them all, and unlike a queue it lowers some. */
function evidenceAt(others: readonly ClockPair[], heardAt: number, rise: number): Evidence {
  const isAlike = (size: number): boolean => size > rise / 2 && size < 2 * rise;
  let evidence: Evidence;
  for (const { bins, floors, steppedAt, stepSize } of others) {
    if (Math.abs(steppedAt - heardAt) <= SAME_MOMENT_MS && isAlike(stepSize)) return 'moved';
    for (const bin of bins.filter(
      (bin) => bin.heardAt >= heardAt && bin.heardAt <= heardAt + SAME_MOMENT_MS,
    )) {
      for (const [direction, floor] of floors.entries()) {
        const sample = bin.samples[direction];
        if (!sample || !floor) continue;
        const excess = sample.least - levelAt(floor, sample.at);
        if (isAlike(-excess)) return 'moved';
        // The first bins may be from before the step, so the last one counts.
        evidence = Math.abs(excess) < rise / 4 ? 'still' : undefined;
      }
    }
  }
  return evidence;
}

/** In a queue, packets wait for different times. After a step they are as alike as they were before. */
function isCalm(samples: readonly Sample[], usualSpread: number, rise: number): boolean {
  const count = samples.reduce((sum, { count }) => sum + count, 0);
  const mean = samples.reduce((total, { sum }) => total + sum, 0) / count;
  const spread = mean - Math.min(...samples.map(({ least }) => least));
  return count > 1 && spread < Math.max(NOISE_NS, rise / 200, Math.min(2 * usualSpread, rise / 4));
}

/** For the sample of a direction in the pair's bin `index`, which is `rise` above the floor. */
export function isStep(
  around: Neighbourhood,
  pair: ClockPair,
  index: number,
  direction: number,
  sample: Sample,
  rise: number,
): boolean {
  const { bins, roundTrip, floors } = pair;
  const ahead = bins
    .slice(index + 1, index + 1 + PEEK_BINS)
    .filter(({ number }) => number <= bins[index].number + PEEK_BINS);
  // A step lowers the other direction by as much.
  const opposite = floors[1 - direction];
  if (opposite && sample.least + levelAt(opposite, sample.at) <= roundTrip + NOISE_NS) return true;
  const next = ahead.find(({ samples }) => samples[1 - direction])?.samples[1 - direction];
  if (next && !Number.isNaN(roundTrip)) return sample.least + next.least <= roundTrip + rise / 4;
  // The other direction has stayed as it was, lately and since this one rose.
  const since = Math.max(floors[direction]?.at ?? 0, sample.at - 2 * SAME_MOMENT_MS);
  if (opposite && opposite.at > since + SAME_MOMENT_MS && !Number.isNaN(roundTrip)) return false;

  const ends = pair.nodes.map((node) =>
    evidenceAt(
      around.pairsAt(pair.namespace, node).filter((other) => other !== pair),
      bins[index].heardAt,
      rise,
    ),
  );
  if (ends.includes('moved')) return true;
  if (ends.every((evidence) => evidence === 'still')) return false;
  return isCalm(
    [sample, ...ahead.flatMap(({ samples }) => samples[direction] ?? [])],
    floors[direction]?.spread ?? 0,
    rise,
  );
}
