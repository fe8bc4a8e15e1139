import { addon, type Descriptors, type RingReader } from '../kernel/addon';
import { LAYOUT, word } from '../state/layout';

/** What became of the events that left the rings. It is kept in the kernel, so it outlives any reader. */
export interface Ledger {
  exported: number;
  dropped: number;
}

export function readLedger(maps: Descriptors): Ledger {
  const bytes = addon().mapLookup(maps.ledger, word(0)) as Buffer;
  return {
    exported: Number(bytes.readBigUInt64LE(LAYOUT.ledger.exported)),
    dropped: Number(bytes.readBigUInt64LE(LAYOUT.ledger.dropped)),
  };
}

export function writeLedger(maps: Descriptors, { exported, dropped }: Ledger): void {
  const bytes = Buffer.alloc(LAYOUT.ledger.size);
  bytes.writeBigUInt64LE(BigInt(exported), LAYOUT.ledger.exported);
  bytes.writeBigUInt64LE(BigInt(dropped), LAYOUT.ledger.dropped);
  addon().mapUpdate(maps.ledger, word(0), bytes);
}

/** Each CPU's counters, in the order of COUNTERS. */
export function readCounters(maps: Descriptors): number[][] {
  const bytes = addon().mapLookup(maps.cpu_states, word(0)) as Buffer;
  const words = LAYOUT.cpu_state.size / 8;
  return Array.from({ length: bytes.length / LAYOUT.cpu_state.size }, (_, cpu) =>
    Array.from({ length: words }, (_unused, index) =>
      Number(bytes.readBigUInt64LE(8 * (cpu * words + index))),
    ),
  );
}

/** How many events each CPU has emitted, which is also its next event's serial number. */
export function emittedByCpu(maps: Descriptors): number[] {
  return readCounters(maps).map(([emitted]) => emitted);
}

/** The first three counters, summed over the CPUs. It is cheap enough to call for every batch. */
export function countEvents(maps: Descriptors): { emitted: number; lost: number; rateLimited: number } {
  const bytes = addon().mapLookup(maps.cpu_states, word(0)) as Buffer;
  const total = (index: number): number => {
    let sum = 0;
    for (let at = 8 * index; at < bytes.length; at += LAYOUT.cpu_state.size)
      sum += Number(bytes.readBigUInt64LE(at));
    return sum;
  };
  return { emitted: total(0), lost: total(1), rateLimited: total(2) };
}

/** The ledger while nobody consumes: whatever has left the rings and was not exported is lost for good. */
export function closeLedger(maps: Descriptors, rings: RingReader): Ledger {
  const emitted = emittedByCpu(maps);
  // A serial number is the low half of the count, and may be a little ahead of the count read before it.
  const taken = rings
    .oldestSerials()
    .reduce<number>(
      (sum, serial, cpu) => sum + emitted[cpu] - (serial === null ? 0 : (emitted[cpu] - serial) | 0),
      0,
    );
  const { exported } = readLedger(maps);
  return { exported, dropped: Math.max(0, taken - exported) };
}
