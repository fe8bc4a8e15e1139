import { IoamError } from '../../protocol/error';
import { type Attributes, DUMP, requestGeneric } from './netlink';
import type { Netns } from './netns';

const COMMAND = { dumpNamespaces: 3, dumpSchemas: 6 };
const ATTRIBUTE = { namespaceId: 1, data: 2, wide: 3, schemaId: 4, schemaData: 5 };

/** What `ip ioam namespace show` and `ip ioam schema show` print. */
export interface KernelIoam {
  namespaces: { id?: number; data?: number; wide?: bigint; schema?: number }[];
  /** The kernel pads the data with zeros to whole words. */
  schemas: { id?: number; bytes: Buffer }[];
}

function dump(netns: Netns, command: number): Attributes[] {
  const replies = requestGeneric(netns, 'IOAM6', command, DUMP);
  if (replies) return replies;
  throw new IoamError('UNSUPPORTED', 'this kernel has no IOAM of its own to import; use "ioamctl apply"');
}

export function readKernelIoam(netns: Netns): KernelIoam {
  return {
    namespaces: dump(netns, COMMAND.dumpNamespaces).map((reply) => ({
      id: reply.get(ATTRIBUTE.namespaceId)?.readUInt16LE(),
      data: reply.get(ATTRIBUTE.data)?.readUInt32LE(),
      wide: reply.get(ATTRIBUTE.wide)?.readBigUInt64LE(),
      schema: reply.get(ATTRIBUTE.schemaId)?.readUInt32LE(),
    })),
    schemas: dump(netns, COMMAND.dumpSchemas).map((reply) => ({
      id: reply.get(ATTRIBUTE.schemaId)?.readUInt32LE(),
      bytes: reply.get(ATTRIBUTE.schemaData) ?? Buffer.alloc(0),
    })),
  };
}
