import type { Hideout, Trouble, TroubleKind } from '../model/troubles';
import type { Finding } from '../types';
import { causeOf, describeReason, isOnLink } from './causes';
import { amountOf, findingOf, groupsOf } from './finding';
import type { Names } from './names';
import type { LinkPart, NodePart } from './picture';
import { countText, listText, packetsText } from './wording';

/** The last events of an agent that goes can come this long after those of other nodes. */
const BACK_AFTER_MS = 1000;
/** A link has fallen idle once another has carried packets for this much longer. */
const IDLE_MS = 2000;

const WHY_UNPLACED: Record<Hideout | 'unreliable', string> = {
  unreliable:
    'That node was not reporting reliably, so they may have been lost before it, in it or after it.',
  'unreported-drop':
    'That node does not report what it drops, so they may have been lost on the link or in the node. Run "ioamctl status" there.',
  'neighbour-queue':
    'A neighbour of that node was not answering, so they probably waited there for it. They may also have been lost on the link.',
};

const packets = ({ count, estimate }: Pick<Trouble, 'count' | 'estimate'>): string =>
  packetsText(count, estimate);

export const troublesOf = ({ troubles }: NodePart, ...kinds: TroubleKind[]): Trouble[] =>
  [...troubles.values()].filter(({ kind }) => kinds.includes(kind));

/** A drop is shown with its interface only where that is part of the cause. */
function dropFindings(node: NodePart, names: Names): Finding[] {
  const { namespace, id } = node;
  const egressOf = ({ reason = '', egress }: Trouble): number | undefined =>
    ['queue', 'neighbour'].includes(causeOf(reason)) ? egress : undefined;
  const drops = troublesOf(node, 'drop').filter(({ reason = '' }) => !isOnLink(reason));
  return groupsOf(drops, (drop) => `${drop.reason} ${egressOf(drop)}`).map((alike) => {
    const { reason = '' } = alike[0];
    const egress = egressOf(alike[0]);
    const amount = amountOf(alike);
    const port = names.portText(id, egress);
    const deepest =
      causeOf(reason) === 'queue' && egress !== undefined ? node.queues.get(egress)?.max : undefined;
    return findingOf(
      { kind: 'drops', cause: causeOf(reason), namespace, nodes: [id], ports: names.ports([id, egress]) },
      amount,
      `${names.text(id, true)} dropped ${packets(amount)}${port && ` on the way out of ${port}`}: ${describeReason(reason)} (${reason}).${
        deepest ? ` The queue held up to ${countText(deepest, 'packet')}.` : ''
      }`,
    );
  });
}

function silenceFindings(node: NodePart, names: Names): Finding[] {
  const { namespace, id } = node;
  // An agent that is back has only restarted, unless packets were lost meanwhile.
  const isPast = ({ kind, at }: Trouble): boolean =>
    kind !== 'silent-lost' && node.lastSeen > at + BACK_AFTER_MS;
  const [lost, uncertain, passed] = (['silent-lost', 'silent-uncertain', 'silent-missing'] as const).map(
    (kind) => amountOf(troublesOf(node, kind).filter((trouble) => !isPast(trouble))),
  );
  const all = amountOf([lost, uncertain, passed]);
  if (all.count === 0) return [];
  const facts = [
    lost.count > 0 && `${packets(lost)} sent to it never arrived.`,
    uncertain.count > 0 && `Nothing tells what became of ${packets(uncertain)} sent to it.`,
    passed.count > 0 && `It passed ${packets(passed)} on without reporting them.`,
  ].filter(Boolean);
  const kind = lost.count > 0 ? 'loss' : uncertain.count > 0 ? 'uncertain' : 'missing-events';
  const remedy =
    kind === 'missing-events' ? 'This is not loss: check its agent.' : 'Check the node and its agent.';
  const text = `${names.text(id, true)} went silent: its agent stopped reporting. ${facts.join(' ')} ${remedy}`;
  return [findingOf({ kind, cause: 'node-silent', namespace, nodes: [id] }, all, text)];
}

