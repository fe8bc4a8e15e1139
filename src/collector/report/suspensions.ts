import { suspensionText } from '../../protocol/suspension';
import type { NodeSuspensions } from '../join/suspensions';
import type { Finding } from '../types';
import { timeText } from './wording';

function findingsOf({ node, total, listed, heardAt }: NodeSuspensions): Finding[] {
  const finding = (namespace: number, what: string): Finding => ({
    // Of the released kinds, the one for traffic that passes unreported.
    kind: 'missing-events',
    cause: 'marking-suspended',
    namespace,
    nodes: [node],
    text: `Node ${node} has suspended marking ${what}.`,
    lastSeen: timeText(heardAt),
  });
  const findings = listed.map((item) => finding(item.namespace, suspensionText(item)));
  if (total <= listed.length) return findings;
  const more = (total - listed.length).toLocaleString('en-US');
  const rest = `for ${more} more of its destinations and tunnels; "ioamctl status --json" on it lists all`;
  return [...findings, finding(listed[0].namespace, rest)];
}

/** A node is heard as two exporters if its address changes or its recording is rotated, and is still named once. */
export function suspensionFindings(lists: readonly NodeSuspensions[]): Finding[] {
  const findings = lists.toSorted((a, b) => a.node - b.node || a.heardAt - b.heardAt).flatMap(findingsOf);
  return [...new Map(findings.map((finding) => [`${finding.namespace} ${finding.text}`, finding])).values()];
}
