import { available, ONES_16, ONES_24, ONES_32, ONES_56 } from '../protocol/event';
import { emptyConfig } from './config/config';
import type { Config, Hook, InterfaceConfig } from './config/types';
import type { DoctorFinding } from './finding';
import { type Device, devicesUnder, listDevices } from './kernel/devices';
import type { Netns } from './kernel/netns';
import type { PathMtu } from './path-mtus';
import { followRenames, nodeIds } from './resolve';
import { Attachments, type ProgramAhead } from './state/attachments';
import type { NodeDocument } from './state/document';
import { buildId } from './state/objects';
import type { Store } from './state/store';
import type { Suspension } from './suspensions';
import { sentence, skipsKernel, warningsOfStatus } from './warnings';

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
  /** Absent if ours run first. */
  programsAhead?: ProgramAhead[];
}

export interface Status {
  /** What collectors call the node. */
  name: string;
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
  /** Whole tunnels first, and then what has been suspended most often. */
  suspensions: Suspension[];
  pathMtus: PathMtu[];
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
  // Another release may need fewer programs than this one.
  const edge = document.build === buildId() ? item.edge : undefined;
  const method =
    device && device.ifindex === binding?.ifindex ? attachments.methodOn(device, item.hook, edge) : undefined;
  const programsAhead = device && method ? attachments.programsAhead(device) : [];
  return {
    name: item.name,
    role: item.edge ? 'edge' : 'core',
    hook: item.hook,
    id: available(binding?.id ?? item.id ?? ONES_16, ONES_16),
    idWide: available(binding?.idWide ?? item.idWide ?? ONES_32, ONES_32),
    state: method ? 'attached' : device ? 'detached' : 'gone',
    ...(method && { method }),
    ...(method && item.hook !== 'tc' && { xdpMode: device?.xdp?.generic ? 'generic' : 'native' }),
    ...(programsAhead.length > 0 && { programsAhead }),
  };
}

/** A port of a bridge or bond routes nothing itself, and whatever sits on an attached device passes its programs. */
function forwardingUnattached(
  netns: Netns,
  devices: readonly Device[],
  attached: readonly InterfaceStatus[],
): string[] {
  if (netns.sysctl('ipv6/conf/all/forwarding') !== '1') return [];
  const isCovered = (device: Device): boolean => {
    if (attached.some(({ name, state }) => name === device.name && state === 'attached')) return true;
    const under = devicesUnder(device, devices);
    return under.length > 0 && under.every(isCovered);
  };
  const isPort = ({ master }: Device): boolean =>
    devices.some(({ ifindex, kind }) => ifindex === master && kind !== 'vrf');
  return devices
    .filter(
      (device) =>
        device.up && !device.loopback && device.kind !== 'vrf' && !isPort(device) && !isCovered(device),
    )
    .filter(({ name }) => netns.sysctl(`ipv6/conf/${name}/disable_ipv6`) === '0')
    .map(({ name }) => name);
}

/** The status, and all that it was made from. */
export interface Survey {
  status: Status;
  devices: Device[];
  config: Config;
  warnings: DoctorFinding[];
}

export async function survey(store: Store, { readsState = true, warns = true } = {}): Promise<Survey> {
  const revision = readsState && store.revision();
  const devices = listDevices(store.netns);
  const stored = revision ? await store.document(revision) : undefined;
  const document = stored && followRenames(store, stored, devices);
  const config = document?.config ?? emptyConfig();
  const { id, idWide } = document ?? nodeIds(store.netns, config);
  const attachments = new Attachments(store);
  const interfaces = document
    ? config.interfaces.map((item) => interfaceStatus(item, document, devices, attachments))
    : [];
  // Another command may have moved the programs since the document was read.
  if (readsState && store.revision() !== revision) return survey(store, { warns });
  const status: Status = {
    name: config.node.name ?? store.netns.label(),
    id: available(id, ONES_24),
    idWide: available(idWide, ONES_56),
    eventRateLimit: config.node.eventRateLimit,
    interfaces,
    unattached: warns ? forwardingUnattached(store.netns, devices, interfaces) : [],
    namespaces: config.namespaces.length,
    schemas: config.schemas.length,
    routes: config.routes.length,
    dropReasons: document !== undefined && attachments.watchesDrops(),
    // Left to `withSuspensions`, since the agent asks every second and needs neither.
    suspensions: [],
    pathMtus: [],
    warnings: [],
  };
  if (!warns) return { status, devices, config, warnings: [] };
  const warnings = document ? warningsOfStatus(store.netns, status, document, devices) : [];
  const said = [...warnings, ...skipsKernel(config.interfaces)].map(sentence);
  return { status: { ...status, warnings: said }, devices, config, warnings };
}
