/** tc filters and programs that see a packet with its mark. */
import type { Config, Route } from '../config/types';
import { type DoctorFinding, listed, problem, warning } from '../finding';
import type { Classifier, Reads } from '../kernel/classifiers';
import type { Direction } from '../kernel/tcx';
import { coresOf, familyOf, isTransit, onIpv4Transit, routesText } from './roles';
import type { Surroundings } from './surroundings';

/** By what a filter reads: what it then makes of a marked packet, and the remedy. */
const EFFECTS: Record<Exclude<Reads, 'nothing'>, [effect: string, fix: string]> = {
  layout: [
    'reads Next Header or ports at a fixed place, so it misses',
    'set a firewall mark or a priority in nftables, and classify by that',
  ],
  flow: [
    'goes by addresses or ports, so it sees only the outer header of',
    'mark inline, or classify by a firewall mark',
  ],
  ipv4: [
    'is for IPv4 alone, so it misses',
    'classify by a firewall mark with "protocol all", or leave that traffic unmarked',
  ],
  unknown: ['may misread', 'make sure that it skips a Hop-by-Hop header, or keep its traffic unmarked'],
};

const OTHERS_MARKS = 'packets that other nodes have marked';
/** Whether there are any cannot be seen from here. */
const OTHERS_TUNNELS = 'any packets that other nodes tunnel';
const OTHERS_IPV4 = 'any IPv4 that other nodes tunnel';

/** Which packets each kind of filter gets wrong at this place, if any. */
type Exposure = Partial<Record<keyof typeof EFFECTS, string>>;

/** `routes` are those whose packets the filter would get if they were not marked. */
function exposureOf(
  core: string,
  direction: Direction,
  routes: readonly Route[],
  config: Config,
  node: Surroundings,
): Exposure {
  const transit = isTransit(config, node);
  const passesMarks = transit || (direction === 'egress' && node.forwards && coresOf(config).length > 1);
  const exposure: Exposure = {
    ...(passesMarks && { layout: OTHERS_MARKS }),
    ...(transit && { flow: OTHERS_TUNNELS }),
  };
  if (direction === 'ingress') return exposure;
  // A tunnel leaves by whichever interface leads to its end.
  const leaving = routes.filter(({ dev = core, mode }) => dev === core || mode !== 'inline');
  const tunnels = leaving.filter(({ mode }) => mode !== 'inline');
  if (leaving.length) exposure.layout = exposure.unknown = `packets marked by ${routesText(leaving)}`;
  if (tunnels.length) exposure.flow = exposure.ipv4 = `packets marked by ${routesText(tunnels)}`;
  return exposure;
}

function hazardsAt(core: string, direction: Direction, config: Config, node: Surroundings): DoctorFinding[] {
  const exposures = new Map<string, Exposure>();
  const missedBy = ({ families, reads }: Classifier): string | undefined => {
    const exposure =
      exposures.get(`${families}`) ??
      exposureOf(
        core,
        direction,
        config.routes.filter((route) => families.includes(familyOf(route))),
        config,
        node,
      );
    exposures.set(`${families}`, exposure);
    if (reads === 'ipv4') exposure.ipv4 ??= onIpv4Transit(config, node, () => [OTHERS_IPV4])[0];
    return reads === 'nothing' ? undefined : exposure[reads];
  };
  return node.withLower([core]).flatMap((device) =>
    Object.entries(EFFECTS).flatMap(([kind, [effect, fix]]) => {
      const alike = node.classifiersOn(device, direction).filter(({ reads }) => reads === kind);
      const missed = alike.map(missedBy);
      return [...new Set(missed)].flatMap((packets) => {
        if (!packets) return [];
        const misled = alike.filter((_, index) => missed[index] === packets);
        // A wrong class costs speed, but a missed action lets a packet past a firewall.
        const isCertain = packets !== OTHERS_TUNNELS && packets !== OTHERS_IPV4;
        const level = isCertain && misled.some(({ acts }) => acts) ? problem : warning;
        const distinct = [...new Set(misled.map(({ name }) => name))];
        const names = `${distinct.length > 1 ? 'each of ' : ''}${listed(distinct)}`;
        return level('filters', `at the ${direction} of ${device.name}, ${names} ${effect} ${packets}`, fix);
      });
    }),
  );
}

export function filterHazards(config: Config, node: Surroundings): DoctorFinding[] {
  return coresOf(config).flatMap((core) => [
    ...hazardsAt(core, 'ingress', config, node),
    ...hazardsAt(core, 'egress', config, node),
  ]);
}
