import { readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { unless } from './addon';
import { attributesOf, DUMP, NETLINK_ROUTE, request, textOf } from './netlink';
import type { Netns } from './netns';

const GET_LINK = 18;
const LINK_MESSAGE_LENGTH = 16;
const LINK = {
  name: 3,
  mtu: 4,
  parent: 5,
  master: 10,
  info: 18,
  otherNetns: 37,
  xdp: 43,
  busDevice: 56,
  bus: 57,
};
const INFO = { kind: 1, data: 2 };
const BOND = { mode: 1, hashPolicy: 14 };
/** balance-xor, 802.3ad, balance-tlb and balance-alb. */
const HASHING_BOND_MODES = [2, 4, 5, 6];
const BOND_LAYER_3_4 = 1;
const XDP = { mode: 2, programId: 4 };
const XDP_GENERIC = 2;
const UP = 1;
const LOWER_UP = 0x10000;

const LOOPBACK = 772;
const ETHERNET_TYPES = [1, LOOPBACK];
/** PPP, raw IP, IPIP, ip6tnl, SIT, GRE, ip6gre, and "none" for TUN and WireGuard. */
const RAW_IP_TYPES = [512, 519, 768, 769, 776, 778, 823, 65534];

/** These share their parent's link. A tunnel has a parent too, but hides its packets from it. */
const STACKED_KINDS = ['vlan', 'macvlan', 'macvtap', 'ipvlan', 'ipvtap'];

const ETHERNET_OVERLAY_KINDS = ['vxlan', 'geneve', 'gretap', 'ip6gretap', 'erspan', 'ip6erspan'];

/** A network interface as the kernel describes it. */
export interface Device {
  ifindex: number;
  name: string;
  mtu: number;
  up: boolean;
  carrier: boolean;
  loopback: boolean;
  framing: 'ethernet' | 'raw-ip' | 'other';
  /** Such as `veth` or `vlan`; a physical device has none. */
  kind?: string;
  /** The driver of a physical device. */
  driver?: string;
  /** The bridge, bond or VRF that it belongs to. */
  master?: number;
  /** The device under a VLAN or macvlan, if that is in the same network namespace. */
  parent?: number;
  /** Whether it is a bond that picks a member by the ports, and finds none behind an extension header. */
  hashesPorts?: boolean;
  xdp?: { programId?: number; generic: boolean };
}

function hashesPorts(bond: ReadonlyMap<number, Buffer>): boolean {
  const mode = bond.get(BOND.mode)?.[0] ?? 0;
  return HASHING_BOND_MODES.includes(mode) && bond.get(BOND.hashPolicy)?.[0] === BOND_LAYER_3_4;
}

function readDevice(message: Buffer): Device {
  const attributes = attributesOf(message, LINK_MESSAGE_LENGTH);
  const type = message.readUInt16LE(2);
  const info = attributesOf(attributes.get(LINK.info));
  const kind = textOf(info.get(INFO.kind));
  const xdp = attributesOf(attributes.get(LINK.xdp));
  const xdpMode = xdp.get(XDP.mode)?.[0];
  const [bus, busDevice] = [LINK.bus, LINK.busDevice].map((key) => textOf(attributes.get(key)));
  const driver =
    bus && unless(['ENOENT', 'EACCES'], () => readlinkSync(`/sys/bus/${bus}/devices/${busDevice}/driver`));
  return {
    ifindex: message.readUInt32LE(4),
    name: textOf(attributes.get(LINK.name)) ?? '',
    mtu: attributes.get(LINK.mtu)?.readUInt32LE() ?? 0,
    up: (message.readUInt32LE(8) & UP) !== 0,
    carrier: (message.readUInt32LE(8) & LOWER_UP) !== 0,
    loopback: type === LOOPBACK,
    framing: ETHERNET_TYPES.includes(type) ? 'ethernet' : RAW_IP_TYPES.includes(type) ? 'raw-ip' : 'other',
    kind,
    driver: driver ? basename(driver) : undefined,
    master: attributes.get(LINK.master)?.readUInt32LE(),
    parent:
      STACKED_KINDS.includes(kind ?? '') && !attributes.has(LINK.otherNetns)
        ? attributes.get(LINK.parent)?.readUInt32LE()
        : undefined,
    hashesPorts: kind === 'bond' ? hashesPorts(attributesOf(info.get(INFO.data))) : undefined,
    xdp: xdpMode
      ? { programId: xdp.get(XDP.programId)?.readUInt32LE(), generic: xdpMode === XDP_GENERIC }
      : undefined,
  };
}

export function listDevices(netns: Netns): Device[] {
  return request(netns, NETLINK_ROUTE, GET_LINK, DUMP, Buffer.alloc(LINK_MESSAGE_LENGTH)).map(readDevice);
}

/** Whether a driver of its own runs the device: a network card, or one that a hypervisor plays. */
export function isCard({ kind, loopback, framing }: Device): boolean {
  return !kind && !loopback && framing === 'ethernet';
}

/** Whether what the device sends may leave inside other packets of this node, as with VXLAN or a VPN. */
export function isOverlay(device: Device, devices: readonly Device[]): boolean {
  return (
    device.framing === 'raw-ip' ||
    ETHERNET_OVERLAY_KINDS.includes(device.kind ?? '') ||
    devicesUnder(device, devices).some((lower) => isOverlay(lower, devices))
  );
}

/** The devices that every frame of `device` passes next: its parent, or its ports. */
export function devicesUnder(device: Device, devices: readonly Device[]): Device[] {
  if (device.kind === 'vrf') return [];
  return devices.filter(({ ifindex, master }) => ifindex === device.parent || master === device.ifindex);
}
