import { type DoctorFinding, type DoctorReport, fine, problemOf, warning } from '../finding';
import { attempt } from '../hazards/hazards';
import { Surroundings } from '../hazards/surroundings';
import { addon, asIoamError } from '../kernel/addon';
import { Netns } from '../kernel/netns';
import { readOffloads, readXdpSupport } from '../kernel/offloads';
import { unwrapsAggregates } from '../state/offloads';
import { Store } from '../state/store';
import { readStats } from '../stats';
import { type Survey, survey } from '../status';
import { NO_ID } from '../warnings';
import { checkInterfaceIds, checkNodeId } from './ids';
import { checkHeadroom, checkOffloads, checkVrfs, checkXdp, type Port } from './interfaces';
import { checkIpv4Paths, checkReversePath } from './ipv4-end';
import { checkKernel } from './kernel';
import { checkClock, checkHazards, checkPrivileges } from './system';

const ORDER: DoctorFinding['check'][] = [
  'privileges',
  'kernel',
  'state',
  'boundary',
  'order',
  'ids',
  'xdp',
  'mtu',
  'offloads',
  'firewall',
  'routing',
  'filters',
  'ecmp',
  'clock',
];

function portsOf(netns: Netns, { devices, config }: Survey): Port[] {
  const [xdp, offloads] = [readXdpSupport(netns), readOffloads(netns)];
  return devices
    .map((device) => ({
      ...device,
      attached: config.interfaces.find(({ name }) => name === device.name),
      xdpSupport: xdp.get(device.ifindex),
      offloads: offloads.get(device.ifindex) ?? [],
    }))
    .filter(({ attached, up, loopback, framing }) => attached ?? (up && !loopback && framing !== 'other'));
}

/** What `status` warns of too, and what it leaves unsaid of a node that is new or in order. */
async function checkState(netns: Netns, { status, warnings }: Survey): Promise<DoctorFinding[]> {
  const { id, interfaces, unattached } = status;
  const findings: DoctorFinding[] = [...warnings, ...checkInterfaceIds(interfaces)];
  if (id !== null) findings.push(await checkNodeId(netns, id));
  if (interfaces.length === 0) {
    const forwarding = unattached.length ? `, though ${unattached.join(', ')} forward` : '';
    findings.push(
      warning(
        'boundary',
        `no interface is attached${forwarding}`,
        'run "ioamctl attach IFACE" for each, with --edge where the domain ends',
      ),
    );
    if (id === null) findings.push(NO_ID);
  } else if (!warnings.some(({ check }) => check === 'boundary')) {
    findings.push(fine('boundary', 'every interface that forwards is attached'));
  }
  return findings;
}

async function readState(
  store: Store,
): Promise<{ seen: Survey; endsTunnels: boolean; findings: DoctorFinding[] }> {
  try {
    const seen = await survey(store);
    const endsTunnels = (await readStats(store)).packets.unwrapped > 0;
    return { seen, endsTunnels, findings: await checkState(store.netns, seen) };
  } catch (error) {
    const findings = [problemOf('state', asIoamError(error, "read the node's state"))];
    return { seen: await survey(store, { readsState: false }), endsTunnels: false, findings };
  }
}

export async function diagnose(store: Store): Promise<DoctorReport> {
  const { netns } = store;
  const { seen, endsTunnels, findings: ofState } = await readState(store);
  const { config, devices } = seen;
  const ports = portsOf(netns, seen);
  const surroundings = new Surroundings(store, devices);
  const findings = [
    ...checkPrivileges(),
    ...(await checkKernel(netns)),
    ...ofState,
    ...checkVrfs(ports, devices),
    ...ports.map(checkXdp),
    ...checkHeadroom(ports, config),
    ...checkOffloads(ports, config, endsTunnels && unwrapsAggregates(netns, config)),
    ...attempt('routing', () => checkReversePath(config, surroundings)),
    ...attempt('ecmp', () => checkIpv4Paths(config, surroundings)),
    ...checkHazards(config, surroundings),
    ...checkClock(
      addon().clock(),
      config.namespaces.some(({ timestamp }) => timestamp === 'ptp'),
    ),
  ].sort((a, b) => ORDER.indexOf(a.check) - ORDER.indexOf(b.check));
  return { ok: findings.every(({ level }) => level !== 'problem'), findings };
}

/** Needs none of the privileges that opening a node does, since their lack is a finding. */
export async function diagnoseNetns(name: string | undefined): Promise<DoctorReport> {
  let netns: Netns | undefined;
  try {
    netns = Netns.open(name);
    return await diagnose(new Store(netns));
  } catch (error) {
    throw asIoamError(error, 'examine the node');
  } finally {
    netns?.close();
  }
}
