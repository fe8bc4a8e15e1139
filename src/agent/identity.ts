import { type Identity, MAX_NAMED_INTERFACES } from '../ipfix/identity';
import type { Survey } from '../node/status';

/**
 * Interfaces that are not attached are named too, since a packet can enter or be dropped on any. One that was
 * attached `before`, and has been deleted, is down.
 */
export function identityOf({ status, devices, config }: Survey, before?: Identity): Identity {
  const attached = new Map(status.interfaces.map((item) => [item.name, item]));
  const gone = (before?.interfaces ?? []).filter(({ name }) => attached.get(name)?.state === 'gone');
  const present = devices
    .filter(({ loopback }) => !loopback)
    .toSorted((a, b) => Number(attached.has(b.name)) - Number(attached.has(a.name)))
    .map(({ ifindex, name, up, carrier }) => ({
      index: ifindex,
      id: attached.get(name)?.id ?? null,
      name,
      up: up && carrier,
      edge: attached.get(name)?.role === 'edge',
      attached: attached.get(name)?.state === 'attached',
    }));
  return {
    name: status.name,
    // Every node knows namespace 0.
    namespaces: [...new Set([0, ...config.namespaces.map(({ id }) => id)])],
    isBlindToDrops: !status.dropReasons,
    interfaces: [...gone.map((item) => ({ ...item, up: false })), ...present].slice(0, MAX_NAMED_INTERFACES),
  };
}
