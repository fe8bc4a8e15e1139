import { MAX_LISTED_SUSPENSIONS, type SuspensionList } from '../ipfix/suspension-list';
import type { Route } from '../node/config/types';
import type { Store } from '../node/state/store';
import { byImportance, monotonicNow, SuspensionTable, suspendedOf } from '../node/state/suspension-table';
import { SUSPENSION_CAUSES } from '../protocol/suspension';
import type { Say } from './options';
import { RouteNamespaces } from './route-namespaces';
import { type EndCounts, TunnelWatch } from './tunnel-watch';

/** That nothing is suspended any more is said this many times, since a datagram may be lost. */
const EMPTY_LISTS = 3;

export interface SuspensionCounts {
  byCause: Record<string, number>;
  tunnelEnds: EndCounts;
}

const noCauses = (): Record<string, number> =>
  Object.fromEntries(SUSPENSION_CAUSES.map((cause) => [cause, 0]));

/** The agent's part in suspensions: it has the tunnels probed, and gathers what collectors and metrics are told. */
export class SuspensionWatch {
  private readonly tunnels: TunnelWatch;
  private revision?: string;
  private routes: readonly Route[] = [];
  /** Made only once something is suspended. */
  private namespaces?: RouteNamespaces;
  private byCause = noCauses();
  private emptyListsDue = 0;

  constructor(
    private readonly store: Store,
    say: Say,
  ) {
    this.tunnels = new TunnelWatch(store, say);
  }

  get counts(): SuspensionCounts {
    return { byCause: this.byCause, tunnelEnds: this.tunnels.counts };
  }

  /** Follows the node's routes, and gives what collectors should hear now, if anything. */
  async update(): Promise<SuspensionList | undefined> {
    await this.followRoutes();
    const entries = await new SuspensionTable(this.store).inForce(monotonicNow());
    this.byCause = noCauses();
    for (const { cause } of entries) this.byCause[cause] = (this.byCause[cause] ?? 0) + 1;
    if (entries.length === 0 && this.emptyListsDue === 0) return undefined;
    this.emptyListsDue = entries.length > 0 ? EMPTY_LISTS : this.emptyListsDue - 1;
    const listed = byImportance(entries)
      .slice(0, MAX_LISTED_SUSPENSIONS)
      .map((entry) => {
        const suspended = suspendedOf(entry);
        this.namespaces ??= new RouteNamespaces(this.routes);
        return { ...suspended, namespace: this.namespaces.of(suspended) };
      });
    return { time: Date.now(), total: entries.length, listed };
  }

  close(): Promise<void> {
    return this.tunnels.close();
  }

  private async followRoutes(): Promise<void> {
    const revision = this.store.revision();
    if (revision === this.revision) return;
    const document = await this.store.document(revision);
    this.routes = document?.config.routes ?? [];
    this.namespaces = undefined;
    await this.tunnels.follow(document);
    this.revision = revision;
  }
}
