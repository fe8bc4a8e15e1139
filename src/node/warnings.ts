/** What an operator may not expect of a node. */
import type { Config, InterfaceConfig, Route } from './config/types';
import { type DoctorFinding, listed, problem, warning } from './finding';
import { type Device, devicesUnder } from './kernel/devices';
import type { Netns } from './kernel/netns';
import { routesByGivenHash, routesTo } from './kernel/routing';
import type { ProgramAhead } from './state/attachments';
import type { NodeDocument } from './state/document';
import { CONSTANTS } from './state/layout';
import { buildId } from './state/objects';
import type { Status } from './status';

export const NO_ID = warning(
  'ids',
  'this node has no ID, so its events cannot be told from those of others',
  'run "ioamctl node set --id N"',
);

export function sentence({ message, fix }: DoctorFinding): string {
  return `${message}; ${fix}`;
}

/** True whatever the node has. `doctor` reads its rules instead, and names those that are skipped. */
export function skipsKernel(interfaces: readonly InterfaceConfig[]): DoctorFinding[] {
  const names = interfaces.filter(({ hook }) => hook === 'xdp-forward').map(({ name }) => name);
  if (names.length === 0) return [];
  const message = `xdp-forward on ${names.join(', ')}: forwarded packets skip netfilter, tc filters and qdiscs`;
  return [warning('xdp', message, 'use --hook xdp where firewall rules or shaping must apply')];
}

/** Whether such a program ends the chain cannot be seen from outside, so each is taken to. */
export function outOfOrder(name: string, edge: boolean, ahead: readonly ProgramAhead[]): DoctorFinding[] {
  if (ahead.length === 0) return [];
  const others = listed(ahead.map((program) => `${program.name} at ${program.direction}`));
  const cause = `on ${name}, ioamctl runs after ${others}`;
  const fix = ahead.every(({ passable }) => passable)
    ? 'run "ioamctl refresh" to put it back in front'
    : 'make each a filter with a priority of 2 or more, and run "ioamctl refresh"';
  return [
    edge
      ? problem('order', `${cause}, so IOAM can cross this edge`, fix)
      : warning('order', `${cause}, so packets may pass without being marked, reported or unwrapped`, fix),
  ];
}

export function marksNothing({ routes, interfaces }: Config): DoctorFinding[] {
  if (routes.length === 0 || interfaces.some(({ edge }) => !edge)) return [];
  const message = 'routes mark packets only as they leave by a core interface, and none is attached';
  return [warning('state', message, 'run "ioamctl attach IFACE"')];
}

/** Packet Too Big from inside a tunnel goes to its source address, and only this node can relay it. */
export function foreignTunnelSources(netns: Netns, routes: readonly Route[]): DoctorFinding[] {
  const sources = routes.flatMap(({ tunsrc }) => tunsrc ?? []);
  return [...routesTo(netns, sources)]
    .filter(([, route]) => !route?.local)
    .map(([tunsrc]) =>
      warning(
        'mtu',
        `tunsrc ${tunsrc} is not this node's address, so packets too big for the tunnel would vanish`,
        'give one of its addresses, or leave tunsrc out',
      ),
    );
}

/**
 * Every frame of the upper device passes the lower one too. A core interface there would see IOAM from outside and
 * mark what leaves; an edge would strip the marks that tunnels need to be unwrapped.
 */
export function mixedStacks({ interfaces }: Config, devices: readonly Device[]): DoctorFinding[] {
  const roles = new Map(interfaces.map(({ name, edge }) => [name, edge ? 'edge' : 'core interface']));
  const allUnder = (device: Device): Device[] =>
    devicesUnder(device, devices).flatMap((lower) => [lower, ...allUnder(lower)]);
  return devices
    .filter(({ name }) => roles.has(name))
    .flatMap((upper) =>
      allUnder(upper)
        .filter(({ name }) => roles.has(name) && roles.get(name) !== roles.get(upper.name))
        .map(({ name }) =>
          problem(
            'boundary',
            `the ${roles.get(upper.name)} ${upper.name} sits on the ${roles.get(name)} ${name}, so its packets would pass both`,
            `leave ${name} unattached, and attach the devices on top of it`,
          ),
        ),
    );
}

function keptCardHashes(netns: Netns, { config, bindings }: NodeDocument): DoctorFinding[] {
  const names = bindings
    .filter(({ flags }) => !(flags & CONSTANTS.INTERFACE_REHASHES))
    .map(({ name }) => name)
    .filter((name) =>
      config.interfaces.some((item) => item.name === name && !item.edge && item.hook !== 'xdp-forward'),
    );
  if (names.length === 0 || !routesByGivenHash(netns)) return [];
  return [
    warning(
      'ecmp',
      `an earlier release attached ${names.join(', ')}, so a marked packet from there can take another path than its flow`,
      'when flows may move to other paths, detach each and attach it again, or reboot',
    ),
  ];
}

export function warningsOfStatus(
  netns: Netns,
  status: Status,
  document: NodeDocument,
  devices: readonly Device[],
): DoctorFinding[] {
  const warnings: DoctorFinding[] = [];
  for (const { name, state, role, programsAhead = [] } of status.interfaces) {
    warnings.push(...outOfOrder(name, role === 'edge', programsAhead));
    if (state === 'gone')
      warnings.push(
        warning(
          'state',
          `${name} no longer exists`,
          `run "ioamctl detach ${name}", or "ioamctl refresh" once it is back`,
        ),
      );
    if (state === 'detached')
      warnings.push(problem('state', `${name} has lost its programs`, 'run "ioamctl refresh"'));
  }
  const active = status.interfaces.length > 0;
  if (active && status.unattached.length)
    warnings.push(
      problem(
        'boundary',
        `marked packets could leak through ${status.unattached.join(', ')}`,
        'attach each as a core interface or with --edge',
      ),
    );
  if (active && !status.dropReasons)
    warnings.push(
      warning(
        'state',
        'drops of marked packets are not reported',
        'run "ioamctl refresh", on a kernel that has BTF tracepoints',
      ),
    );
  if (document.build !== buildId())
    warnings.push(
      warning(
        'state',
        'the node runs the programs of another release',
        'run "ioamctl refresh" to replace them in place',
      ),
    );
  return [
    ...warnings,
    ...mixedStacks(document.config, devices),
    ...keptCardHashes(netns, document),
    ...foreignTunnelSources(netns, document.config.routes),
    ...(active && status.id === null ? [NO_ID] : []),
    ...marksNothing(document.config),
  ];
}