function doubtFindings(node: NodePart, names: Names): Finding[] {
  const { namespace, id } = node;
  const place = { namespace, nodes: [id] };
  return troublesOf(node, 'unplaced', 'uncertain', 'missing').map((trouble) => {
    if (trouble.kind === 'missing') {
      const text = `${names.text(id, true)} did not report ${packets(trouble)} that passed it. This is not loss: check its agent and rate limit.`;
      return findingOf({ kind: 'missing-events', cause: 'events-lost', ...place }, trouble, text);
    }
    if (trouble.kind === 'uncertain') {
      const port = names.portText(id, trouble.egress);
      const why = port
        ? `They left by ${port}, and no packet for their destination has been seen beyond it: that link may be dead, or lead to hosts or routers that do not report.`
        : 'No later node was reporting reliably, so loss cannot be told from missing events.';
      const text = `The trail of ${packets(trouble)} ends at ${names.text(id)}. ${why}`;
      return findingOf(
        { kind: 'uncertain', cause: 'trail-ends', ...place, ports: names.ports([id, trouble.egress]) },
        trouble,
        text,
      );
    }
    const [from] = trouble.others ?? [];
    const text = `${packets(trouble)} that ${names.text(from)} sent to ${names.text(id)} never arrived. ${WHY_UNPLACED[trouble.hideout ?? 'unreliable']}`;
    return findingOf({ kind: 'loss', cause: 'place-unknown', ...place }, trouble, text);
  });
}

/** `linksOut` are the node's own. TCP also moves by itself, so its moves count only if they left a link empty. */
function moveFindings(node: NodePart, linksOut: readonly LinkPart[], names: Names): Finding[] {
  const { namespace, id } = node;
  const wayOf = ({ egress, newEgress, others }: Trouble): string => `${egress} ${newEgress} ${others}`;
  return groupsOf(troublesOf(node, 'moved', 'moved-tcp'), wayOf).flatMap((moves) => {
    const { egress, newEgress, others: [before, after] = [] } = moves[0];
    const lastSeenOn = (to: number, port?: number): number =>
      linksOut.find((link) => link.egress === port && link.to === to)?.traffic?.lastSeen ?? 0;
    const isIdle = lastSeenOn(before, egress) + IDLE_MS <= lastSeenOn(after, newEgress);
    const telling = moves.filter(({ kind }) => isIdle || kind === 'moved');
    const way = (next: number, port?: number): string =>
      `${names.text(next)}${names.portText(id, port).replace(/^./, ' by $&')}`;
    // A port that is given an ID, or is made anew, has another key and is no other way.
    if (telling.length === 0 || way(before, egress) === way(after, newEgress)) return [];
    return findingOf(
      // Of the released kinds, the one that says neither that packets were lost nor that they were slow.
      {
        kind: 'uncertain',
        cause: 'rerouted',
        namespace,
        nodes: [id],
        ports: names.ports([id, egress], [id, newEgress]),
      },
      { count: 0, estimate: 0, at: amountOf(telling).at },
      `${names.text(id, true)} rerouted ${countText(amountOf(moves).count, 'flow')}: from ${way(before, egress)} to ${way(after, newEgress)}.`,
    );
  });
}

export function nodeFindings(node: NodePart, linksOut: readonly LinkPart[], names: Names): Finding[] {
  return [
    ...dropFindings(node, names),
    ...silenceFindings(node, names),
    ...doubtFindings(node, names),
    ...moveFindings(node, linksOut, names),
  ];
}

/** Packets expire at any node of their loop, so these are of all nodes in one namespace together. */
export function loopFindings(nodes: readonly NodePart[], names: Names): Finding[] {
  const loops = nodes.flatMap((node) => troublesOf(node, 'loop'));
  return groupsOf(loops, ({ others }) => `${others}`).map((alike) => {
    const { others = [] } = alike[0];
    const amount = amountOf(alike);
    const text = `Routing loop: ${packets(amount)} went round ${listText(others.map((id) => names.text(id)))} and never arrived.`;
    return findingOf(
      { kind: 'loss', cause: 'loop', namespace: names.namespace, nodes: others },
      amount,
      text,
    );
  });
}
