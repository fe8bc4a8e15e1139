import { mkdirSync } from 'node:fs';
import type { Config } from '../config/types';
import { unless } from '../kernel/addon';
import { allUnder, type Device, isCard } from '../kernel/devices';
import { readOffloads, setOffload } from '../kernel/offloads';
import { list, remove } from './bpffs';
import type { Store } from './store';

/** One of a card's offloads, under the kernel's name, and what it would do to traffic. */
export interface Offload {
  device: Device;
  name: string;
  harm: string;
}

export const TUNNEL_SEGMENTATION = 'tx-ipxip6-segmentation';
export const VLAN_STRIPPING = ['rx-vlan-hw-parse', 'rx-vlan-stag-hw-parse'];

/** The offloads that cards must not use under this configuration. */
export function harmfulOffloads({ interfaces }: Config, devices: readonly Device[]): Offload[] {
  const named = (items: Config['interfaces']): Device[] =>
    devices.filter((device) => items.some(({ name }) => name === device.name));
  // No BPF helper takes the tunnel's flags off an aggregate. With the offload off, the kernel cuts it up itself.
  const unwrapsAggregates = interfaces.some(({ hook, edge }) => hook === 'tc' && !edge);
  const exits = named(unwrapsAggregates ? interfaces : []).flatMap((top) => [top, ...allUnder(top, devices)]);
  const forwarding = named(interfaces.filter(({ hook }) => hook === 'xdp-forward'));
  return [
    ...[...new Set(exits)].map((device) => ({
      device,
      name: TUNNEL_SEGMENTATION,
      harm: 'the card could drop what tc unwraps',
    })),
    ...forwarding.flatMap((device) =>
      VLAN_STRIPPING.map((name) => ({ device, name, harm: 'XDP could not see VLAN tags' })),
    ),
  ].filter(({ device }) => isCard(device));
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
