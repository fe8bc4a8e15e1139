import { mkdirSync } from 'node:fs';
import type { Config } from '../config/types';
import { unless } from '../kernel/addon';
import { type Device, isCard } from '../kernel/devices';
import type { Netns } from '../kernel/netns';
import { readOffloads, setOffload } from '../kernel/offloads';
import { list, remove } from './bpffs';
import type { Store } from './store';

/** One of a card's offloads, under the kernel's name, and why it must be off. */
export interface Offload {
  device: Device;
  name: string;
  why: string;
}

export const TUNNEL_SEGMENTATION = 'tx-ipxip6-segmentation';
export const VLAN_STRIPPING = ['rx-vlan-hw-parse', 'rx-vlan-stag-hw-parse'];

/** Whether tc may unwrap an aggregate that then leaves the node. It unwraps IPv4 under every hook. */
export function unwrapsAggregates(netns: Netns, { interfaces }: Config): boolean {
  return interfaces.some(
    ({ name, hook, edge }) =>
      !edge && (hook === 'tc' || netns.sysctl(`ipv4/conf/${name}/forwarding`) === '1'),
  );
}

/** The offloads that cards must not use under this configuration. */
export function harmfulOffloads(netns: Netns, config: Config, devices: readonly Device[]): Offload[] {
  // No BPF helper takes the tunnel's flags off an aggregate, which may then leave by any card, attached or not.
  // With the offload off, the kernel cuts it up itself.
  const sendsUnwrapped = unwrapsAggregates(netns, config);
  return devices.filter(isCard).flatMap((device) => {
    const forwards = config.interfaces.some(
      ({ name, hook }) => name === device.name && hook === 'xdp-forward',
    );
    return [
      ...(sendsUnwrapped
        ? [{ device, name: TUNNEL_SEGMENTATION, why: 'the card could drop what tc unwraps' }]
        : []),
      ...(forwards
        ? VLAN_STRIPPING.map((name) => ({ device, name, why: 'XDP must see VLAN tags to forward' }))
        : []),
    ];
  });
}

function recordOf({ device, name }: Offload): string {
  return `${device.ifindex}_${name}`;
}

/** The offloads that the node has turned off. The directory offloads/IFINDEX_NAME records each, before it goes off. */
export class Offloads {
  private readonly directory: string;

  constructor(private readonly store: Store) {
    this.directory = `${store.directory}/offloads`;
  }

  /** Those that are on, and that no earlier change has dealt with. */
  toTurnOff(harmful: readonly Offload[]): Offload[] {
    const recorded = list(this.directory);
    return this.thoseOn(harmful.filter((offload) => !recorded.includes(recordOf(offload))));
  }

  turnOff(harmful: readonly Offload[]): void {
    for (const offload of this.thoseOn(harmful)) {
      mkdirSync(`${this.directory}/${recordOf(offload)}`, { recursive: true });
      this.set(offload.device.ifindex, offload.name, false);
    }
  }

  restoreAllBut(harmful: readonly Offload[]): void {
    const kept = harmful.map(recordOf);
    for (const record of list(this.directory).filter((entry) => !kept.includes(entry))) {
      const [ifindex, name] = record.split('_');
      this.set(Number(ifindex), name, true);
      remove(`${this.directory}/${record}`);
    }
  }

  private thoseOn(offloads: readonly Offload[]): Offload[] {
    if (offloads.length === 0) return [];
    const active = readOffloads(this.store.netns);
    return offloads.filter(({ device, name }) => active.get(device.ifindex)?.includes(name));
  }

  /** The card may be gone, or may refuse. `doctor` tells of an offload that has stayed on. */
  private set(ifindex: number, name: string, on: boolean): void {
    unless(['ENODEV', 'EOPNOTSUPP', 'EINVAL'], () => setOffload(this.store.netns, ifindex, name, on));
  }
}
