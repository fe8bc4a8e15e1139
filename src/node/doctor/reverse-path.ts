import type { Config } from '../config/types';
import { type DoctorFinding, listed, warning } from '../finding';
import { coresOf, routesIpv4 } from '../hazards/roles';
import type { Surroundings } from '../hazards/surroundings';

const [STRICT, LOOSE] = [1, 2];

/** A tunnel follows the routes of IPv6, so the IPv4 in it can arrive by another interface than it would have. */
export function checkReversePath(config: Config, node: Surroundings): DoctorFinding[] {
  const cores = coresOf(config);
  if (cores.length < 2 || !config.interfaces.some(({ edge }) => edge)) return [];
  // The kernel takes the greater of the two.
  const strict = cores.filter(
    (name) => Math.max(node.ipv4Setting('all', 'rp_filter'), node.ipv4Setting(name, 'rp_filter')) === STRICT,
  );
  if (strict.length === 0 || !routesIpv4(config, node)) return [];
  // With slashes, since an interface's name may have a dot.
  const settings = strict.map((name) => `net/ipv4/conf/${name}/rp_filter=${LOOSE}`);
  return [
    warning(
      'routing',
      `rp_filter is strict on ${listed(strict)}, so if an IPv4 tunnel ends here, its packets are dropped when it arrives by another interface than the route back to their source`,
      `run "sysctl ${settings.join(' ')}"`,
    ),
  ];
}
