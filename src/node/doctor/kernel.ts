import { release } from 'node:os';
import { type DoctorFinding, fine, problem, problemOf, warning } from '../finding';
import {
  ATTACH_TYPES,
  addon,
  asIoamError,
  closeAll,
  type Descriptor,
  type Descriptors,
  hasErrno,
} from '../kernel/addon';
import { hasDirectReads, isAllowed } from '../kernel/features';
import type { Netns } from '../kernel/netns';
import { missingCapabilities, TO_CHANGE } from '../kernel/privilege';
import { type DatapathFeature, FEATURES } from '../state/layout';
import { createMaps, loadPrograms, type ObjectName, probeFeatures } from '../state/objects';

const NO_DEVICE = 0;
const NEWER_RELEASE = 'use a newer ioamctl, which may know this kernel';

/** For each feature, what the kernel would have to show, and what follows if it does not. */
const WITHOUT: Record<
  Exclude<DatapathFeature, 'softirq-lock' | 'buffer-addresses'>,
  [hidden: string, so: string, fix?: string]
> = {
  'ipv4-addresses': [
    'its own IPv4 addresses',
    'IPv4 for the node itself is reported late, and some drops of unmarked IPv4 are not',
  ],
  'queue-depth': ['its queues', 'events have no queue depth'],
  'xdp-forwarding': ['which packets XDP may forward', 'xdp-forward leaves them all to the kernel'],
  'neighbour-state': [
    'which neighbours are stale',
    'xdp-forward leaves a few packets a second to the kernel',
  ],
  'receive-batches': [
    'where a receive batch ends',
    'xdp-forward checks its links for every packet, which is slower',
    'use Linux 6.11 or later, and the newest ioamctl',
  ],
  'host-tunnels': ['the next hops of its routes', 'a node that does not forward marks nothing in a tunnel'],
  aggregates: [
    "what a packet's buffer holds",
    'UDP aggregates, TCP aggregates without room, and some packets of a node with overlays go unmarked',
  ],
  'hash-policy': ['its multipath hash policy', "the cards' hashes are discarded under every policy"],
  'route-serials': ['when its routes change', 'nothing is remembered of a destination, which is slower'],
  'multipath-routes': [
    'which routes are multipath',
    'all count as such, and xdp-forward keeps no next hops and leaves more to the kernel',
  ],
  'netfilter-hooks': [
    'whether it translates addresses',
    'events of packets to the node itself come a little later',
  ],
  'route-mtus': ["the MTU of a leaving packet's route", "marks must fit only the interface's"],
};

function checkFeatures(features: number): DoctorFinding[] {
  const findings = (Object.keys(WITHOUT) as (keyof typeof WITHOUT)[])
    .filter((name) => !(features & FEATURES[name]))
    .map((name) => {
      const [hidden, so, fix = NEWER_RELEASE] = WITHOUT[name];
      return warning('kernel', `ioamctl cannot read from it ${hidden}, so ${so}`, fix);
    });
  if (!(features & FEATURES['softirq-lock']))
    findings.push(fine('kernel', 'it is a real-time kernel, so the programs allow for being interrupted'));
  return findings;
}

/** A kernel that knows tcx gets as far as looking for the device. */
function hasTcx(program: Descriptor): boolean {
  try {
    addon().createLink(program, NO_DEVICE, ATTACH_TYPES.ingress, 0).close();
    return true;
  } catch (error) {
    return hasErrno(error, 'ENODEV');
  }
}

function causeOf(load: PromiseSettledResult<unknown>): string {
  return load.status === 'rejected' ? `: ${problemOf('kernel', load.reason).message}` : '';
}

async function tryPrograms(maps: Descriptors): Promise<DoctorFinding[]> {
  const features = await probeFeatures();
  const objects: ObjectName[] = ['tc', 'xdp', 'drop'];
  const loads = await Promise.allSettled(objects.map((object) => loadPrograms(object, maps, features)));
  const [tc, xdp, drop] = loads;
  try {
    if (tc.status === 'rejected') throw tc.reason;
    const method = hasTcx(tc.value.ioam_ingress) && isAllowed('tcx') ? 'tcx links' : 'clsact filters';
    return [
      fine('kernel', `Linux ${release()} takes the tc programs, as ${method}`),
      hasDirectReads()
        ? fine('kernel', 'programs read the kernel directly')
        : warning(
            'kernel',
            'programs read the kernel through helpers, which is slower',
            'use Linux 6.2 or later',
          ),
      xdp.status === 'fulfilled'
        ? fine('kernel', 'it takes the XDP program')
        : warning('kernel', `it refuses the XDP program${causeOf(xdp)}`, 'use --hook tc'),
      drop.status === 'fulfilled' && isAllowed('drop-reasons')
        ? fine('kernel', 'it can say why it drops packets')
        : warning(
            'kernel',
            `it cannot say why it drops packets${causeOf(drop)}`,
            'use a kernel with CONFIG_BPF_EVENTS, and the newest ioamctl',
          ),
      ...checkFeatures(features),
    ];
  } finally {
    for (const load of loads) if (load.status === 'fulfilled') closeAll(load.value);
  }
}

/** Loads the real programs, with maps of their own, and attaches none. */
export async function checkKernel(netns: Netns): Promise<DoctorFinding[]> {
  if (netns.sysctl('ipv6/conf/all/forwarding') === undefined)
    return [problem('kernel', 'IPv6 is switched off', 'boot without ipv6.disable=1')];
  if (missingCapabilities(TO_CHANGE).length)
    return [warning('kernel', `Linux ${release()} was not probed`, 'run as root (sudo)')];
  let maps: Descriptors = {};
  try {
    maps = await createMaps({});
    return await tryPrograms(maps);
  } catch (error) {
    return [problemOf('kernel', asIoamError(error, 'load the programs'))];
  } finally {
    closeAll(maps);
  }
}
