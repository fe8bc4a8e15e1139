import { isIPv4 } from 'node:net';
import { addressBytes, formatAddress, formatIpv4, parseAddress } from '../../protocol/address';
import { unless } from './addon';
import { FAMILIES } from './family';
import { ACKNOWLEDGE, attribute, attributesOf, NETLINK_ROUTE, request } from './netlink';
import type { Netns } from './netns';

const GET_ROUTE = 26;
const ROUTE_MESSAGE_LENGTH = 12;
const ROUTE = { destination: 1, device: 4, gateway: 5, source: 7 };
const LOCAL = 2;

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

/** What `ip route get` would say, or `undefined` if the address cannot be reached. */
export function routeTo(netns: Netns, address: string): KernelRoute | undefined {
  const header = Buffer.alloc(ROUTE_MESSAGE_LENGTH);
  const bytes = addressBytes(parseAddress(address)).subarray(isIPv4(address) ? -4 : 0);
  header.set([FAMILIES[isIPv4(address) ? 'ipv4' : 'ipv6'].number, 8 * bytes.length]);
  const destination = attribute(ROUTE.destination, bytes);
  const reply = unless(['ENETUNREACH', 'EHOSTUNREACH', 'EACCES', 'EINVAL'], () =>
    request(netns, NETLINK_ROUTE, GET_ROUTE, ACKNOWLEDGE, header, destination),
  )?.[0];
  if (!reply) return undefined;
  const attributes = attributesOf(reply, ROUTE_MESSAGE_LENGTH);
  const [via, source] = [ROUTE.gateway, ROUTE.source]
    .map((key) => attributes.get(key))
    .map((field) => field && (field.length === 4 ? formatIpv4 : formatAddress)(field));
  return { local: reply[7] === LOCAL, ifindex: attributes.get(ROUTE.device)?.readUInt32LE(), via, source };
}
