/** Builds a plan's network in the kernel, as yet without ioamctl. */
import { Lab } from '../../src/lab/lab';
import { listDevices } from '../../src/node/kernel/devices';
import { until } from '../support/wait';
import { Endpoints } from './endpoints';
import { FAMILIES } from './family';
import { linksOf, type Member, type Plan } from './plan';
import { deviceCommands, deviceOn, linksAt, routeCommands, ruleset, vethCommands } from './wiring';

export const SERVICE_PORT = 7000;
/** Addresses, protocol and ports. */
const HASH_FIELDS = 0x37;

export interface Network {
  plan: Plan;
  lab: Lab;
  endpoints: Endpoints;
}

const batch = (lab: Lab, name: string, commands: string[]) =>
  lab.run(name, 'ip -6 -batch -', commands.join('\n'));

function setSysctls({ plan, lab }: Network, { name, role, hashPolicy }: Member): void {
  const set = (path: string, value: string | number) => lab.sysctl(name, path, value);
  const setIfKnown = (path: string, value: number) => lab.node(name).netns.sysctl(path) && set(path, value);
  // No error is held back, and nothing is sent unasked.
  set('ipv6/icmp/ratemask', '\n');
  set('ipv4/icmp_ratemask', 0);
  set('ipv6/conf/default/router_solicitations', 0);
  // A new namespace takes these from the machine's own.
  set('ipv4/ip_forward', Number(role === 'router'));
  for (const devices of ['all', 'default']) set(`ipv4/conf/${devices}/rp_filter`, 0);
  // Else a timeout would give a connection a new flow label, and so perhaps another server.
  if (role === 'host') setIfKnown('core/txrehash', 0);
  if (role !== 'router') return;
  for (const { version } of FAMILIES) {
    set(`ipv${version}/fib_multipath_hash_fields`, HASH_FIELDS);
    set(`ipv${version}/fib_multipath_hash_policy`, hashPolicy);
  }
  setIfKnown('ipv4/fib_multipath_hash_seed', 1 + plan.seed);
}

function offloadCommands(plan: Plan, owner: Member): string[] {
  return linksAt(plan, owner)
    .filter(({ txOff, gro }) => txOff || gro)
    .map(
      (link) =>
        `ethtool -K ${deviceOn(link, owner)}${link.txOff ? ' tx off' : ''}${link.gro ? ' gro on' : ''}`,
    );
}

function steeringCommand({ plan, lab }: Network, owner: Member, cpu: number): string {
  const files = linksAt(plan, owner).map(
    (link) => `/sys/class/net/${deviceOn(link, owner)}/queues/rx-0/rps_cpus`,
  );
  const mask = (2 ** (cpu % 32)).toString(16) + ',00000000'.repeat(cpu / 32);
  return `echo ${mask} | ip netns exec ${lab.netns(owner.name)} tee ${files.join(' ')}`;
}

/** In one script, since Node takes long to start a process. */
function configure(network: Network, member: Member, ownCpu: number, otherCpu: number): void {
  const { plan, lab } = network;
  const script = [
    'ip -batch - <<END',
    ...deviceCommands(plan, member),
    ...FAMILIES.flatMap((family) => routeCommands(plan, member, family)),
    'END',
    ...offloadCommands(plan, member),
  ];
  if (member.netfilter) script.push(...FAMILIES.map((family) => `nft '${ruleset(plan, member, family)}'`));
  if (member.rps) script.push(steeringCommand(network, member, otherCpu));
  // TCP also sends when an acknowledgement comes. From two CPUs, its segments would start out of order.
  if (member.role === 'host' && plan.members.some(({ rps }) => rps))
    script.push(steeringCommand(network, member, ownCpu));
  lab.run(member.name, 'sh -e', script.join('\n'));
}

/** Asking for a link makes the kernel notice its carrier now, and not within the next second. */
function linksAreUp({ lab }: Network, { name }: Member): boolean {
  const queries = listDevices(lab.node(name).netns).map((device) => `link show ${device.name}`);
  return !batch(lab, name, queries).includes('NO-CARRIER');
}

async function build(network: Network): Promise<void> {
  const { plan, lab, endpoints } = network;
  const path = ({ name }: Member) => `/run/netns/${lab.netns(name)}`;
  for (const member of plan.members) setSysctls(network, member);
  const cables = linksOf(plan)
    .filter(({ medium }) => medium === 'cable')
    .map((link) => `cable ${link.ends.map((end) => `${path(end)} ${deviceOn(link, end)}`).join(' ')}`);
  const [[, ownCpu, otherCpu]] = await endpoints.run(['cpus', ...cables]);
  batch(
    lab,
    'client',
    vethCommands(plan, (name) => lab.netns(name)),
  );
  for (const member of plan.members) configure(network, member, Number(ownCpu), Number(otherCpu));
  for (const member of plan.members) await until(() => linksAreUp(network, member), `${member.name}'s links`);
  const hosts = plan.members.filter(({ role }) => role === 'host');
  await endpoints.run([
    ...plan.members.map((member) => `member ${path(member)}`),
    ...hosts.map((host) => `host ${path(host)} ${host.name} ${SERVICE_PORT}`),
  ]);
}

export async function withNetwork<T>(plan: Plan, action: (network: Network) => Promise<T>): Promise<T> {
  const names = (...roles: Member['role'][]) =>
    plan.members.filter(({ role }) => roles.includes(role)).map(({ name }) => name);
  const lab = await Lab.create({ hosts: names('host', 'bridge'), routers: names('router'), links: [] });
  try {
    const network = { plan, lab, endpoints: new Endpoints(lab) };
    await build(network);
    return await action(network);
  } finally {
    await lab.close();
  }
}

export function forgetPathMtus({ plan, lab }: Network): void {
  for (const host of ['client', 'server']) lab.run(host, `ip -${plan.family.version} route flush cache`);
}
