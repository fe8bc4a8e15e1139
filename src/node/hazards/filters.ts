/** tc filters and programs that see a packet with its mark. */
import type { Config } from '../config/types';
import { type DoctorFinding, listed, problem, warning } from '../finding';
import type { Reads } from '../kernel/classifiers';
import type { Direction } from '../kernel/tcx';
import { coresOf, isTransit, routesText } from './roles';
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
  unknown: ['may misread', 'make sure that it skips a Hop-by-Hop header, or keep its traffic unmarked'],
};

const OTHERS_MARKS = 'packets that other nodes have marked';
/** Whether there are any cannot be seen from here. */
const OTHERS_TUNNELS = 'any packets that other nodes tunnel';

/** Which packets each kind of filter gets wrong at this place, if any. */
type Exposure = Partial<Record<keyof typeof EFFECTS, string>>;

function exposureOf(core: string, direction: Direction, config: Config, node: Surroundings): Exposure {
  const transit = isTransit(config, node);
  const passesMarks = transit || (direction === 'egress' && node.forwards && coresOf(config).length > 1);
  const exposure: Exposure = {
    ...(passesMarks && { layout: OTHERS_MARKS }),
    ...(transit && { flow: OTHERS_TUNNELS }),
  };
  if (direction === 'ingress') return exposure;
  // A tunnel leaves by whichever interface leads to its end.
  const routes = config.routes.filter(({ dev = core, mode }) => dev === core || mode !== 'inline');
  const tunnels = routes.filter(({ mode }) => mode !== 'inline');
  if (routes.length) exposure.layout = exposure.unknown = `packets marked by ${routesText(routes)}`;
  if (tunnels.length) exposure.flow = `packets marked by ${routesText(tunnels)}`;
  return exposure;
}

function hazardsAt(core: string, direction: Direction, config: Config, node: Surroundings): DoctorFinding[] {
  const exposure = Object.entries(exposureOf(core, direction, config, node)) as [keyof Exposure, string][];
  return node.withLower([core]).flatMap((device) =>
    exposure.flatMap(([kind, packets]) => {
      const misled = node.classifiersOn(device, direction).filter(({ reads }) => reads === kind);
      if (misled.length === 0) return [];
      const [effect, fix] = EFFECTS[kind];
      // A wrong class costs speed, but a missed action lets a packet past a firewall.
      const level = packets !== OTHERS_TUNNELS && misled.some(({ acts }) => acts) ? problem : warning;
      const distinct = [...new Set(misled.map(({ name }) => name))];
      const names = `${distinct.length > 1 ? 'each of ' : ''}${listed(distinct)}`;
      return [level('filters', `at the ${direction} of ${device.name}, ${names} ${effect} ${packets}`, fix)];
    }),
  );
}

export function filterHazards(config: Config, node: Surroundings): DoctorFinding[] {
  return coresOf(config).flatMap((core) => [
    ...hazardsAt(core, 'ingress', config, node),
    ...hazardsAt(core, 'egress', config, node),
  ]);
}
