import type { Network, NetworkNode } from './network';

/** An agent holds an event for at most 200 ms; the rest is for the way to the collector. */
export const EXPORT_LAG_MS = 500;
/** A node's own loss can become known before the first event of a packet that it affects. */
const FAILURE_LEAD_MS = 1000;

export interface Disappearance {
  /** When the packet's first event arrived, by the collector's clock. */
  arrival: number;
  /** The latest that it could have reached the end of its path, by the nodes' clocks. NaN if not known. */
  dueBy: number;
}

/**
 * Whether a node would have reported the packet had it come. Only then does its silence mean loss.
 * `isLast` says that no node follows it, so that nothing would reveal its missing events.
 */
export function wouldHaveReported(
  network: Network,
  node: NetworkNode,
  isLast: boolean,
  { arrival, dueBy }: Disappearance,
): boolean {
  const exporter = network.exporters.get(node.exporter);
  if (Math.max(node.failedAt, exporter?.failedAt ?? node.failedAt) >= arrival - FAILURE_LEAD_MS) return false;
  const pastIt = node.newestEvent > dueBy;
  const stillSending = node.lastSeen >= arrival + EXPORT_LAG_MS;
  // It is working through a backlog, and has not yet come to this packet.
  if (stillSending && node.newestEvent <= dueBy) return false;
  // The paper's exporter never says what it lost.
  if (!exporter) return !isLast && (pastIt || stillSending);
  return exporter.countedAt >= arrival + (pastIt ? 0 : EXPORT_LAG_MS);
}
