/** What can go wrong with IPv4 on a node where its tunnel ends. Whether one does cannot be seen from here. */
import { prefixText } from '../../protocol/address';
import type { Config } from '../config/types';
import { type DoctorFinding, each, listed, warning } from '../finding';
import { coresOf, routesIpv4 } from '../hazards/roles';
import type { Surroundings } from '../hazards/surroundings';
import { ROUTE_TABLES } from '../kernel/fib';

const [OFF, STRICT, LOOSE] = [0, 1, 2];
const LOCAL_TABLE = 255;

/** A tunnel follows the routes of IPv6, so the IPv4 in it can arrive by another interface than it would have. */
export function checkReversePath(config: Config, node: Surroundings): DoctorFinding[] {
  const cores = coresOf(config);
  // The kernel takes the greater of the two.
  const modeOf = (name: string): number =>
    Math.max(node.ipv4Setting('all', 'rp_filter'), node.ipv4Setting(name, 'rp_filter'));
  const filtered = cores.filter((name) => modeOf(name) !== OFF);
  if (cores.length < 2 || filtered.length === 0 || !routesIpv4(config, node)) return [];
  const numbered = new Set(
    node
      .routes('ipv4')
      .filter(({ table }) => table === LOCAL_TABLE)
      .map(({ ifindex }) => ifindex),
  );
  // Without an address, the kernel is strict in either mode.
  const unnumbered = node.cutShort.has(ROUTE_TABLES.ipv4)
    ? []
    : filtered.filter((name) => !numbered.has(node.devices.find((device) => device.name === name)?.ifindex));
  const strict = filtered.filter((name) => modeOf(name) === STRICT || unnumbered.includes(name));
  if (strict.length === 0) return [];
  // With slashes, since an interface's name may have a dot.
  const settings = [...(unnumbered.length ? ['all'] : []), ...strict].map(
    (name) => `net/ipv4/conf/${name}/rp_filter=${name === 'all' || unnumbered.includes(name) ? OFF : LOOSE}`,
  );
  return [
    warning(
      'routing',
      `rp_filter is strict on ${listed(strict)}, so IPv4 that a tunnel has brought here, or to a node past this one, is dropped when it arrives by another interface than the route back to its source`,
      `run "sysctl ${settings.join(' ')}"`,
    ),
  ];
}

/** The datapath keeps a flow on one path, but cannot know the hash of one that it first sees in a tunnel. */
export function checkIpv4Paths(config: Config, node: Surroundings): DoctorFinding[] {
  const edges = config.interfaces.filter(({ edge }) => edge).map(({ name }) => name);
  if (node.ipv4HashPolicy !== '1' || edges.length === 0 || coresOf(config).length === 0) return [];
  const prefixes = (node.routesBy(edges, 'ipv4') ?? []).filter(({ multipath }) => multipath);
  if (prefixes.length === 0) return [];
  return [
    warning(
      'ecmp',
      `if IPv4 tunnels begin to end here, flows that are under way over ${each(
        'multipath route',
        prefixes.map(({ prefix }) => prefixText(prefix)),
      )} may change their path once`,
      'at a time when flows may move, set net.ipv4.fib_multipath_hash_fields=0x37 and net.ipv4.fib_multipath_hash_policy=3',
    ),
  ];
}
