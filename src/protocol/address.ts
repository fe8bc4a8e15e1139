import { isIPv4, isIPv6 } from 'node:net';
import { invalid, quote } from './error';

/** Every address has 128 bits here. One of IPv4 stands behind this prefix, ::ffff:0:0/96 (RFC 4291, 2.5.5.2). */
const IPV4_START = 0xffffn << 32n;
const IPV4_PREFIX_LENGTH = 96;

/** The bits of `address` past `length` are zero. Both count in 128 bits, for IPv4 too. */
export interface Prefix {
  address: bigint;
  length: number;
  /** It was given as IPv4. As a route, ::ffff:0:0/96 is for IPv6 packets. */
  ipv4?: boolean;
}

export function isIpv4Address(address: bigint): boolean {
  return address >> 32n === 0xffffn;
}

/** Whether the 16 bytes at `offset` stand for an IPv4 address, which is then their last four. */
export function isIpv4At(view: DataView, offset: number): boolean {
  return view.getUint32(offset + 8) === 0xffff && (view.getInt32(offset) | view.getInt32(offset + 4)) === 0;
}

const [COLON, NINE] = [':', '9'].map((character) => character.charCodeAt(0));
/** Where an address passes between its number and its bytes. */
const scratch = new Uint8Array(16);
const scratchView = new DataView(scratch.buffer);

/** Of text that `isIPv4` accepts. */
function ipv4Bits(text: string): number {
  return text.split('.').reduce((bits, byte) => bits * 256 + Number(byte), 0);
}

/** Of text that `isIPv6` accepts, without a zone. It makes no arrays, since each change reads every route's. */
function ipv6Bits(text: string): bigint {
  const hexEnd = text.includes('.') ? text.lastIndexOf(':') + 1 : text.length;
  let filled = 0;
  let gap = 0;
  for (let at = 0; at < hexEnd; at++) {
    if (text.charCodeAt(at) === COLON) {
      gap = filled;
      continue;
    }
    let group = 0;
    for (; at < hexEnd && text.charCodeAt(at) !== COLON; at++) {
      const code = text.charCodeAt(at);
      group = 16 * group + (code & 15) + (code > NINE ? 9 : 0);
    }
    scratchView.setUint16(filled, group);
    filled += 2;
  }
  if (hexEnd < text.length) {
    scratchView.setUint32(filled, ipv4Bits(text.slice(hexEnd)));
    filled += 4;
  }
  scratch.copyWithin(gap + 16 - filled, gap, filled).fill(0, gap, gap + 16 - filled);
  return (scratchView.getBigUint64(0) << 64n) | scratchView.getBigUint64(8);
}

function mappedIpv4(text: string): bigint {
  return IPV4_START | BigInt(ipv4Bits(text));
}

export function parseAddress(value: unknown, what = 'address'): bigint {
  if (typeof value === 'string' && isIPv4(value)) return mappedIpv4(value);
  if (typeof value === 'string' && isIPv6(value)) return parseIpv6Address(value, what);
  throw invalid(`${what} must be an IP address such as 2001:db8::1 or 192.0.2.1, not ${quote(value)}`);
}

export function parseIpv6Address(value: unknown, what = 'address'): bigint {
  if (typeof value !== 'string' || !isIPv6(value) || value.includes('%')) {
    throw invalid(`${what} must be an IPv6 address such as 2001:db8::1, not ${quote(value)}`);
  }
  return ipv6Bits(value);
}

/** The bytes last until the next address is read or written. */
function scratchBytes(address: bigint): Uint8Array {
  scratchView.setBigUint64(0, address >> 64n);
  scratchView.setBigUint64(8, address);
  return scratch;
}

export function addressBytes(address: bigint): Buffer {
  return Buffer.from(scratchBytes(address));
}

