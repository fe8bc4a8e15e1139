import { type Agent, SILENCE_MS } from '../model/agents';
import type { Network, NetworkNode } from '../model/network';

/** An agent holds an event for at most 200 ms; the rest is for the way to the collector. */
const EXPORT_LAG_MS = 500;
/** A node's own loss can become known before the first event of a packet that it affects. */
const FAILURE_LEAD_MS = 1000;
/** An event that is not marked as stale is no older than this. */
const FRESH_MS = 2000;

export interface Disappearance {
  /** When the packet's first event arrived, by the collector's clock. */
  arrival: number;
  /** When it was last seen, and the latest that it could have ended, by the nodes' clocks. NaN if not known. */
  seenAt: number;
  dueBy: number;
  /** Its events come out of a backlog. */
  isStale: boolean;
  /** Its sequence number is not past those that have settled. */
  isBehind: boolean;
}

/** Whether the node has left its namespace, or no longer watches an interface that packets may still use. */
function hasLookedAway({ namespace, ports }: NetworkNode, { identity, abandoned }: Agent): boolean {
  if (identity?.namespaces?.includes(namespace) === false) return true;
  for (const { index, id, edge } of abandoned?.values() ?? []) {
    const wasUsed = edge || ports.has(-index) || (id !== null && ports.has(id));
    if (wasUsed && identity?.interfaces.get(index)?.up) return true;
  }
  return false;
}

/**
 * Whether a node would have reported the packet had it come. Only then does its silence mean loss.
 * `isLast` says that no node follows it, so that nothing would reveal its missing events.
 */
export function wouldHaveReported(
  { agents }: Network,
  node: NetworkNode | undefined,
  isLast: boolean,
  { arrival, seenAt, dueBy, isStale, isBehind }: Disappearance,
): boolean {
  if (!node) return false;
  const agent = agents.byExporter.get(node.exporter);
  if (Math.max(node.failedAt, agent?.failedAt ?? node.failedAt) >= arrival - FAILURE_LEAD_MS) return false;
  if (agent && hasLookedAway(node, agent)) return false;
  // Its event may have gone to the collector before this one, or have settled long before the others came.
  const mayPredate = isStale || (agent !== undefined && agent.resumedAt >= arrival - FRESH_MS);
  if (mayPredate && (isBehind || !(node.firstEvent <= seenAt))) return false;
  const pastIt = node.newestEvent > dueBy;
  const stillSending = node.lastSeen >= arrival + EXPORT_LAG_MS;
  // It is working through a backlog, and has not yet come to this packet.
  if (stillSending && node.newestEvent <= dueBy) return false;
  // The paper's exporter never says what it lost.
  if (!agent) return !isLast && (pastIt || stillSending);
  return agent.countedAt >= arrival + (pastIt ? 0 : EXPORT_LAG_MS);
}

/** Whether the node's agent was heard once and is no longer. */
export function isSilent({ agents }: Network, node: NetworkNode | undefined, now: number): boolean {
  const agent = node && agents.byExporter.get(node.exporter);
  return (
    agent !== undefined &&
    agent.countedAt > 0 &&
    agent.heardAt < agents.stoppedAt &&
    Math.max(agent.heardAt, node?.lastSeen ?? 0) < now - SILENCE_MS
  );
}

/** Whether the node's agent, which is back, was away when a packet arrived. */
export function wasSilent({ agents }: Network, node: NetworkNode | undefined, arrival: number): boolean {
  const [from, until] = (node && agents.byExporter.get(node.exporter)?.silence) ?? [];
  return from !== undefined && until !== undefined && arrival >= from - FAILURE_LEAD_MS && arrival <= until;
}

/** Whether the start of an agent or the collector, or the end of a recording, explains that some of a packet's events are not there. */
export function isExcused({ agents }: Network, { arrival, isStale }: Disappearance): boolean {
  return (
    isStale ||
    arrival >= agents.stoppedAt - FAILURE_LEAD_MS ||
    agents.startedAt > arrival ||
    agents.restartedAt >= arrival - FAILURE_LEAD_MS
  );
}
