import { IoamError } from '../protocol/error';
import { ONES_16, ONES_24, ONES_32, ONES_56 } from '../protocol/event';
import { withoutUndefined } from '../protocol/fields';
import { parseConfig } from './config/config';
import type { Config } from './config/types';
import type { Device } from './kernel/devices';
import { readKernelIoam } from './kernel/ioam6';
import type { Netns } from './kernel/netns';

/** `present` with the settings of the kernel's own IOAM laid over it. What the kernel does not have stays. */
export function withMainline(present: Config, netns: Netns, devices: readonly Device[]): Config {
  const kernel = readKernelIoam(netns);
  const idAt = (path: string, unset: number | bigint): string | undefined => {
    const id = netns.sysctl(`ipv6/${path}`);
    return id === String(unset) ? undefined : id;
  };

  const interfaces = devices
    .filter(({ name, loopback }) => !loopback && netns.sysctl(`ipv6/conf/${name}/ioam6_enabled`) === '1')
    .map(({ name }) => ({
      name,
      id: idAt(`conf/${name}/ioam6_id`, ONES_16),
      idWide: idAt(`conf/${name}/ioam6_id_wide`, ONES_32),
    }));
  // Without the kernel's padding, text is still text. Events pad it again.
  const schemas = kernel.schemas.map(({ id, bytes }) => ({
    id,
    data: undefined,
    hex: bytes.toString('hex').replace(/(?:00){1,3}$/, ''),
  }));
  const node = { id: idAt('ioam6_id', ONES_24), idWide: idAt('ioam6_id_wide', ONES_56) };

  const config = {
    ...present,
    node: { ...present.node, ...withoutUndefined(node) },
    interfaces: merged(present.interfaces, interfaces.map(withoutUndefined), 'name'),
    namespaces: merged(present.namespaces, kernel.namespaces.map(withoutUndefined), 'id'),
    schemas: merged(present.schemas, schemas, 'id'),
  };
  try {
    // The kernel gives no routes, so these many need no second check.
    return { ...parseConfig({ ...config, routes: [] }), routes: present.routes };
  } catch (cause) {
    const { code, message } = cause as IoamError;
    throw new IoamError(
      code,
      `cannot import the kernel's IOAM (${message}); change it with "ip ioam" first`,
      { cause },
    );
  }
}

function merged<Key extends string>(
  ours: readonly { [key in Key]: unknown }[],
  theirs: readonly { [key in Key]?: unknown }[],
  key: Key,
): object[] {
  const items = new Map<unknown, object>();
  for (const item of [...ours, ...theirs]) items.set(item[key], { ...items.get(item[key]), ...item });
  return [...items.values()];
}
