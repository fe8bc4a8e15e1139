/** XDP keeps next hops. Whatever changes, it must send a packet where the kernel would. */
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab } from '../../src/lab/lab';
import { WIRE } from '../support/network';
import { hexBytes, ipv6, udp } from '../support/packet';
import { range } from '../support/range';
import { until } from '../support/wait';

const ROUTER_MAC = '02:00:00:00:00:01';
const SIDES = { left: 'fd00:3::2', right: 'fd00:4::2' };
const MACS = { left: '02:00:00:00:00:03', right: '02:00:00:00:00:04' };
const [LEFT, RIGHT] = Object.entries(SIDES).map(([side, address]) => `via ${address} dev to-${side}`);
const [ALL, CHANGING, STEADY] = ['fd00:9::/48', 'fd00:9:0:1::/64', 'fd00:9:0:2::/64'];
const [FLOWS, PORT, STEADY_PORT, PROMISED_MS] = [48, 7000, 7001, 100];
const FIRST_CPU = /Cpus_allowed_list:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'latin1'))[1];

let lab: Lab;
let arrivals: Map<string, string>;
let rounds = 0;

// A group of next hops has no family.
const ip = (...lines: string[]) =>
  lines.map((line) => lab.run('router', `ip ${line.includes('group') ? '' : '-6 '}${line}`)).join('');
const neighbour = (side: string, mac = MACS[side], address = SIDES[side]) =>
  `neighbour replace ${address} lladdr ${mac} dev to-${side} nud permanent`;
const redirected = async () => (await lab.node('router').stats()).packets.redirected;

// XDP forwards what comes from "source", and the kernel what comes from "twin".
beforeEach(async () => {
  const hosts = ['source', 'twin', 'left', 'right'];
  lab = await Lab.create({
    hosts,
    routers: ['router'],
    links: hosts.map((host) => (host in SIDES ? ['router', host] : [host, 'router'])),
  });
  arrivals = new Map();
  for (const side of Object.keys(SIDES)) {
    lab.run(side, `ip link set to-router address ${MACS[side]}`);
    lab.run(side, 'ethtool -K to-router gro on');
    lab.run(side, `ip route add local ${ALL} dev lo`);
    lab.udpSocket(side, PORT).on('message', (name) => arrivals.set(String(name).trim(), side));
    lab.udpSocket(side, STEADY_PORT);
  }
  ip(
    ...['source', 'twin'].map((host) => `link set to-${host} address ${ROUTER_MAC}`),
    ...Object.keys(SIDES).map((side) => neighbour(side)),
    `route add ${ALL} ${RIGHT}`,
    `route add ${STEADY} ${LEFT}`,
  );
  await lab.node('router').attach(['to-source', 'to-left', 'to-right'], { hook: 'xdp-forward' });
  // Like a card that moderates its interrupts, the veth then takes packets in batches.
  for (const [setting, value] of Object.entries({ gro_flush_timeout: 2_000_000, napi_defer_hard_irqs: 1 })) {
    const path = `/sys/class/net/to-source/${setting}`;
    lab.run('router', `ip netns exec ${lab.netns('router')} tee ${path}`, String(value));
  }
});
afterEach(() => lab?.close());

/** One packet of each flow, each after one whose way never changes and keeps the left next hop fresh. */
function send(from: string, { dst = 'fd00:9:0:1::7', bytes = 20 } = {}) {
  const names = range(FLOWS).map((flow) => `${rounds} ${flow}`);
  rounds++;
  const packets = names.flatMap((name, flow) => [
    ipv6({ dst: 'fd00:9:0:2::7' }, udp({ dport: STEADY_PORT })),
    ipv6(
      { src: `fd00:8:${flow % 2}::${flow % 8}`, dst, flowLabel: flow % 3 ? flow : 0 },
      udp({ sport: 20_000 + flow, dport: PORT, payload: Buffer.from(name.padEnd(bytes)) }),
    ),
  ]);
  const link = hexBytes(`${ROUTER_MAC} 020000000002 86dd`).toString('hex');
  const frames = packets.map((packet) => `${link}${packet.toString('hex')}\n`);
  lab.run(from, `taskset -c ${FIRST_CPU} ${WIRE} frames to-router`, frames.join(''));
  return names;
}

async function waysFrom(from: string, options = {}) {
  const names = send(from, options);
  await until(() => names.every((name) => arrivals.has(name)), `every packet from ${from}`);
  return names.map((name) => arrivals.get(name));
}

/** Lets XDP learn the ways, which are the kernel's each time. */
async function learn(options = {}) {
  const ways = await waysFrom('twin', options);
  const before = await redirected();
  for (const _round of range(3)) expect(await waysFrom('source', options)).toEqual(ways);
  expect((await redirected()) - before).toBe(3 * 2 * FLOWS);
  return ways;
}

/** The first packets after the change already go the kernel's new ways, and so do later ones. */
async function expectToFollow(change: () => unknown, options = {}) {
  const before = await learn(options);
  await change();
  const after = await waysFrom('source', options);
  expect(after).not.toEqual(before);
  expect(await waysFrom('twin', options)).toEqual(after);
  for (const _round of range(2)) expect(await waysFrom('source', options)).toEqual(after);
}

async function keepSending(options = {}) {
  for (const end = performance.now() + PROMISED_MS; performance.now() < end; await sleep(1))
    send('source', options);
}

