import type { SuspensionRecord } from '../../ipfix/decode/suspensions';
import { MAX_LISTED_SUSPENSIONS, type SuspensionList } from '../../ipfix/suspension-list';
import { MAX_NODES } from './network';

/** An agent repeats its list every second, so one that is this old is of an agent that has gone. */
const LIFETIME_MS = 15_000;

export interface NodeSuspensions extends SuspensionList {
  node: number;
  /** By the collector's clock. */
  heardAt: number;
}

/** What each agent last said that its node has suspended. It is in no checkpoint, since it is soon said again. */
export class Suspensions {
  private readonly byExporter = new Map<number, NodeSuspensions & { expiresAt: number }>();
  private sweptAt = 0;

  hear({ exporter, node, time, total, suspension }: SuspensionRecord, now: number): void {
    if (!suspension) {
      this.byExporter.delete(exporter);
      return;
    }
    const known = this.byExporter.get(exporter);
    if (!known && !this.hasRoom(now)) return;
    const others = (known?.time === time ? known.listed : []).filter(
      ({ destination, tunnelEnd }) =>
        destination !== suspension.destination || tunnelEnd !== suspension.tunnelEnd,
    );
    const listed = [...others, suspension].slice(0, MAX_LISTED_SUSPENSIONS);
    this.byExporter.set(exporter, { node, time, total, listed, heardAt: now, expiresAt: now + LIFETIME_MS });
  }

  /** Keeps for good what is in force when the recordings end, since the clock then leaps to the present. */
  keep(now: number): void {
    for (const list of this.byExporter.values())
      if (now < list.expiresAt) list.expiresAt = Number.POSITIVE_INFINITY;
  }

  inForce(now: number): NodeSuspensions[] {
    return [...this.byExporter.values()].filter(({ expiresAt }) => now < expiresAt);
  }

  private hasRoom(now: number): boolean {
    if (now - this.sweptAt >= LIFETIME_MS) {
      this.sweptAt = now;
      for (const [exporter, { expiresAt }] of this.byExporter)
        if (now >= expiresAt) this.byExporter.delete(exporter);
    }
    return this.byExporter.size < MAX_NODES;
  }
}
