import { closeLedger, type Ledger, readCounters, readLedger } from './events/ledger';
import { addon, closeAll, closing, type Descriptors, unless } from './kernel/addon';
import { COUNTERS } from './state/layout';
import { ringsOf, type Store } from './state/store';

type Run = (typeof COUNTERS)[number];
type Counts<Group extends Run[0]> = Record<Extract<Run, readonly [Group, unknown]>[1][number], number>;

/** Totals since the node was set up. docs/cli.md says what each counts. An aggregate counts as one packet. */
export interface Stats {
  /** Always, `emitted` = `exported` + `dropped` + `waiting`. */
  events: Counts<'events'> & { exported: number; dropped: number; waiting: number };
  packets: Counts<'packets'>;
  /** Why packets that had a route were left unmarked. */
  skipped: Counts<'skipped'>;
}

function presentLedger(store: Store, maps: Descriptors): Ledger {
  const consumer = unless(['ENOENT'], () => addon().open(`${store.directory}/consumer`));
  if (!consumer) return readLedger(maps);
  return closing(consumer, () => {
    // A live consumer holds the lock, and keeps the ledger itself.
    if (!consumer.tryLock('shared')) return readLedger(maps);
    const rings = new (addon().RingReader)(ringsOf(maps));
    try {
      return closeLedger(maps, rings);
    } finally {
      rings.close();
    }
  });
}

function readCounts(store: Store): readonly [Ledger, number[][]] | undefined {
  const maps = store.openMaps();
  try {
    // The ledger first: read after the counters, it could be ahead of them.
    return maps && [presentLedger(store, maps), readCounters(maps)];
  } finally {
    closeAll(maps ?? {});
  }
}

export async function readStats(store: Store): Promise<Stats> {
  // Reading the document refuses the state of a newer release.
  const [ledger, cpus] = ((await store.document()) && readCounts(store)) ?? [{ exported: 0, dropped: 0 }, []];
  const totals = COUNTERS.flatMap(([group, names]) => names.map((name) => ({ group, name }))).map(
    (counter, index) => ({ ...counter, total: cpus.reduce((sum, counters) => sum + counters[index], 0) }),
  );
  const take = <Group extends Run[0]>(wanted: Group): Counts<Group> =>
    Object.fromEntries(
      totals.filter(({ group }) => group === wanted).map(({ name, total }) => [name, total]),
    ) as Counts<Group>;
  const events = take('events');
  return {
    events: { ...events, ...ledger, waiting: events.emitted - ledger.exported - ledger.dropped },
    packets: take('packets'),
    skipped: take('skipped'),
  };
}
