import { isIPv6 } from 'node:net';
import { invalid, quote } from './error';

/** An IPv6 prefix; the bits of `address` past `length` are zero. */
export interface Prefix {
  address: bigint;
  length: number;
}

function groupsOf(text: string): number[] {
  if (text === '') return [];
  return text.split(':').flatMap((group) => {
    if (!group.includes('.')) return [Number.parseInt(group, 16)];
    const [a, b, c, d] = group.split('.').map(Number);
    return [a * 256 + b, c * 256 + d];
  });
}

export function parseAddress(value: unknown, what = 'address'): bigint {
  if (typeof value !== 'string' || !isIPv6(value) || value.includes('%')) {
    throw invalid(`${what} must be an IPv6 address such as 2001:db8::1, not ${quote(value)}`);
  }
  const [head, tail = []] = value.split('::').map(groupsOf);
  const groups = [...head, ...new Array<number>(8 - head.length - tail.length).fill(0), ...tail];
  return groups.reduce((address, group) => (address << 16n) | BigInt(group), 0n);
}

export function addressBytes(address: bigint): Buffer {
  const bytes = Buffer.alloc(16);
  bytes.writeBigUInt64BE(address >> 64n, 0);
  bytes.writeBigUInt64BE(BigInt.asUintN(64, address), 8);
  return bytes;
}

/** The RFC 5952 text of the 16 bytes at `offset`. */
export function formatAddress(bytes: Uint8Array, offset = 0): string {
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
  return formatAddress(addressBytes(address));
}

/** The bits that a prefix of this length leaves free. */
export function hostMask(length: number): bigint {
  return (1n << BigInt(128 - length)) - 1n;
}

/** Reads `ADDR/LEN`, a bare address (/128) or `default`. */
export function parsePrefix(value: unknown, what = 'prefix'): Prefix {
  const match =
    typeof value === 'string' && /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(value === 'default' ? '::/0' : value);
  if (!match || !isIPv6(match[1]) || Number(match[2] ?? 0) > 128) {
    throw invalid(`${what} must be an IPv6 prefix such as 2001:db8::/64, not ${quote(value)}`);
  }
  const length = Number(match[2] ?? 128);
  return { address: parseAddress(match[1]) & ~hostMask(length), length };
}

export function prefixText({ address, length }: Prefix): string {
  return `${addressText(address)}/${length}`;
}

export function prefixContains(prefix: Prefix, address: bigint): boolean {
  return (address & ~hostMask(prefix.length)) === prefix.address;
}
