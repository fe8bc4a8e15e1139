import { ringBytes } from '../../src/node/state/store';

const [KIB, MIB, GIB] = [2 ** 10, 2 ** 20, 2 ** 30];

test.each([
  ['a small board', 4, 512 * MIB, 8 * MIB],
  ['eight CPUs, whatever their memory', 8, 256 * MIB, 8 * MIB],
  ["the paper's router", 32, 15.6 * GIB, 8 * MIB],
  ['a server', 128, 62.5 * GIB, 8 * MIB],
  ['a large server', 384, 377 * GIB, 8 * MIB],
  ['a server with just enough memory', 96, 24 * GIB, 8 * MIB],
  ['a server with just too little', 96, 24 * GIB - 4096, 4 * MIB],
  ['a small container on a server', 32, 256 * MIB, 2 * MIB],
  ['a small guest with many possible CPUs', 240, 2 * GIB, 512 * KIB],
])('the rings of %s', (_, cpus, memoryBytes, expected) => {
  expect(ringBytes(cpus, memoryBytes)).toBe(expected);
});

test('a ring is a power of two, and no smaller than its share of 64 MiB allows', () => {
  for (let cpus = 1; cpus <= 1024; cpus++) {
    for (const memoryBytes of [0, GIB, 7.7 * GIB, 1000 * GIB]) {
      const bytes = ringBytes(cpus, memoryBytes);
      expect([512 * KIB, MIB, 2 * MIB, 4 * MIB, 8 * MIB]).toContain(bytes);
      expect(bytes === 8 * MIB || 2 * bytes * cpus > 64 * MIB).toBe(true);
      expect(bytes * cpus).toBeLessThanOrEqual(Math.max(64 * MIB, memoryBytes / 32, 512 * KIB * cpus));
    }
  }
});
