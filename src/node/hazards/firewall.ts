/** Firewall rules that treat a marked packet otherwise than the user's own. */
import type { Config } from '../config/types';
import { type DoctorFinding, each, listed, problem, warning } from '../finding';
import type { HookedChain } from '../kernel/nftables';
import type { RuleTrait } from '../kernel/nftables-rule';
import { chainsOnTheWay, coresOf, isTransit, onIpv4Transit, showsMarks } from './roles';
import type { Surroundings } from './surroundings';

/** A rule with none of these only counts or logs. */
const EFFECTS: RuleTrait[] = ['decides', 'drops', 'marks', 'translates', 'alters'];

/** Whether the chain does more than let every packet pass. */
export function hasEffect({ dropsByDefault, rules }: HookedChain): boolean {
  return (
    dropsByDefault ||
    rules.some(({ traits }) => EFFECTS.some((effect) => effect !== 'decides' && traits.has(effect)))
  );
}

function mayDrop({ dropsByDefault, rules }: HookedChain): boolean {
  return dropsByDefault || rules.some(({ traits }) => traits.has('drops'));
}

/** The chains with a rule that matches on `trait`, and then has one of the effects. */
function chainsWith(chains: readonly HookedChain[], trait: RuleTrait, effects = EFFECTS): string[] {
  return chains
    .flatMap(({ rules }) => rules)
    .filter(({ traits }) => traits.has(trait) && effects.some((effect) => traits.has(effect)))
    .map(({ chain }) => `"${chain}"`);
}

/** A chain for both families is named for IPv4 only if it tells the two apart. */
function ipv4Chains(cores: readonly string[], node: Surroundings): string[] {
  return chainsOnTheWay(node, cores, 'ipv4')
    .filter(hasEffect)
    .flatMap((chain) => (chain.hasOneFamily ? `"${chain.name}"` : chainsWith([chain], 'family')));
}

export function firewallHazards(config: Config, node: Surroundings): DoctorFinding[] {
  if (!showsMarks(config, node)) return [];
  const cores = coresOf(config);
  const chains = chainsOnTheWay(
    node,
    cores.length ? cores : node.devices.map(({ name }) => name),
    'ipv6',
  ).filter(hasEffect);
  const packets = cores.length ? `packets from ${listed(cores)}` : 'packets';
  // A router with nothing attached may be in no domain.
  const certain = cores.length ? problem : warning;
  const findings: DoctorFinding[] = [];
  const tell = (names: string[], level: typeof problem, effect: string, fix: string): void => {
    if (names.length) findings.push(level('firewall', `${each('firewall chain', names)} ${effect}`, fix));
  };
  tell(
    chainsWith(chains, 'next-header'),
    certain,
    `matches on ip6 nexthdr, which is 0 in marked ${packets}, so it drops or accepts the wrong ones`,
    'match on "meta l4proto" instead',
  );
  tell(
    chainsWith(chains, 'hop-by-hop', ['drops']),
    certain,
    `drops by the Hop-by-Hop header, which all marked ${packets} have`,
    'accept that header from core interfaces',
  );
  if (!isTransit(config, node)) return findings;
  // Whether any node tunnels through this one cannot be seen from here.
  const stateful = chainsWith(chains.filter(mayDrop), 'connection');
  tell(
    stateful,
    warning,
    `filters by connection state, so if another node tunnels ${packets}, it sees only their replies, may drop those and hang the connections`,
    'mark such traffic inline, or accept it before the state is tested',
  );
  tell(
    chainsWith(chains, 'flow'),
    warning,
    `goes by addresses or ports, so if another node tunnels ${packets}, it sees only the outer header`,
    'mark such traffic inline, or filter it on the node that marks it',
  );
  tell(
    onIpv4Transit(config, node, () => ipv4Chains(cores, node)),
    warning,
    `has rules for IPv4, so if another node tunnels IPv4 ${packets}, they pass those rules unseen`,
    'leave such traffic unmarked, or apply the rules on the node that marks it',
  );
  return findings;
}
