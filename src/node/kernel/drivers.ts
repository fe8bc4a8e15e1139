/** What the kernel does not tell of a device's driver, from the source of Linux 6.12. */
import { type Device, isCard } from './devices';

/** These let any CPU redirect. Others, as i40e and mlx5 do, may drop what comes from a CPU without a queue. */
const SHARING_QUEUES = [
  'atlantic',
  'bnxt_en',
  'ena',
  'gve',
  'hv_netvsc',
  'ice',
  'igb',
  'igc',
  'ixgbe',
  'mana',
  'qede',
  'virtio_net',
  'vmxnet3',
];

export function needsQueuePerCpu(device: Device): boolean {
  return isCard(device) && !SHARING_QUEUES.includes(device.driver ?? '');
}

/** Its frames may come from a sender on the same machine, as that sender left them. */
export function isVirtual({ kind, loopback, driver }: Device): boolean {
  return kind !== undefined || loopback || (driver?.startsWith('virtio') ?? false);
}
