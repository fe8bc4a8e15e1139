import { invalid, quote } from './error';

/** An unsigned integer: a number, a bigint, or text in decimal or 0x hexadecimal. */
export type Integer = number | bigint | string;

const INTEGER_TEXT = /^(?:0x[0-9a-f]{1,32}|[0-9]{1,40})$/i;

function toBigInt(value: unknown): bigint | undefined {
  if (typeof value === 'bigint') return value;
  if (typeof value === 'number') return Number.isSafeInteger(value) ? BigInt(value) : undefined;
  if (typeof value === 'string' && INTEGER_TEXT.test(value.trim())) return BigInt(value.trim());
  return undefined;
}

/** Reads an integer of up to `bits` bits without losing any. `what` names it in the error. */
export function parseWide(value: unknown, what: string, bits: number): bigint {
  const parsed = toBigInt(value);
  const max = (1n << BigInt(bits)) - 1n;
  if (parsed !== undefined && parsed >= 0n && parsed <= max) return parsed;
  const hint =
    typeof value === 'number' && value > Number.MAX_SAFE_INTEGER ? '; give it as text or a bigint' : '';
  throw invalid(`${what} must be an integer from 0 to ${hex(max)}, not ${quote(value)}${hint}`);
}

export function parseInteger(value: unknown, what: string, min: number, max: number): number {
  const parsed = toBigInt(value);
  if (parsed !== undefined && parsed >= min && parsed <= max) return Number(parsed);
  throw invalid(`${what} must be an integer from ${min} to ${max}, not ${quote(value)}`);
}

export function parseChoice<T extends string>(value: unknown, what: string, choices: readonly T[]): T {
  const choice = choices.find((name) => typeof value === 'string' && name === value.trim().toLowerCase());
  if (choice === undefined)
    throw invalid(`${what} must be one of ${choices.join(', ')}, not ${quote(value)}`);
  return choice;
}

/** Control characters in a name must not reach the terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, '?');
}

export function parseBoolean(value: unknown, what: string): boolean {
  if (typeof value !== 'boolean') throw invalid(`${what} must be true or false, not ${quote(value)}`);
  return value;
}

export function hex(value: number | bigint, digits = 0): string {
  return `0x${value.toString(16).padStart(digits, '0')}`;
}

/** JSON in which values wider than 32 bits, `bigint` in the API, are hex strings. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, (_key, item) => (typeof item === 'bigint' ? hex(item) : item), indent);
}

const PROTOCOLS = new Map([
  ['icmp', 1],
  ['tcp', 6],
  ['udp', 17],
  ['gre', 47],
  ['esp', 50],
  ['icmpv6', 58],
  ['icmp6', 58],
  ['ipv6-icmp', 58],
  ['sctp', 132],
  ['udplite', 136],
]);

export function parseProtocol(value: unknown): number {
  const named = typeof value === 'string' ? PROTOCOLS.get(value.toLowerCase()) : undefined;
  const number = named ?? toBigInt(value);
  if (number !== undefined && number >= 0 && number <= 255) return Number(number);
  throw invalid(
    `protocol must be tcp, udp, icmp, icmpv6, sctp or a number from 0 to 255, not ${quote(value)}`,
  );
}

export function protocolName(protocol: number): string {
  for (const [name, number] of PROTOCOLS) if (number === protocol) return name;
  return `protocol ${protocol}`;
}
