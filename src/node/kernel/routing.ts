import { isIPv4 } from 'node:net';
import { addressBytes, formatAddress, formatIpv4, parseAddress } from '../../protocol/address';
import { unless } from './addon';
import { FAMILIES } from './family';
import { attribute, attributesOf, NETLINK_ROUTE, requestAll } from './netlink';
import type { Netns } from './netns';

const GET_ROUTE = 26;
const ROUTE_MESSAGE_LENGTH = 12;
const ROUTE = { destination: 1, device: 4, gateway: 5, source: 7 };
const LOCAL = 2;
const UNREACHABLE = ['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL'] as const;
/** The replies to so many fit a socket's default buffer. */
const QUESTIONS_AT_ONCE = 32;

export interface KernelRoute {
  local: boolean;
  ifindex?: number;
  via?: string;
  source?: string;
}

/** Whether the kernel picks among equal paths by the hash that a packet brings, as under hash policy 1. */
export function routesByGivenHash(netns: Netns): boolean {
  return netns.sysctl('ipv6/fib_multipath_hash_policy') === '1';
}

function questionAbout(address: string): Buffer[] {
  const ipv4 = isIPv4(address);
  const header = Buffer.alloc(ROUTE_MESSAGE_LENGTH);
  const bytes = addressBytes(parseAddress(address)).subarray(ipv4 ? -4 : 0);
  header.set([FAMILIES[ipv4 ? 'ipv4' : 'ipv6'].number, 8 * bytes.length]);
  return [header, attribute(ROUTE.destination, bytes)];
}

function readReply(reply: Buffer): KernelRoute {
  const attributes = attributesOf(reply, ROUTE_MESSAGE_LENGTH);
  const [via, source] = [ROUTE.gateway, ROUTE.source]
    .map((key) => attributes.get(key))
    .map((field) => field && (field.length === 4 ? formatIpv4 : formatAddress)(field));
  return { local: reply[7] === LOCAL, ifindex: attributes.get(ROUTE.device)?.readUInt32LE(), via, source };
}

function ask(netns: Netns, addresses: readonly string[]): KernelRoute[] {
  return requestAll(netns, NETLINK_ROUTE, GET_ROUTE, addresses.map(questionAbout)).map(readReply);
}

/** What `ip route get` would say, or `undefined` if the address cannot be reached. */
export function routeTo(netns: Netns, address: string): KernelRoute | undefined {
  return unless([...UNREACHABLE], () => ask(netns, [address]))?.[0];
}

/** `routeTo` for each distinct address, in their order, with far fewer sockets and system calls. */
export function routesTo(netns: Netns, addresses: readonly string[]): Map<string, KernelRoute | undefined> {
  const distinct = [...new Set(addresses)];
  const routes = new Map<string, KernelRoute | undefined>();
  for (let start = 0; start < distinct.length; start += QUESTIONS_AT_ONCE) {
    const some = distinct.slice(start, start + QUESTIONS_AT_ONCE);
    // A failure does not say whose it is, so then each is asked alone.
    const found = unless([...UNREACHABLE, 'ENOBUFS'], () => ask(netns, some));
    for (const [index, address] of some.entries())
      routes.set(address, found?.[index] ?? routeTo(netns, address));
  }
  return routes;
}
