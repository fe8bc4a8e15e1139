import type { Config, InterfaceConfig } from '../config/types';
import { type DoctorFinding, fine, warning } from '../finding';
import type { Device } from '../kernel/devices';
import { isVirtual } from '../kernel/drivers';
import type { XdpSupport } from '../kernel/offloads';
import { TUNNEL_SEGMENTATION, VLAN_STRIPPING } from '../state/offloads';

const INLINE_BYTES = 24;
const TUNNEL_BYTES = 64;
const USUAL_MTU = 1500;
/** About what fits a page, the most that a driver without multi-buffer frames can take. */
const SINGLE_BUFFER_MTU = 3000;

/** An interface, attached or not, with what its driver says of it. */
export interface Port extends Device {
  attached?: InterfaceConfig;
  xdpSupport?: XdpSupport;
  offloads: readonly string[];
}

function describeXdp({ framing, xdpSupport, mtu }: Port): string {
  if (framing !== 'ethernet') return 'has no Ethernet header, so only --hook tc works';
  if (!xdpSupport) return 'has XDP support that this kernel does not tell; --hook tc works in any case';
  if (!xdpSupport.native) return 'has no native XDP, so --hook tc is fastest';
  if (!xdpSupport.multiBuffer && mtu > SINGLE_BUFFER_MTU)
    return `has native XDP, but perhaps not at an MTU of ${mtu}`;
  return `has native XDP${xdpSupport.takesRedirects ? ', and takes redirects' : ''}`;
}

export function checkXdp(port: Port): DoctorFinding {
  const { name, attached, xdp, xdpSupport, kind, driver } = port;
  const hook = attached?.hook ?? 'tc';
  if (hook !== 'tc' && xdp?.generic)
    return warning(
      'xdp',
      `${name} runs generic XDP, which is slower than tc`,
      `attach ${name} with --hook tc`,
    );
  if (hook === 'xdp-forward' && xdpSupport?.takesRedirects === false) {
    return warning(
      'xdp',
      `${name} takes no redirects, so packets for it go by way of the kernel`,
      kind === 'veth' ? 'run "ethtool -K PEER gro on" at its other end' : `attach ${name} with --hook xdp`,
    );
  }
  if (hook === 'tc' && xdp) return fine('xdp', `${name} has another XDP program, so only --hook tc works`);
  const reset = driver === 'i40e' ? '; turning XDP on or off resets it' : '';
  return fine('xdp', `${name} ${describeXdp(port)}${reset}`);
}

/** Users' packets are taken to be as large as the widest edge lets in. */
export function checkHeadroom(ports: readonly Port[], { routes }: Config): DoctorFinding[] {
  const edges = ports.filter(({ attached }) => attached?.edge).map(({ mtu }) => mtu);
  const userMtu = edges.length ? Math.max(...edges) : USUAL_MTU;
  const needed = routes.some(({ mode }) => mode !== 'inline') ? TUNNEL_BYTES : INLINE_BYTES;
  const anyAttached = ports.some(({ attached }) => attached);
  return ports
    .filter(({ attached }) => (attached ? !attached.edge : !anyAttached))
    .map(({ name, mtu }) => {
      const fits = `${name} has an MTU of ${mtu}: room to mark packets of ${mtu - INLINE_BYTES} bytes inline, or ${mtu - TUNNEL_BYTES} in a tunnel`;
      if (mtu >= userMtu + needed) return fine('mtu', fits);
      return warning(
        'mtu',
        `${fits}, but not of ${userMtu}`,
        `run "ip link set ${name} mtu ${userMtu + TUNNEL_BYTES}", and the same at its other end`,
      );
    });
}

/** Virtual devices hand their offloads on to software, which copes with any header. */
export function checkOffloads(
  ports: readonly Port[],
  { routes }: Config,
  unwrapsAggregates: boolean,
): DoctorFinding[] {
  const turnOff = (name: string, feature: string, why: string): DoctorFinding =>
    warning('offloads', `${name} ${why}`, `run "ethtool -K ${name} ${feature} off"`);
  return ports
    .filter((port) => !isVirtual(port))
    .flatMap(({ name, attached, offloads }) => [
      ...(routes.length &&
      attached?.edge === false &&
      offloads.includes('tx-checksum-ipv6') &&
      !offloads.includes('tx-checksum-ip-generic')
        ? [turnOff(name, 'tx-checksum-ipv6', 'may not find the checksum behind an extension header')]
        : []),
      ...(unwrapsAggregates && offloads.includes(TUNNEL_SEGMENTATION)
        ? [
            turnOff(
              name,
              TUNNEL_SEGMENTATION,
              'may take an aggregate that tc has unwrapped for a tunnel still',
            ),
          ]
        : []),
      ...VLAN_STRIPPING.filter(
        (offload) => attached?.hook === 'xdp-forward' && offloads.includes(offload),
      ).map((offload) =>
        warning(
          'offloads',
          `${name} hides VLAN tags, so XDP may leave all its frames to the kernel`,
          `run "ethtool -K ${name} ${offload} off", or if that is fixed, attach it with --hook xdp`,
        ),
      ),
    ]);
}

export function checkVrfs(ports: readonly Port[], devices: readonly Device[]): DoctorFinding[] {
  return ports
    .filter(
      ({ attached, master }) =>
        attached?.edge === false && devices.some(({ ifindex, kind }) => ifindex === master && kind === 'vrf'),
    )
    .map(({ name }) =>
      warning(
        'state',
        `${name} is in a VRF, whose addresses neither end a tunnel nor report a delivery`,
        'mark inline, or give tundst an address outside the VRF',
      ),
    );
}
