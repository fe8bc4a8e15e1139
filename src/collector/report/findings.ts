import { TALLY } from '../join/network';
import type { Finding, TopologyLink } from '../types';
import type { LinkPart, NodePart } from './network';
import { countText, describeReason, durationText, timeText } from './wording';

/** A link is called slow if its median delay is at least this, and this many times that of the usual link. */
const SLOW_NS = 1e6;
const SLOW_FACTOR = 10;

export function nodeFindings({
  namespace,
  id,
  drops,
  uncertain,
  missingEvents,
  skewed,
  lastSeen,
}: NodePart): Finding[] {
  const findings: Finding[] = [];
  const add = (kind: Finding['kind'], at: number, text: string): void => {
    findings.push({ kind, namespace, nodes: [id], text, lastSeen: timeText(at) });
  };
  for (const [reason, { count, at }] of drops) {
    add(
      'drops',
      at,
      `Node ${id} dropped ${countText(count, 'packet')}: ${describeReason(reason)} (${reason}).`,
    );
  }
  if (uncertain.count > 0) {
    add(
      'uncertain',
      uncertain.at,
      `The trail of ${countText(uncertain.count, 'packet')} ends at node ${id}. No later node was reporting reliably, so loss cannot be told from missing events.`,
    );
  }
  if (missingEvents.count > 0) {
    add(
      'missing-events',
      missingEvents.at,
      `Node ${id} did not report ${countText(missingEvents.count, 'packet')} that passed it. This is not loss: check its agent and rate limit.`,
    );
  }
  if (skewed) {
    add(
      'clock',
      lastSeen,
      `The clock of node ${id} disagrees with a neighbour's, so its delays are not shown.`,
    );
  }
  return findings;
}

/** `parts` has the same links in the same order. */
export function linkFindings(links: readonly TopologyLink[], parts: readonly LinkPart[]): Finding[] {
  const delayOf = (link: TopologyLink): number | undefined => (link.recent.delayNs ?? link.delayNs)?.p50;
  const delays = links.flatMap((link) => delayOf(link) ?? []).sort((a, b) => a - b);
  const usual = delays[(delays.length - 1) >> 1];
  return links.flatMap((link, index) => {
    const { namespace, from, to } = link;
    const { tally, unexplainedAt } = parts[index];
    const findings: Finding[] = [];
    const add = (kind: Finding['kind'], lastSeen: string, text: string): void => {
      findings.push({ kind, namespace, nodes: [from, to], text: `Hop ${from} → ${to} ${text}`, lastSeen });
    };
    if (tally[TALLY.unexplained] > 0) {
      const packets = countText(tally[TALLY.unexplained], 'packet');
      add('loss', timeText(unexplainedAt), `lost ${packets} that no node reported dropping.`);
    }
    const delay = delayOf(link) ?? 0;
    if (delay >= SLOW_NS && delay >= SLOW_FACTOR * usual) {
      add(
        'delay',
        link.lastSeen,
        `is slow: ${durationText(delay)}, where the usual hop takes ${durationText(usual)}.`,
      );
    }
    return findings;
  });
}
