import { suspensionText } from '../../protocol/suspension';
import type { NodeSuspensions } from '../model/suspensions';
import type { Finding } from '../types';
import { findingOf, NO_AMOUNT } from './finding';
import type { Names } from './names';

type NamesIn = (namespace: number) => Names;

function findingsOf({ node, total, listed, heardAt }: NodeSuspensions, namesIn: NamesIn): Finding[] {
  const finding = (namespace: number, what: string): Finding =>
    findingOf(
      // Of the released kinds, the one for traffic that passes unreported.
      { kind: 'missing-events', cause: 'marking-suspended', namespace, nodes: [node] },
      { ...NO_AMOUNT, at: heardAt },
      `${namesIn(namespace).text(node, true)} has suspended marking ${what}.`,
    );
  const findings = listed.map((item) => finding(item.namespace, suspensionText(item)));
  if (total <= listed.length) return findings;
  const more = (total - listed.length).toLocaleString('en-US');
  const rest = `for ${more} more of its destinations and tunnels; "ioamctl status --json" on it lists all`;
  return [...findings, finding(listed[0].namespace, rest)];
}

/** A node is heard as two exporters if its address changes or its recording is rotated, and is still named once. */
export function suspensionFindings(lists: readonly NodeSuspensions[], namesIn: NamesIn): Finding[] {
  const findings = lists
    .toSorted((a, b) => a.node - b.node || a.heardAt - b.heardAt)
    .flatMap((list) => findingsOf(list, namesIn));
  return [...new Map(findings.map((finding) => [`${finding.namespace} ${finding.text}`, finding])).values()];
}
