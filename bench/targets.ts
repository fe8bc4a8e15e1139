/** Holds a run's results to the targets. */
import {
  type BenchRole,
  type Case,
  caseOf,
  FLOOD,
  keyOf,
  mixCase,
  type Result,
  ROLES,
  ROUTE_EACH,
} from './grid';

/** By router and share, for each of the ROLES, as a ratio to plain forwarding. */
type Floors = Record<string, number[]>;

interface Table {
  caseFor(role: BenchRole, percent: number): Case | undefined;
  floors?: Floors;
  /** Whether each hook must keep up with the first release's. */
  holdsToReleased?: boolean;
}

const ROUTERS = [
  'xdp-forward',
  'released xdp-forward',
  'xdp',
  'tc',
  'released tc',
  'peer-polling',
  'peer-blocking',
];

const TABLES: Record<string, Table> = {
  'the real mix': {
    caseFor: mixCase,
    floors: {
      'xdp-forward 100': [1.5, 2.2, 2.1],
      'xdp-forward 1': [2.6, 2.9],
      'tc 100': [0.62, 0.75],
      'tc 1': [0.9, 0.93],
    },
  },
  'the mix, with a route that marks for each destination': {
    caseFor: (role, percent) => ROUTE_EACH.find((item) => item.role === role && item.percent === percent),
  },
  'the mix over two next hops': {
    caseFor: (role, percent) => mixCase(role, percent, 'two-paths'),
    floors: { 'xdp-forward 100': [1, 1, 1], 'xdp-forward 1': [1, 1, 1] },
  },
  'the mix of IPv4': { caseFor: (role, percent) => mixCase(role, percent, 'ipv4') },
  'one flow': {
    caseFor: (role, percent) => caseOf(role, { percent }),
    floors: {
      'xdp-forward 100': [1.2, 1.2, 1.2],
      'xdp-forward 1': [1.5, 1.5, 1.5],
      'tc 100': [0.55, 0.66, 0.55],
      'tc 1': [0.85, 0.9, 0.88],
    },
    holdsToReleased: true,
  },
};

/** The least share of its usual marked rate that a router keeps in a flood of new flows. */
const FLOOD_FLOOR = 0.5;

function find(results: Result[], router: string, item: Case | undefined): Result | undefined {
  return item && results.find((result) => result.router === router && keyOf(result) === keyOf(item));
}

function judged(value: number, floors: (number | undefined)[]): string {
  const missed = floors.flatMap((floor) => (floor !== undefined && value < floor ? floor.toFixed(2) : []));
  return value.toFixed(2) + (missed.length ? ` MISSES ${missed.join(', ')}` : '');
}

function rowsOf(results: Result[], { caseFor, floors, holdsToReleased }: Table): object[] {
  return ROUTERS.flatMap((router) =>
    [100, 1].flatMap((percent) => {
      const cells = ROLES.flatMap((role, index) => {
        const item = caseFor(role, percent);
        const ratio = find(results, router, item)?.ratio;
        const released = holdsToReleased ? find(results, `released ${router}`, item)?.ratio : undefined;
        const floor = floors?.[`${router} ${percent}`]?.[index];
        return ratio === undefined ? [] : [[role, judged(ratio, [floor, released])]];
      });
      return cells.length ? [{ router, marked: `${percent}%`, ...Object.fromEntries(cells) }] : [];
    }),
  );
}

function floodRows(results: Result[]): object[] {
  return ROUTERS.flatMap((router) => {
    const [flood, usual] = [FLOOD, mixCase('encap', 100)].map((item) => find(results, router, item)?.ratio);
    if (!flood || !usual) return [];
    return { router, encap: flood.toFixed(2), 'of its usual rate': judged(flood / usual, [FLOOD_FLOOR]) };
  });
}

/** The rows of each table that the results have figures for, by its title. */
export function targetTables(results: Result[]): Record<string, object[]> {
  const tables = Object.entries(TABLES).map(([title, table]): [string, object[]] => [
    title,
    rowsOf(results, table),
  ]);
  tables.push(['a flood of new flows', floodRows(results)]);
  return Object.fromEntries(tables.filter(([, rows]) => rows.length));
}
