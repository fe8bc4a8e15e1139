import { type Identity, MAX_NAMED_INTERFACES } from '../ipfix/identity';
import type { Survey } from '../node/status';

/** Interfaces that are not attached are named too, since a packet can enter or be dropped on any. */
export function identityOf({ status, devices }: Survey): Identity {
  const attached = new Map(status.interfaces.map((item) => [item.name, item]));
  return {
    name: status.name,
    interfaces: devices
      .filter(({ loopback }) => !loopback)
      .toSorted((a, b) => Number(attached.has(b.name)) - Number(attached.has(a.name)))
      .slice(0, MAX_NAMED_INTERFACES)
      .map(({ ifindex, name, up, carrier }) => ({
        index: ifindex,
        id: attached.get(name)?.id ?? null,
        name,
        up: up && carrier,
        edge: attached.get(name)?.role === 'edge',
      })),
  };
}
