import { available, ONES_16, ONES_24, ONES_32, ONES_56 } from '../protocol/event';
import { emptyConfig } from './config/config';
import type { Hook, InterfaceConfig } from './config/types';
import { type Device, listDevices } from './kernel/devices';
import type { Netns } from './kernel/netns';
import { followRenames, nodeIds } from './resolve';
import { Attachments } from './state/attachments';
import type { NodeDocument } from './state/document';
import { buildId } from './state/objects';
import type { Store } from './state/store';
import { lacksId, marksNothing, skipsKernel } from './warnings';

export interface InterfaceStatus {
  name: string;
  role: 'core' | 'edge';
  hook: Hook;
  /** The IDs that events carry; `null` if unset. */
  id: number | null;
  idWide: number | null;
  /** `gone`: the interface was deleted. `detached`: our programs are not on it. The next change mends both, if it can. */
  state: 'attached' | 'detached' | 'gone';
  /** How the tc programs are attached. */
  method?: 'tcx' | 'clsact';
  xdpMode?: 'native' | 'generic';
}

export interface Status {
  /** The IDs that events carry; `null` if unset. */
  id: number | null;
  idWide: bigint | null;
  eventRateLimit: number;
  interfaces: InterfaceStatus[];
  /** Interfaces that forward IPv6 and are not attached. Marked packets could leak through them. */
  unattached: string[];
  namespaces: number;
  schemas: number;
  routes: number;
  /** Whether the kernel's drops of marked packets are reported. */
  dropReasons: boolean;
  warnings: string[];
}

function interfaceStatus(
  item: InterfaceConfig,
  document: NodeDocument,
  devices: readonly Device[],
  attachments: Attachments,
): InterfaceStatus {
  const binding = document.bindings.find(({ name }) => name === item.name);
  const device = devices.find(({ name }) => name === item.name);
  const method =
    device && device.ifindex === binding?.ifindex
      ? attachments.methodOn(device.ifindex, item.hook)
      : undefined;
  return {
    name: item.name,
    role: item.edge ? 'edge' : 'core',
    hook: item.hook,
    id: available(binding?.id ?? item.id ?? ONES_16, ONES_16),
    idWide: available(binding?.idWide ?? item.idWide ?? ONES_32, ONES_32),
    state: method ? 'attached' : device ? 'detached' : 'gone',
    ...(method && { method }),
    ...(method && item.hook !== 'tc' && { xdpMode: device?.xdp?.generic ? 'generic' : 'native' }),
  };
}

/** A port of a bridge or bond routes nothing itself, and whatever sits on an attached device passes its programs. */
function forwardingUnattached(
  netns: Netns,
  devices: readonly Device[],
  attached: readonly InterfaceStatus[],
): string[] {
  if (netns.sysctl('ipv6/conf/all/forwarding') !== '1') return [];
  const isAttached = ({ name }: Device): boolean =>
    attached.some((item) => item.name === name && item.state === 'attached');
  const isCovered = (device: Device): boolean => {
    const ports = devices.filter(({ master }) => master === device.ifindex);
    const parent =
      device.kind === 'veth' ? undefined : devices.find(({ ifindex }) => ifindex === device.parent);
    return (
      isAttached(device) ||
      (ports.length > 0 && ports.every(isAttached)) ||
      (parent !== undefined && isAttached(parent))
    );
  };
  const isPort = ({ master }: Device): boolean =>
    devices.some(({ ifindex, kind }) => ifindex === master && kind !== 'vrf');
  return devices
    .filter((device) => device.up && !device.loopback && !isPort(device) && !isCovered(device))
    .filter(({ name }) => netns.sysctl(`ipv6/conf/${name}/disable_ipv6`) === '0')
    .map(({ name }) => name);
}

function warningsOf(status: Status, document: NodeDocument): string[] {
  const named = (test: (item: InterfaceStatus) => boolean): string[] =>
    status.interfaces.filter(test).map(({ name }) => name);
  const forwarding = named(({ hook }) => hook === 'xdp-forward');
  const active = status.interfaces.length > 0;
  const warnings = [
    ...named(({ state }) => state === 'gone').map(
      (name) =>
        `${name} no longer exists; run "ioamctl detach ${name}", or "ioamctl refresh" once it is back`,
    ),
    ...named(({ state }) => state === 'detached').map(
      (name) => `${name} has lost its programs; run "ioamctl refresh"`,
    ),
    ...lacksId(document),
    ...marksNothing(document),
  ];
  if (forwarding.length) warnings.push(skipsKernel(forwarding));
  if (active && status.unattached.length) {
    warnings.push(
      `marked packets could leak through ${status.unattached.join(', ')}; attach each as a core interface or with --edge`,
    );
  }
  if (active && !status.dropReasons)
    warnings.push('this kernel cannot report why it drops packets, so there are no drop events');
  if (document.build !== buildId())
    warnings.push(
      'the node runs the programs of another release; run "ioamctl refresh" to replace them in place',
    );
  return warnings;
}

export async function readStatus(store: Store): Promise<Status> {
  const devices = listDevices(store.netns);
  const document = await store.read((_maps, stored) => followRenames(stored, devices));
  const config = document?.config ?? emptyConfig();
  const { id, idWide } = document ?? nodeIds(store.netns, config);
  const attachments = new Attachments(store);
  const interfaces = document
    ? config.interfaces.map((item) => interfaceStatus(item, document, devices, attachments))
    : [];
  const status: Status = {
    id: available(id, ONES_24),
    idWide: available(idWide, ONES_56),
    eventRateLimit: config.node.eventRateLimit,
    interfaces,
    unattached: forwardingUnattached(store.netns, devices, interfaces),
    namespaces: config.namespaces.length,
    schemas: config.schemas.length,
    routes: config.routes.length,
    dropReasons: attachments.watchesDrops(),
    warnings: [],
  };
  if (document) status.warnings = warningsOf(status, document);
  return status;
}
