/** What links lost: because they were down, only large packets, or for no known reason. */
import { UNKNOWN_PORT } from '../model/ports';
import type { Spell } from '../model/traffic';
import type { Trouble } from '../model/troubles';
import type { Cause, Finding } from '../types';
import { causeOf, isOnLink } from './causes';
import { type Amount, amountOf, findingOf, groupsOf, NO_AMOUNT } from './finding';
import type { Names } from './names';
import { troublesOf } from './node-findings';
import type { LinkPart, NodePart } from './picture';
import { packetsText } from './wording';

/** An agent looks at its interfaces once a second, and a link can fail a little before its carrier does. */
const BEFORE_DOWN_MS = 3000;
const MIN_LARGE_LOSSES = 3;

/** A port, with the link that leaves there if that is known, and what befell packets on it. */
interface Way {
  from: number;
  egress: number;
  link?: LinkPart;
  /** Whether links are known there, though not which of them this is. */
  isShared?: boolean;
  troubles: Trouble[];
}

export type LinkFinder = (node: NodePart, egress?: number) => LinkPart | undefined;

const isOnlyLarge = ({ larger, notLarger, smallest, passed }: Spell): boolean =>
  larger >= MIN_LARGE_LOSSES && larger >= 2 * notLarger && smallest > passed;

function waysOf(node: NodePart, linksOut: readonly LinkPart[], linkAt: LinkFinder): Way[] {
  const ways: Way[] = linksOut.map((link) => ({ from: node.id, egress: link.egress, link, troubles: [] }));
  for (const trouble of troublesOf(node, 'vanished', 'drop')) {
    const { kind, reason = '', egress = UNKNOWN_PORT, others: [to] = [] } = trouble;
    if (kind === 'drop' && !isOnLink(reason)) continue;
    const link =
      to === undefined
        ? linkAt(node, egress)
        : linksOut.find((known) => known.egress === egress && known.to === to);
    const way = ways.find((known) => known.egress === egress && known.link === link);
    if (way) way.troubles.push(trouble);
    else
      ways.push({
        from: node.id,
        egress,
        isShared: linksOut.some((known) => known.egress === egress),
        troubles: [trouble],
      });
  }
  return ways;
}

const endsOf = ({ from, egress, link }: Way): [node: number, port: number][] => [
  [from, egress],
  ...(link ? [[link.to, link.ingress] as [number, number]] : []),
];

function placeOf(way: Way, names: Names): Pick<Finding, 'namespace' | 'nodes' | 'ports'> {
  const ends = endsOf(way);
  return { namespace: names.namespace, nodes: ends.map(([node]) => node), ports: names.ports(...ends) };
}

function titleOf({ from, egress, link }: Way, names: Names): string {
  return link
    ? `The link ${names.linkText(link)}`
    : `The link out of ${names.text(from)} ${names.portText(from, egress)}`.trimEnd();
}

function lossText(way: Way, { count, estimate }: Amount, names: Names): string {
  const packets = packetsText(count, estimate);
  if (way.egress === UNKNOWN_PORT && !way.link)
    return `${packets} left ${names.text(way.from)} and never arrived. Its events do not say by which link; upgrade it, or give its interfaces IDs.`;
  let beyond = way.isShared ? ' It leads to several nodes.' : ' No packet has shown yet where it leads.';
  if (way.link) beyond = way.link.silentNodes === 0 ? '' : ' It passes routers that do not report.';
  return `${titleOf(way, names)} lost ${packets}.${beyond}`;
}

interface Outage {
  way: Way;
  amount: Amount;
  /** When an agent last said that the link is down, if it still is. */
  saidAt?: number;
}

/** Shares out what a way lost. What it lost by being down is left to the caller, who knows its other direction. */
function judge(way: Way, names: Names): [Outage, Finding[]] {
  const isDownDrop = ({ reason = '' }: Trouble): boolean => causeOf(reason) === 'link-down';
  const losses = amountOf(way.troubles.filter((trouble) => !isDownDrop(trouble)));
  const ends = endsOf(way).flatMap(([node, port]) => {
    const known = names.interface(node, port);
    return known ? [{ ...known, heardAt: names.identity(node)?.heardAt }] : [];
  });
  const outages = ends.flatMap(({ outages }) => outages);
  const causeOfSpell = (spell: Spell): Cause => {
    if (outages.some(([from, until]) => spell.since >= from - BEFORE_DOWN_MS && spell.since <= until))
      return 'link-down';
    return isOnlyLarge(spell) ? 'large-packets' : 'link-loss';
  };
  // What was lost before the link was known is in no spell.
  const known = way.link?.traffic?.spells ?? [];
  const spells =
    known.length > 0
      ? known
      : [{ ...losses, since: losses.at, larger: 0, notLarger: 0, smallest: 0, passed: 0 }];
  const [whileDown, large, plain] = (['link-down', 'large-packets', 'link-loss'] as const).map((cause) =>
    spells.filter((spell) => spell.count > 0 && causeOfSpell(spell) === cause),
  );
  const explained = amountOf([...whileDown, ...large]);
  const rest = {
    count: losses.count - explained.count,
    estimate: losses.estimate - explained.estimate,
    at: amountOf(plain).at || spells[0].since,
  };

  const findings: Finding[] = [];
  const add = (cause: Cause, amount: Amount, text: string): void => {
    if (amount.count > 0)
      findings.push(findingOf({ kind: 'loss', cause, ...placeOf(way, names) }, amount, text));
  };
  const { count, estimate } = amountOf(large);
  const smallest = Math.round(Math.min(...large.map((spell) => spell.smallest)));
  add(
    'large-packets',
    amountOf(large),
    `${titleOf(way, names)} loses only large packets: ${packetsText(count, estimate)} of ${smallest} bytes or more, while smaller ones pass. Check the MTU at both ends and in between.`,
  );
  add('link-loss', rest, lossText(way, rest, names));
  const down = amountOf([...way.troubles.filter(isDownDrop), ...whileDown]);
  const saidAt = way.link?.traffic && !way.link.isShortcut ? ends.find(({ up }) => !up)?.heardAt : undefined;
  return [{ way, amount: down, saidAt }, findings];
}

/** For the nodes of one namespace. A link that is down is named once, for both its directions. */
export function lossFindings(
  nodes: readonly NodePart[],
  linksOut: (node: NodePart) => LinkPart[],
  linkAt: LinkFinder,
  names: Names,
): Finding[] {
  const judged = nodes
    .flatMap((node) => waysOf(node, linksOut(node), linkAt))
    .map((way) => judge(way, names));
  const outages = judged
    .map(([outage]) => outage)
    .filter(({ amount, saidAt }) => amount.count > 0 || saidAt !== undefined);
  const downs = groupsOf(outages, ({ way }) => `${endsOf(way).sort()}`).map((both) => {
    const [{ way }] = both.toSorted((a, b) => b.amount.count - a.amount.count);
    const amount = amountOf(both.flatMap(({ amount, saidAt = 0 }) => [amount, { ...NO_AMOUNT, at: saidAt }]));
    const isBack =
      both.every(({ saidAt }) => saidAt === undefined) && names.interface(way.from, way.egress)?.up;
    const toll = amount.count > 0 ? `, and lost ${packetsText(amount.count, amount.estimate)}` : '';
    return findingOf(
      { kind: 'loss', cause: 'link-down', ...placeOf(way, names) },
      amount,
      `${titleOf(way, names)} ${isBack ? 'was' : 'is'} down${toll}.`,
    );
  });
  return [...downs, ...judged.flatMap(([, findings]) => findings)];
}
