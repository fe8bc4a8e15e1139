import type { Finding } from '../types';
import { clockFindings, delayFindings } from './delay-findings';
import { groupsOf } from './finding';
import { lossFindings } from './loss-findings';
import { linksByPort } from './merge';
import type { Names } from './names';
import { loopFindings, nodeFindings } from './node-findings';
import type { NodeClock } from './offsets';
import { type LinkPart, type NetworkPart, type NodePart, nodeKey } from './picture';
import { suspensionFindings } from './suspensions';

const ORDER: readonly Finding['kind'][] = ['drops', 'loss', 'delay', 'uncertain', 'missing-events', 'clock'];

/** All that an operator would want to know, the gravest first. `nodes` and `links` are the network's, in order. */
export function findingsOf(
  network: NetworkPart,
  nodes: readonly NodePart[],
  links: readonly LinkPart[],
  clocks: ReadonlyMap<string, NodeClock>,
  namesIn: (namespace: number) => Names,
): Finding[] {
  const fromKey = ({ namespace, from }: LinkPart): string => nodeKey(namespace, from);
  const byNode = new Map(groupsOf(links, fromKey).map((out) => [fromKey(out[0]), out]));
  const linksOut = ({ namespace, id }: NodePart): LinkPart[] => byNode.get(nodeKey(namespace, id)) ?? [];
  const linkAt = linksByPort(network);
  return [
    ...groupsOf(nodes, ({ namespace }) => `${namespace}`).flatMap((some) => {
      const names = namesIn(some[0].namespace);
      return [
        ...loopFindings(some, names),
        ...some.flatMap((node) => nodeFindings(node, linksOut(node), names)),
        ...lossFindings(some, linksOut, linkAt, names),
        ...delayFindings(network, some.flatMap(linksOut), clocks, names),
      ];
    }),
    ...[...new Set([...clocks.values()].map(({ group }) => group))].flatMap((group) =>
      clockFindings(group, namesIn(group[0].namespace)),
    ),
    ...suspensionFindings(network.suspensions, namesIn),
  ].sort((a, b) => ORDER.indexOf(a.kind) - ORDER.indexOf(b.kind));
}
