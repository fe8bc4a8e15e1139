import { randomInt } from 'node:crypto';

/** Senders choose their addresses and ports, but cannot aim at one place of a table without knowing this. */
const SEED = randomInt(2 ** 32) | 0;

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** Hashes up to four words. The processor can work on several of these at once, where one long chain would wait. */
export function hashOf(a: number, b: number, c: number, d: number): number {
  return mix(mix(mix(mix(SEED, a), b), c), d);
}
