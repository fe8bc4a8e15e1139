/** The largest packet that crossed a link at each moment, by the clock of the node that it leaves. */
import { BIN_MS } from './clock-pair';
import { type Link, SIZE_BINS } from './network';

/** How long after a loss a crossing still tells what the link was doing. */
const WITNESS_BINS = 4;

export function noteSize(link: Link, at: number, size: number): void {
  link.sizes ??= new Float64Array(2 * SIZE_BINS);
  const bin = Math.floor(at / BIN_MS);
  const slot = 2 * (bin & (SIZE_BINS - 1));
  if (link.sizes[slot] === bin && link.sizes[slot + 1] >= size) return;
  link.sizes[slot] = bin;
  link.sizes[slot + 1] = size;
}

/** The largest that crossed then, or else soonest after. 0 if none did. */
export function largestAt({ sizes }: Link, at: number): number {
  const first = Math.floor(at / BIN_MS);
  for (let bin = first; sizes && bin < first + WITNESS_BINS; bin++) {
    const slot = 2 * (bin & (SIZE_BINS - 1));
    if (sizes[slot] === bin) return sizes[slot + 1];
  }
  return 0;
}
