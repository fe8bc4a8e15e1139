/** IPv4 beside a lab's IPv6. Link number N joins 10.N.0.1 to 10.N.0.2. */
import type { Lab } from '../../src/lab/lab';
import { shortestPaths } from '../../src/lab/topology';

/** The counterpart of one of the lab's addresses or subnets. */
export const ipv4Of = (text: string) =>
  text.replace(
    /^fd00:(\d+)::(\d*)(\/64)?$/,
    (_, link, host, length) => `10.${link}.0.${host || 0}${length ? '/24' : ''}`,
  );

/** The lab's UDP sockets reach an IPv4 address under this name. */
export const mapped = (address: string) => (address.includes(':') ? address : `::ffff:${address}`);

export function addIpv4(lab: Lab) {
  const { hosts, routers } = lab.topology;
  for (const member of [...hosts, ...routers]) {
    const ports = lab.ports.filter(({ owner }) => owner === member);
    // A new namespace takes these from the machine's own.
    lab.sysctl(member, 'ipv4/ip_forward', Number(routers.includes(member)));
    for (const name of ['all', ...ports.map((port) => port.name)])
      lab.sysctl(member, `ipv4/conf/${name}/rp_filter`, 0);
    const addresses = ports.map(({ name, address }) => `address add ${ipv4Of(address)}/24 dev ${name}`);
    const routes = [...shortestPaths(lab.topology, member)].map(
      ([subnet, ways]) =>
        `route add ${ipv4Of(subnet)} ${ways.map(({ peerAddress, name }) => `nexthop via ${ipv4Of(peerAddress)} dev ${name}`).join(' ')}`,
    );
    lab.run(member, 'ip -4 -batch -', [...addresses, ...routes].join('\n'));
  }
}
