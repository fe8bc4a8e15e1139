import { IoamError } from '../../protocol/error';
import { unless } from './addon';
import {
  ACKNOWLEDGE,
  type Attributes,
  attribute,
  attributesOf,
  DUMP,
  NETLINK_GENERIC,
  request,
} from './netlink';
import type { Netns } from './netns';

const CONTROLLER = { family: 16, getFamily: 3, id: 1, name: 2 };
const COMMAND = { dumpNamespaces: 3, dumpSchemas: 6 };
const ATTRIBUTE = { namespaceId: 1, data: 2, wide: 3, schemaId: 4, schemaData: 5 };
const VERSION = 1;

/** What `ip ioam namespace show` and `ip ioam schema show` print. */
export interface KernelIoam {
  namespaces: { id?: number; data?: number; wide?: bigint; schema?: number }[];
  /** The kernel pads the data with zeros to whole words. */
  schemas: { id?: number; bytes: Buffer }[];
}

function ask(netns: Netns, family: number, command: number, flags: number, ...parts: Buffer[]): Attributes[] {
  const header = Buffer.from([command, VERSION, 0, 0]);
  const replies = request(netns, NETLINK_GENERIC, family, flags, header, ...parts);
  return replies.map((reply) => attributesOf(reply, header.length));
}

export function readKernelIoam(netns: Netns): KernelIoam {
  const family = unless(['ENOENT'], () =>
    ask(netns, CONTROLLER.family, CONTROLLER.getFamily, ACKNOWLEDGE, attribute(CONTROLLER.name, 'IOAM6')),
  )?.[0]
    ?.get(CONTROLLER.id)
    ?.readUInt16LE();
  if (family === undefined)
    throw new IoamError('UNSUPPORTED', 'this kernel has no IOAM of its own to import; use "ioamctl apply"');
  return {
    namespaces: ask(netns, family, COMMAND.dumpNamespaces, DUMP).map((reply) => ({
      id: reply.get(ATTRIBUTE.namespaceId)?.readUInt16LE(),
      data: reply.get(ATTRIBUTE.data)?.readUInt32LE(),
      wide: reply.get(ATTRIBUTE.wide)?.readBigUInt64LE(),
      schema: reply.get(ATTRIBUTE.schemaId)?.readUInt32LE(),
    })),
    schemas: ask(netns, family, COMMAND.dumpSchemas, DUMP).map((reply) => ({
      id: reply.get(ATTRIBUTE.schemaId)?.readUInt32LE(),
      bytes: reply.get(ATTRIBUTE.schemaData) ?? Buffer.alloc(0),
    })),
  };
}
