import { FACT, isTunnelKey, KEY_HAS, type Reports, ROW, reasonCode } from './rows';

/** How long such events are held before each attempt, as shares of the settle time. */
export const LONGEST_HOLD_SHARE = 1 / 3;
const ATTEMPTS = [1 / 10, LONGEST_HOLD_SHARE];
const MAX_HELD_ROWS = 1 << 20;
/** So that a question fits one NATS message. */
const MAX_ASKED_ROWS = 16_384;

export type Keyed = Pick<Reports, 'rows' | 'lessons'>;

/** Gives the rows back, with the whole key in those whose packet is known, and may do so later. */
export type KeyFinder = (rows: Int32Array, found: (keyed: Keyed) => void) => void;

interface Held {
  rows: Int32Array;
  since: number;
}

const isKeyless = (rows: Int32Array, row: number): boolean =>
  (!(rows[row + ROW.head] & KEY_HAS.packet) || isTunnelKey(rows, row)) &&
  (rows[row + ROW.head] & KEY_HAS.flowId) !== 0 &&
  (rows[row + ROW.facts] & FACT.sequence) !== 0;

/** The keyless rows, if any, and the others. */
function part(rows: Int32Array): [Int32Array | undefined, Int32Array] {
  let count = 0;
  for (let row = 0; row < rows.length; row += ROW.words) if (isKeyless(rows, row)) count += ROW.words;
  if (count === 0) return [undefined, rows];
  const parts = [new Int32Array(count), new Int32Array(rows.length - count)];
  const ends = [0, 0];
  for (let row = 0; row < rows.length; row += ROW.words) {
    const which = isKeyless(rows, row) ? 0 : 1;
    parts[which].set(rows.subarray(row, row + ROW.words), ends[which]);
    ends[which] += ROW.words;
  }
  return [parts[0], parts[1]];
}

function takeSome(batches: Held[]): Held[] {
  let words = 0;
  const over = batches.findIndex(({ rows }) => {
    words += rows.length;
    return words > MAX_ASKED_ROWS * ROW.words;
  });
  return batches.splice(0, over < 0 ? batches.length : Math.max(1, over));
}

/**
 * The paper's format has no 5-tuple, and for IPv4 the first release gives that of the tunnel around it. Such events
 * are held for a moment, and take the key of an event with the same namespace, flow ID and sequence number.
 * Those that find none go on as they are.
 */
export class KeylessEvents {
  private readonly queues = ATTEMPTS.map((): Held[] => []);
  /** Those of the held rows, which outlast their batches. */
  private readonly reasons: string[] = [];
  private held = 0;
  private now = 0;

  constructor(
    private readonly settleMs: number,
    private readonly find: KeyFinder,
    private readonly deliver: (reports: Reports) => void,
  ) {}

  add(reports: Reports): void {
    const [keyless, rows] = this.held < MAX_HELD_ROWS * ROW.words ? part(reports.rows) : [];
    for (let row = 0; keyless && row < keyless.length; row += ROW.words) {
      if (keyless[row + ROW.facts] & FACT.drop)
        keyless[row + ROW.reason] = reasonCode(this.reasons, reports.reasons[keyless[row + ROW.reason]]);
    }
    if (keyless) this.hold({ rows: keyless, since: this.now }, 0);
    this.deliver(keyless && rows ? { ...reports, rows } : reports);
  }

  /** With infinity, nothing is held back. */
  advance(now: number): void {
    if (Number.isFinite(now)) this.now = now;
    for (const [attempt, queue] of this.queues.entries()) {
      const early = queue.findIndex(({ since }) => now - since <= ATTEMPTS[attempt] * this.settleMs);
      const due = early < 0 ? queue.length : early;
      const batches = queue.splice(0, due);
      while (batches.length > 0) this.match(takeSome(batches), attempt + 1);
    }
  }

  /** Passes all on as it is, for when no answer can be waited for. */
  release(): void {
    for (const { rows } of this.queues.flatMap((queue) => queue.splice(0))) this.pass({ rows });
    this.held = 0;
  }

  private hold(held: Held, attempt: number): void {
    this.held += held.rows.length;
    this.queues[attempt].push(held);
  }

  private match(batches: Held[], nextAttempt: number): void {
    const asked = new Int32Array(batches.reduce((sum, { rows }) => sum + rows.length, 0));
    let end = 0;
    for (const { rows } of batches) {
      asked.set(rows, end);
      end += rows.length;
    }
    this.find(asked, ({ rows: answered, lessons }) => {
      this.held -= asked.length;
      const [keyless, rows] = nextAttempt < ATTEMPTS.length ? part(answered) : [undefined, answered];
      if (keyless) this.hold({ rows: keyless, since: batches[batches.length - 1].since }, nextAttempt);
      this.pass({ rows, lessons });
    });
  }

  private pass(keyed: Keyed): void {
    if (keyed.rows.length > 0) this.deliver({ ...keyed, reasons: this.reasons, news: [] });
  }
}
