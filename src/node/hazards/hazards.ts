/**
 * Where a configuration and what others have set up on the node do harm together. Each message names the routes or
 * interfaces that take part, so a change that adds one gives a message that the node did not have.
 */
import type { Change, Config } from '../config/types';
import { type DoctorFinding, warning } from '../finding';
import { filterHazards } from './filters';
import { firewallHazards } from './firewall';
import { movedFlows, multipathHazards } from './multipath';
import { routingHazards } from './routing-rules';
import type { Surroundings } from './surroundings';
import { xdpForwardingHazards } from './xdp-forwarding';

type Check = (config: Config, node: Surroundings) => DoctorFinding[];

const CHECKS: [DoctorFinding['check'], Check][] = [
  ['xdp', xdpForwardingHazards],
  ['firewall', firewallHazards],
  ['routing', routingHazards],
  ['filters', filterHazards],
  ['ecmp', multipathHazards],
];

/** What cannot be read must not stop a change, or the other checks. */
export function attempt(check: DoctorFinding['check'], find: () => DoctorFinding[]): DoctorFinding[] {
  try {
    return find();
  } catch (error) {
    const cause = `the ${check} check could not read the node (${(error as Error).message})`;
    return [warning(check, cause, 'run "ioamctl doctor" when its rules and routes are at rest')];
  }
}

export function findHazards(config: Config, node: Surroundings): DoctorFinding[] {
  return CHECKS.flatMap(([check, find]) => attempt(check, () => find(config, node)));
}

/** Those that the change brings about, or that involve a route or an interface that it adds or alters. */
export function hazardsOfChange(
  present: Config,
  wanted: Config,
  changes: readonly Change[],
  node: Surroundings,
): DoctorFinding[] {
  const relevant = changes.filter(({ section }) => section === 'interfaces' || section === 'routes');
  if (relevant.length === 0) return [];
  const moved = attempt('ecmp', () => movedFlows(present, wanted, node));
  // Without interfaces the node is as it would be without ioamctl.
  const found = wanted.interfaces.length ? findHazards(wanted, node) : [];
  if (found.length === 0) return moved;
  const touched = new Set(relevant.flatMap(({ before, after }) => (after ? [before, after] : [])));
  const untouched: Config = {
    ...wanted,
    interfaces: present.interfaces.filter((item) => !touched.has(item)),
    routes: wanted.routes.filter((route) => !touched.has(route)),
  };
  const known = new Set(findHazards(untouched, node).map(({ message }) => message));
  return [...moved, ...found.filter(({ message }) => !known.has(message))];
}
