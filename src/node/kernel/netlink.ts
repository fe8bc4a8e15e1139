import { addon, unless } from './addon';
import type { Netns } from './netns';

export const NETLINK_ROUTE = 0;
const NETLINK_GENERIC = 16;

const REQUEST = 0x001;
export const ACKNOWLEDGE = 0x004;
export const DUMP = 0x300;

const HEADER_LENGTH = 16;
export const NESTED = 0x8000;
const TYPE_MASK = 0x3fff;
const DUMP_TRIES = 100;
const CONTROLLER = { family: 16, getFamily: 3, id: 1, name: 2 };
const GENERIC_VERSION = 1;

export type Attributes = Map<number, Buffer>;

function aligned(length: number): number {
  return (length + 3) & ~3;
}

export function attribute(type: number, value: Buffer | string): Buffer {
  const data = typeof value === 'string' ? Buffer.from(`${value}\0`) : value;
  const bytes = Buffer.alloc(aligned(4 + data.length));
  bytes.writeUInt16LE(4 + data.length, 0);
  bytes.writeUInt16LE(type, 2);
  data.copy(bytes, 4);
  return bytes;
}

export function listAttributes(bytes: Buffer | undefined, start = 0): [type: number, value: Buffer][] {
  const attributes: [number, Buffer][] = [];
  for (let offset = start; bytes && offset + 4 <= bytes.length; ) {
    const length = Math.max(4, bytes.readUInt16LE(offset));
    attributes.push([
      bytes.readUInt16LE(offset + 2) & TYPE_MASK,
      bytes.subarray(offset + 4, offset + length),
    ]);
    offset += aligned(length);
  }
  return attributes;
}

export function attributesOf(bytes: Buffer | undefined, start = 0): Attributes {
  return new Map(listAttributes(bytes, start));
}

export function textOf(value: Buffer | undefined): string | undefined {
  return value?.toString().replace(/\0.*$/s, '');
}

function messageOf(type: number, flags: number, parts: Buffer[]): Buffer {
  const message = Buffer.concat([Buffer.alloc(HEADER_LENGTH), ...parts]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(REQUEST | flags, 6);
  return message;
}

function exchange(netns: Netns, protocol: number, message: Buffer, limit?: number): Buffer[] {
  const send = (): Buffer[] => netns.run(() => addon().netlink(protocol, message, limit));
  // An interface that an interrupted dump left out would be taken for gone, and detached.
  for (let tries = 1; tries < DUMP_TRIES; tries++) {
    const replies = unless(['EAGAIN'], send);
    if (replies) return replies;
  }
  return send();
}

/** Sends one request, with DUMP or ACKNOWLEDGE among its flags, and returns the payloads of the replies. */
export function request(
  netns: Netns,
  protocol: number,
  type: number,
  flags: number,
  ...parts: Buffer[]
): Buffer[] {
  return exchange(netns, protocol, messageOf(type, flags, parts));
}

/** Sends requests that have one reply each in one system call. It fails if any of them does. */
export function requestAll(netns: Netns, protocol: number, type: number, requests: Buffer[][]): Buffer[] {
  const messages = requests.map((parts, index) =>
    messageOf(type, index === requests.length - 1 ? ACKNOWLEDGE : 0, parts),
  );
  return exchange(netns, protocol, Buffer.concat(messages));
}

/** Reads the start of tables that may be huge, and remembers which of them went on. */
export class BoundedReader {
  /** What was not read to its end, such as "routes". */
  readonly cutShort = new Set<string>();

  constructor(
    readonly netns: Netns,
    private readonly limit: number,
  ) {}

  /** Empty if the kernel has no such table, or this process may not read it. */
  dump(what: string, protocol: number, type: number, ...parts: Buffer[]): Buffer[] {
    const replies =
      unless(['EPERM', 'ENOENT', 'EINVAL', 'EPROTONOSUPPORT', 'EOPNOTSUPP', 'EAFNOSUPPORT'], () =>
        exchange(this.netns, protocol, messageOf(type, DUMP, parts), this.limit + 1),
      ) ?? [];
    return this.firstOf(what, replies, this.limit);
  }

  firstOf<T>(what: string, items: T[], limit: number): T[] {
    if (items.length > limit) this.cutShort.add(what);
    return items.slice(0, limit);
  }
}

function askGeneric(
  netns: Netns,
  family: number,
  command: number,
  flags: number,
  ...parts: Buffer[]
): Attributes[] {
  const header = Buffer.from([command, GENERIC_VERSION, 0, 0]);
  const replies = request(netns, NETLINK_GENERIC, family, flags, header, ...parts);
  return replies.map((reply) => attributesOf(reply, header.length));
}

/** What the controller says of a generic netlink family, or `undefined` if this kernel lacks it. */
export function genericFamily(netns: Netns, name: string): Attributes | undefined {
  return unless(['ENOENT'], () =>
    askGeneric(netns, CONTROLLER.family, CONTROLLER.getFamily, ACKNOWLEDGE, attribute(CONTROLLER.name, name)),
  )?.[0];
}

/** A request to a generic netlink family, or `undefined` if this kernel lacks the family. */
export function requestGeneric(
  netns: Netns,
  name: string,
  command: number,
  flags: number,
  ...parts: Buffer[]
): Attributes[] | undefined {
  const family = genericFamily(netns, name)?.get(CONTROLLER.id);
  return family && askGeneric(netns, family.readUInt16LE(), command, flags, ...parts);
}
