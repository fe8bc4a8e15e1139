/** What an operator may not expect of a change. */
import { addressInside, parsePrefix } from '../protocol/address';
import { ONES_16, ONES_24, ONES_32, ONES_56 } from '../protocol/event';
import type { AttachOptions, Change, Config, InterfaceConfig, Route } from './config/types';
import { listed } from './finding';
import { hazardsOfChange } from './hazards/hazards';
import { familyOf } from './hazards/roles';
import { Surroundings } from './hazards/surroundings';
import type { Device } from './kernel/devices';
import type { Netns } from './kernel/netns';
import { routeTo } from './kernel/routing';
import { Attachments } from './state/attachments';
import type { Offload } from './state/offloads';
import type { Store } from './state/store';
import { foreignTunnelSources, marksNothing, outOfOrder, sentence, skipsKernel } from './warnings';

const MAX_CHECKED_ROUTES = 64;
const FLAGS = { hook: '--hook', id: '--id', idWide: '--id-wide' };

function idsOfAllOnes({ section, key, after }: Change): string[] {
  if (!after || (section !== 'node' && section !== 'interfaces')) return [];
  const { id, idWide } = after as Config['node'] | InterfaceConfig;
  const [ones, wideOnes] = section === 'node' ? [ONES_24, ONES_56] : [ONES_16, ONES_32];
  if (id !== ones && idWide !== wideOnes) return [];
  return [
    `an ID of all ones means "unavailable", so events will not name ${section === 'node' ? 'this node' : key} by it`,
  ];
}

/** A tunnel is easily taken for a way to carry IPv4 where the routers cannot. */
function unroutedIpv4(netns: Netns, routes: readonly Route[]): string[] {
  const unrouted = routes
    .filter((route) => familyOf(route) === 'ipv4' && route.prefix !== '0.0.0.0/0')
    .slice(0, MAX_CHECKED_ROUTES)
    .filter(({ prefix }) => !routeTo(netns, addressInside(parsePrefix(prefix))));
  if (unrouted.length === 0) return [];
  return [
    `the kernel has no route for all of ${listed(unrouted.map(({ prefix }) => prefix))}, and ioamctl marks only what the kernel sends into the core; add one with "ip route", on the core's routers too`,
  ];
}

/** Attaching again replaces all options, which is easily taken for changing only those given. */
export function warningsOfAttach(changes: readonly Change[], options: AttachOptions): string[] {
  return changes.flatMap(({ section, key, before, after }) => {
    if (section !== 'interfaces' || !before || !after) return [];
    const [old, now] = [before, after] as InterfaceConfig[];
    const lost = (Object.keys(FLAGS) as (keyof typeof FLAGS)[])
      .filter((name) => options[name] === undefined && old[name] !== now[name])
      .map((name) => `${FLAGS[name]} ${old[name]}`);
    return lost.length
      ? [`${key} no longer has ${lost.join(' ')}; attach it again with all its options`]
      : [];
  });
}

export function warningsOfOffloads(offloads: readonly Offload[]): string[] {
  return offloads.map(
    ({ device, name, why }) => `${name} is turned off on ${device.name} if its driver allows, since ${why}`,
  );
}

/** Of programs that ours could not be put in front of. */
export function warningsOfOrder(store: Store, { interfaces }: Config, devices: readonly Device[]): string[] {
  const attachments = new Attachments(store);
  return interfaces.flatMap(({ name, edge }) => {
    const device = devices.find((candidate) => candidate.name === name);
    return device ? outOfOrder(name, edge, attachments.programsAhead(device)).map(sentence) : [];
  });
}

export function warningsOfChange(
  store: Store,
  devices: readonly Device[],
  present: Config,
  config: Config,
  changes: readonly Change[],
): string[] {
  const hazards = hazardsOfChange(present, config, changes, new Surroundings(store, devices));
  const interfaces = changes
    .filter(({ section }) => section === 'interfaces')
    .map((change) => change as { key: string; before?: InterfaceConfig; after?: InterfaceConfig });
  const forwarding = hazards.some(({ check }) => check === 'xdp')
    ? []
    : interfaces.flatMap(({ before, after }) => (after && before?.hook !== after.hook ? [after] : []));
  const opened = interfaces.filter(({ before, after }) => before?.edge && after && !after.edge);
  const addsRoute = changes.some(({ section, action }) => section === 'routes' && action === 'add');
  const newRoutes = changes.flatMap(({ section, after }) =>
    section === 'routes' && after ? [after as Route] : [],
  );
  return [
    ...foreignTunnelSources(store.netns, newRoutes).map(sentence),
    ...unroutedIpv4(store.netns, newRoutes),
    ...skipsKernel(forwarding).map(sentence),
    ...hazards.map(sentence),
    ...opened.map(({ key }) => `${key} was an edge and is now a core interface, so IOAM options cross it`),
    ...changes.flatMap(idsOfAllOnes),
    ...(addsRoute ? marksNothing(config).map(sentence) : []),
  ];
}
