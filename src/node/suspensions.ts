import { addressText, parseAddress } from '../protocol/address';
import { invalid } from '../protocol/error';
import { type Suspended, suspensionText } from '../protocol/suspension';
import { requireCapabilities, TO_CHANGE } from './kernel/privilege';
import { clearPathMtus, type PathMtu, readPathMtus } from './path-mtus';
import { checkVisible } from './state/bpffs';
import { LAYOUT } from './state/layout';
import type { Store } from './state/store';
import {
  byImportance,
  monotonicNow,
  type SuspensionEntry,
  SuspensionTable,
  suspendedOf,
} from './state/suspension-table';
import type { Status } from './status';

/** Traffic that the node leaves unmarked for now, because marked packets did not get through. */
export interface Suspension extends Suspended {
  /** A sentence with what is suspended, why, and the remedy. */
  text: string;
  /** The ICMP error that `reporter` sent. */
  icmp: { type: number; code: number } | null;
  since: string;
  /** When marking is tried again. The agent puts it off for as long as a tunnel's end is silent. */
  retryAt: string;
  /** How many times in a row it has been suspended. */
  times: number;
}

/** What `resume` cleared. */
export interface ResumeResult {
  suspensions: Suspension[];
  pathMtus: PathMtu[];
}

function describe(entries: readonly SuspensionEntry[]): Suspension[] {
  const bootedAt = Date.now() - monotonicNow();
  const timeText = (time: number): string => new Date(bootedAt + time).toISOString();
  return byImportance(entries).map((entry) => {
    const suspended = suspendedOf(entry);
    const { value, since, until, times } = entry;
    return {
      ...suspended,
      text: `marking is suspended ${suspensionText(suspended)}`,
      icmp: suspended.reporter
        ? { type: value[LAYOUT.suspension.icmp_type], code: value[LAYOUT.suspension.icmp_code] }
        : null,
      since: timeText(since),
      retryAt: timeText(until),
      times,
    };
  });
}

function warningsOf({ length }: readonly Suspension[]): string[] {
  if (length === 0) return [];
  const count = length === 1 ? '1 destination or tunnel' : `${length} destinations or tunnels`;
  return [
    `marking is suspended for ${count}, whose traffic passes unmarked; mend the cause, and run "ioamctl resume" to try again at once`,
  ];
}

/** Fills in what the node has learnt of its paths, which can be thousands of entries. */
export async function withSuspensions(store: Store, status: Status): Promise<Status> {
  const suspensions = describe(await new SuspensionTable(store).inForce(monotonicNow()));
  const pathMtus = await readPathMtus(store);
  return { ...status, suspensions, pathMtus, warnings: [...status.warnings, ...warningsOf(suspensions)] };
}

export function parseResumeAddress(value: unknown): string {
  const address = parseAddress(value, "the destination or tunnel's end");
  if (address === 0n)
    throw invalid(":: is no destination or tunnel's end; give no address to clear everything");
  return addressText(address);
}

/** Suspensions that are over go too, so that the back-off starts afresh. */
export async function resumeMarking(store: Store, address?: string): Promise<ResumeResult> {
  requireCapabilities(TO_CHANGE, 'changing a node');
  checkVisible();
  const table = new SuspensionTable(store);
  // First, so that whatever the datapath suspends from here on raises the horizon again.
  if (!address) table.clearHorizons();
  const entries = (await table.all()).filter((entry) => {
    const { destination, tunnelEnd } = suspendedOf(entry);
    return !address || address === destination || address === tunnelEnd;
  });
  table.delete(entries);
  const now = monotonicNow();
  const inForce = entries.filter((entry) => now < entry.until);
  return { suspensions: describe(inForce), pathMtus: await clearPathMtus(store, address) };
}