const [toLeft, toRight] = [LEFT, RIGHT].map((via) => `route add ${CHANGING} ${via}`);
const multipath = (verb: string, weight = 1) =>
  `route ${verb} ${CHANGING} nexthop ${LEFT} weight ${weight} nexthop ${RIGHT}`;
const otherTable = `route add ${CHANGING} ${RIGHT} table 9`;
const shared = [`nexthop add id 1 ${LEFT}`, `nexthop add id 2 ${RIGHT}`];
const group = [...shared, 'nexthop add id 3 group 1/2', `route add ${CHANGING} nhid 3`];

describe('at once', () => {
  test.each([
    ['an added route', [], toLeft],
    ['a longer prefix', [toLeft], `route add fd00:9:0:1::7 ${RIGHT}`],
    ['a better metric', [toLeft], `${toRight} metric 1`],
    ['a deleted route', [toLeft], `route del ${CHANGING}`],
    ['a replaced route', [toLeft], `route replace ${CHANGING} ${RIGHT}`],
    ['a route for some sources', [toLeft], `route add ${CHANGING} from fd00:8:1::/48 ${RIGHT}`],
    ['a rule for some sources', [toLeft, otherTable], 'rule add from fd00:8:1::/48 table 9'],
    ['a rule for some ports', [toLeft, otherTable], 'rule add sport 20010-20020 table 9'],
    ['a deleted rule', [toLeft, otherTable, 'rule add from fd00:8:1::/48 table 9'], 'rule del table 9'],
    ['a link that is set down', [toLeft], 'link set to-left down'],
    ['a second path', [toLeft], `route append ${CHANGING} ${RIGHT}`],
    ['a deleted path', [multipath('add')], `route del ${CHANGING} ${RIGHT}`],
    ['another weight', [multipath('add')], multipath('replace', 5)],
    [
      'a changed shared next hop',
      [...shared, `route add ${CHANGING} nhid 1`],
      `nexthop replace id 1 ${RIGHT}`,
    ],
    ['a changed group', group, 'nexthop replace id 3 group 1,5/2'],
    ['a deleted member of a group', group, 'nexthop del id 2'],
  ])('%s', (_name, before, change) => {
    ip(...before);
    return expectToFollow(() => ip(change));
  });

  test.each([
    ['the only path', [toLeft]],
    ['one of two paths', [multipath('add')]],
  ])('a lost carrier on %s', (_name, routes) => {
    lab.sysctl('router', 'ipv6/conf/all/ignore_routes_with_linkdown', 1);
    ip(...routes);
    return expectToFollow(() => {
      lab.run('left', 'ip link set to-router down');
      return until(() => ip('link show to-left', `route show ${CHANGING}`).includes('linkdown'));
    });
  });

  test('another hash policy', () => {
    ip(multipath('add'));
    return expectToFollow(() => lab.sysctl('router', 'ipv6/fib_multipath_hash_policy', 1));
  });

  test.each([
    ['a narrower link', 'link set to-left mtu 1280'],
    ['a narrower route', `route replace ${CHANGING} ${LEFT} mtu lock 1280`],
    ['a route that refuses', `route replace unreachable ${CHANGING}`],
  ])('%s leaves the packets to the kernel', async (_name, change) => {
    ip(toLeft);
    await learn({ bytes: 1300 });
    ip(change);
    const before = await redirected();
    const names = send('source', { bytes: 1300 });
    await waysFrom('source', { dst: 'fd00:9:0:3::7' });
    expect((await redirected()) - before).toBe(3 * FLOWS);
    expect(names.filter((name) => arrivals.has(name))).toEqual([]);
  });

  test('an address that becomes its own', async () => {
    ip(toLeft);
    lab.udpSocket('router', PORT).on('message', (name) => arrivals.set(String(name).trim(), 'router'));
    await expectToFollow(async () => {
      ip('address add fd00:9:0:1::7/128 dev lo nodad');
      await until(() => ip('route show table local').includes('fd00:9:0:1::7'));
    });
  });
});

describe(`within ${PROMISED_MS} ms`, () => {
  test.each([
    ['a gateway', 'fd00:9:0:1::7', [toRight], SIDES.right],
    ['one of two gateways', 'fd00:9:0:1::7', [multipath('add')], SIDES.right],
    ['a host on the link', SIDES.right, [], SIDES.right],
  ])('another MAC address of %s', async (_name, dst, routes, address) => {
    ip(...routes);
    const ways = await learn({ dst });
    lab.run('right', 'ip link set to-router address 02:00:00:00:00:09');
    ip(neighbour('right', '02:00:00:00:00:09', address));
    await keepSending({ dst });
    expect(await waysFrom('source', { dst })).toEqual(ways);
  });

  test('a route that expires', async () => {
    ip(`${toLeft} expires 1000`);
    await expectToFollow(async () => {
      ip(`route replace ${CHANGING} ${LEFT} expires 1`);
      const expiry = performance.now() + 1000;
      while (performance.now() < expiry) await keepSending();
      await keepSending();
    });
  });

  test('forwarding that is turned off', async () => {
    ip(toLeft);
    await learn();
    lab.sysctl('router', 'ipv6/conf/all/forwarding', 0);
    await keepSending();
    const before = await redirected();
    await keepSending();
    expect(await redirected()).toBe(before);
  });
});