/** The text of the 16 bytes at `offset`: dotted if they stand for IPv4, and otherwise that of RFC 5952. */
export function formatAddress(bytes: Uint8Array, offset = 0): string {
  const isIpv4 =
    bytes[offset + 10] === 0xff && isIpv4At(new DataView(bytes.buffer, bytes.byteOffset), offset);
  return isIpv4 ? formatIpv4(bytes, offset + 12) : formatIpv6(bytes, offset);
}

/** The text of the 4 bytes at `offset`. */
export function formatIpv4(bytes: Uint8Array, offset = 0): string {
  return `${bytes[offset]}.${bytes[offset + 1]}.${bytes[offset + 2]}.${bytes[offset + 3]}`;
}

export function formatIpv6(bytes: Uint8Array, offset = 0): string {
  const groups: string[] = [];
  let longestEnd = 0;
  let longest = 1;
  let zeros = 0;
  for (let index = 0; index < 8; index++) {
    const group = (bytes[offset + 2 * index] << 8) | bytes[offset + 2 * index + 1];
    groups.push(group.toString(16));
    zeros = group === 0 ? zeros + 1 : 0;
    if (zeros > longest) {
      longest = zeros;
      longestEnd = index + 1;
    }
  }
  if (longestEnd === 0) return groups.join(':');
  return `${groups.slice(0, longestEnd - longest).join(':')}::${groups.slice(longestEnd).join(':')}`;
}

/** Like `formatAddress`, where :: stands for none. */
export function formatAddressIfSet(bytes: Uint8Array, offset = 0): string | null {
  const text = formatAddress(bytes, offset);
  return text === '::' ? null : text;
}

export function addressText(address: bigint): string {
  return formatAddress(scratchBytes(address));
}

const HOST_MASKS = Array.from({ length: 129 }, (_, length) => (1n << BigInt(128 - length)) - 1n);

/** The bits that a prefix of this length leaves free. */
export function hostMask(length: number): bigint {
  return HOST_MASKS[length];
}

/** The first addresses of a prefix are often the router's own, so this is one further in. */
export function addressInside({ address, length }: Prefix): string {
  return addressText(address | (hostMask(length) / 3n));
}

/** The prefix of `length` bits in the 4 or 16 bytes of an address. Without bytes, all of that family. */
export function prefixOfBytes(bytes: Buffer | undefined, length: number, ipv4: boolean): Prefix {
  const address = bytes ? BigInt(`0x${bytes.toString('hex')}`) : 0n;
  return ipv4
    ? { address: IPV4_START | address, length: IPV4_PREFIX_LENGTH + length, ipv4 }
    : { address, length };
}

/** Reads `ADDR/LEN`, a bare address, or `default` for all of IPv6. */
export function parsePrefix(value: unknown, what = 'prefix'): Prefix {
  const [, text = '', bits] =
    (typeof value === 'string' && /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(value === 'default' ? '::/0' : value)) ||
    [];
  const ipv4 = isIPv4(text);
  const length = bits === undefined ? 128 : Number(bits) + (ipv4 ? IPV4_PREFIX_LENGTH : 0);
  if (!(ipv4 || isIPv6(text)) || length > 128)
    throw invalid(`${what} must be an IP prefix such as 2001:db8::/64 or 192.0.2.0/24, not ${quote(value)}`);
  const address = (ipv4 ? mappedIpv4(text) : ipv6Bits(text)) & ~hostMask(length);
  return ipv4 ? { address, length, ipv4 } : { address, length };
}

export function prefixText({ address, length, ipv4 }: Prefix): string {
  if (ipv4) return `${addressText(address)}/${length - IPV4_PREFIX_LENGTH}`;
  return `${formatIpv6(scratchBytes(address))}/${length}`;
}

/** No short prefix of IPv6, such as ::/0, contains an IPv4 address. */
export function prefixContains(prefix: Prefix, address: bigint): boolean {
  return (
    (address & ~hostMask(prefix.length)) === prefix.address &&
    (prefix.length >= IPV4_PREFIX_LENGTH || !isIpv4Address(address))
  );
}
