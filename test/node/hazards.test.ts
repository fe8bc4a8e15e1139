/** What `doctor` and the changes say of the rules, routes and filters that others have set up. */
import { setCoreMtu } from '../../src/lab/domain';
import { findHazards } from '../../src/node/hazards/hazards';
import { MAX_ENTRIES, Surroundings } from '../../src/node/hazards/surroundings';
import { listDevices } from '../../src/node/kernel/devices';
import { afterTest } from '../support/cleanup';
import { addIpv4 } from '../support/ipv4';
import { useNetwork } from '../support/network';
import { range } from '../support/range';

/** r1 and r3 have an edge, and r2 has none. */
const network = useNetwork('tc', { routers: 3 });
const node = (router: string) => network.lab.node(router);

/** As "level check: message". `doctor` gives the same, but takes its time to try the programs. */
async function hazardsOf(router: string) {
  const { store, netns } = node(router);
  return findHazards(await node(router).config(), new Surroundings(store, listDevices(netns))).map(
    ({ level, check, message }) => `${level} ${check}: ${message}`,
  );
}

const matching = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));

/** Runs the commands, and after the test the one that undoes them. */
function setUp(router: string, commands: string[], undo: string) {
  for (const command of commands) network.lab.run(router, command);
  afterTest(() => network.lab.run(router, undo));
}

function nft(router: string, rules: string) {
  network.lab.run(router, 'nft -f -', `flush ruleset\n${rules}`);
  afterTest(() => network.lab.run(router, 'nft flush ruleset'));
}

const chain = (hook: string, rules: string, more = '') =>
  `table inet f { ${more} chain c { type filter hook ${hook} priority 0; ${rules}; }; }`;

function addRule(router: string, priority: number, rule: string) {
  setUp(router, [`ip -6 rule add priority ${priority} ${rule}`], `ip -6 rule del priority ${priority}`);
}

function addMultipathRoute(router: string) {
  const hops = 'nexthop via fe80::1 dev to-r1 nexthop via fe80::2 dev to-r3';
  setUp(router, [`ip -6 route add fd00:77::/64 ${hops}`], 'ip -6 route del fd00:77::/64');
}

const hashBy = (router: string, policy: number) =>
  network.lab.sysctl(router, 'ipv6/fib_multipath_hash_policy', policy);

beforeAll(() => setCoreMtu(network.lab, 1564));

beforeEach(async () => {
  for (const router of ['r1', 'r2']) {
    const config = await node(router).config();
    afterTest(async () => {
      hashBy(router, 0);
      await node(router).apply(config);
    });
  }
});

test('plain routers have none, whatever they mark', async () => {
  for (const options of [{ freq: '1/100' }, { mode: 'encap' }])
    expect((await network.mark(options)).warnings).toEqual([]);
  await node('r1').attach('to-r2', { hook: 'xdp-forward', id: 12 });
  expect([await hazardsOf('r1'), await hazardsOf('r2')]).toEqual([[], []]);
});

describe('a firewall', () => {
  const NEXT_HEADER = /^problem firewall: the firewall chain "inet f (c|deep)" matches on ip6 nexthdr/;
  const STATE = /^warning firewall: .* "inet f c" filters by connection state/;

  test.each([
    [
      'accepts by Next Header',
      chain('forward', 'policy drop; ip6 nexthdr { tcp, udp } accept'),
      [NEXT_HEADER],
    ],
    [
      'drops by it, behind a verdict map',
      chain('prerouting', 'iifname vmap { "to-r1" : jump deep }', 'chain deep { ip6 nexthdr udp drop; };'),
      [NEXT_HEADER],
    ],
    ['drops Hop-by-Hop', chain('forward', 'exthdr hbh exists drop'), [/^problem firewall: .* Hop-by-Hop/]],
    ['drops invalid packets', chain('forward', 'ct state vmap { invalid : drop }'), [STATE]],
    ['drops a port', chain('forward', 'udp dport 9 reject'), [/^warning firewall: .* only the outer header/]],
    [
      'only counts',
      chain('forward', 'ip6 nexthdr udp counter; ct state new counter; udp dport 9 accept'),
      [],
    ],
    ['guards the router itself', chain('input', 'ip6 nexthdr udp drop'), []],
    ['is for IPv4', chain('forward', 'ip frag-off 1 drop; ip saddr 10.0.0.1 drop'), []],
    ['is dormant', chain('forward', 'ip6 nexthdr udp drop', 'flags dormant;'), []],
    ['is never reached', chain('forward', 'iifname lo drop', 'chain deep { ip6 nexthdr udp drop; };'), []],
    [
      'is on another device',
      'table netdev f { chain c { type filter hook ingress device lo priority 0; ip6 nexthdr udp drop; }; }',
      [],
    ],
  ])('that %s, on a transit router', async (_name, rules, expected) => {
    nft('r2', rules);
    expect(await hazardsOf('r2')).toEqual(matching(...expected));
  });

  test('sees no mark on a router with an edge, until that goes', async () => {
    nft('r1', chain('forward', 'ip6 nexthdr udp drop'));
    expect(await hazardsOf('r1')).toEqual([]);
    expect((await node('r1').detach('to-source')).warnings).toEqual(matching(/matches on ip6 nexthdr/));
  });

  test.each([
    ['ip6tables-nft', 'ip6 filter'],
    ['ip6tables-legacy', 'ip6tables-legacy filter'],
  ])('of %s is read too', async (command, table) => {
    const add = (rule: string) => setUp('r2', [`${command} ${rule}`], `${command} -F`);
    add('-A INPUT -m hbh -j DROP');
    add('-N deep');
    add('-A deep -m hbh -j DROP');
    expect(await hazardsOf('r2')).toEqual([]);
    add('-A FORWARD -j deep');
    add('-A FORWARD -m conntrack --ctstate INVALID -j DROP');
    add('-A FORWARD -p udp --dport 9 -j REJECT');
    expect(await hazardsOf('r2')).toEqual(
      matching(RegExp(`^problem .*"${table} .*Hop-by-Hop`), /connection state/, /addresses or ports/),
    );
  });
});

describe('routing rules', () => {
  beforeEach(() => {
    const routes = [
      'default via fd00:2::2 table 7',
      'fd00:99::/64 via fd00:2::2 table 8',
      'default dev to-source table 9',
    ];
    for (const route of routes) setUp('r1', [`ip -6 route add ${route}`], `ip -6 route del ${route}`);
  });

  test('that a tunnel escapes are a problem, which only the changes that touch it tell of', async () => {
    addRule('r1', 10, 'dport 7001 table 7');
    addRule('r1', 11, 'from fd00:1::/64 table 7');
    expect((await network.mark()).warnings).toEqual([]);
    const cause =
      /each of the routing rules 10 \(dport\), 11 \(from\) does not steer the tunnel of the route fd00:4::2/;
    expect((await network.mark({ mode: 'encap' })).warnings).toEqual(matching(cause));
    expect(await hazardsOf('r1')).toEqual(matching(RegExp(`^problem routing: ${cause.source}`)));
    expect((await network.mark({ mode: 'encap', flowId: 1 })).warnings).toEqual(matching(cause));
    expect((await node('r1').route.add('fd00:88::/64', { ns: 0 })).warnings).toEqual([]);
    expect((await node('r1').set({ eventRateLimit: 5 })).warnings).toEqual([]);
  });

  test('that miss the marked packets, refuse them, lead them outside or steer the tunnel too are none', async () => {
    const rules = [
      'dport 53 table 7',
      'to fd00:99::/64 table 7',
      'fwmark 1 table 8',
      'fwmark 2 table 9',
      'sport 1 prohibit',
      'to fd00::/16 table 7',
    ];
    for (const [index, rule] of rules.entries()) addRule('r1', 10 + index, rule);
    expect((await network.mark({ mode: 'encap', protocol: 'udp', dport: 7000 })).warnings).toEqual([]);
  });

  test('on a transit router are a warning if they go by the flow', async () => {
    addRule('r2', 10, 'iif to-r1 table 7');
    addRule('r2', 11, 'ipproto udp prohibit');
    expect(await hazardsOf('r2')).toEqual(
      matching(/^warning routing: the routing rule 11 \(ipproto\) goes by/),
    );
  });
});

describe('tc filters', () => {
  function shape(router: string, device: string, ...filters: string[]) {
    const commands = [
      `tc qdisc add dev ${device} root handle 1: htb`,
      `tc class add dev ${device} parent 1: classid 1:1 htb rate 1gbit quantum 1500`,
      `tc class add dev ${device} parent 1:1 classid 1:2 htb rate 1gbit quantum 1500`,
      ...filters.map((filter) => `tc filter add dev ${device} ${filter} flowid 1:2`),
    ];
    setUp(router, commands, `tc qdisc del dev ${device} root`);
  }

  test('on ports miss every marked packet, and those on addresses a tunnel', async () => {
    shape(
      'r1',
      'to-r2',
      'parent 1:1 priority 1 protocol ipv6 u32 match ip6 dport 7000 0xffff',
      'parent 1: priority 2 protocol ipv6 u32 match ip6 dst fd00:4::/64',
      'parent 1: priority 3 protocol ipv6 u32 match ip6 priority 4 0xfc',
      'parent 1: priority 4 protocol ip u32 match ip dport 7000 0xffff',
    );
    shape('r1', 'to-source', 'parent 1: protocol ipv6 u32 match ip6 protocol 17 0xff');
    expect(await hazardsOf('r1')).toEqual([]);
    const ports = /at the egress of to-r2, the u32 filter of priority 1 reads Next Header or ports/;
    expect((await network.mark()).warnings).toEqual(matching(ports));
    await network.mark({ mode: 'encap' });
    expect(await hazardsOf('r1')).toEqual(
      matching(ports, /^warning filters: .* priority 2 goes by addresses/),
    );
  });

  test('with an action are a problem, at ingress only on a transit router', async () => {
    for (const [router, device] of [
      ['r1', 'to-r2'],
      ['r2', 'to-r1'],
    ]) {
      const filter = `dev ${device} ingress priority 9 protocol ipv6`;
      const action = 'u32 match ip6 protocol 132 0xff action mirred egress redirect dev lo';
      const commands = [`tc qdisc replace dev ${device} clsact`, `tc filter add ${filter} ${action}`];
      setUp(router, commands, `tc filter del ${filter}`);
    }
    expect([await hazardsOf('r1'), await hazardsOf('r2')]).toEqual([
      [],
      matching(/^problem filters: at the ingress of to-r1, the u32 filter of priority 9 /),
    ]);
  });
});

test('xdp-forward is a problem where it skips something, which is named, also in a dry run', async () => {
  nft('r1', chain('prerouting', 'udp dport 9 meta mark set 7'));
  addRule('r1', 10, 'fwmark 7 table 7');
  setUp(
    'r1',
    ['tc qdisc add dev to-r2 root tbf rate 1gbit burst 1m limit 1m'],
    'tc qdisc del dev to-r2 root',
  );
  const config = await node('r1').config();
  const wanted = {
    ...config,
    interfaces: config.interfaces.map((item) => ({ ...item, hook: 'xdp-forward' })),
  };
  const cause =
    'xdp-forward on to-source, to-r2 takes forwarded packets past the firewall chain "inet f c", ' +
    'and the routing rule 10 (fwmark), and the tbf qdisc of to-r2';
  for (const dryRun of [true, false])
    expect((await node('r1').apply(wanted, { dryRun })).warnings).toEqual([expect.stringContaining(cause)]);
  const { ok, findings } = await node('r1').doctor();
  expect([ok, findings.filter(({ level }) => level === 'problem')]).toMatchObject([
    false,
    [{ check: 'xdp', message: cause }],
  ]);
});

describe('multipath', () => {
  test('a tunnel that takes some packets of a flow splits it', async () => {
    const cause = /only some packets of a flow take the tunnel .*; give --sample flows/;
    expect((await network.mark({ mode: 'auto', freq: '1/2' })).warnings).toEqual(matching(cause));
    expect(await hazardsOf('r1')).toEqual(matching(/^warning ecmp: only some packets/));
    for (const whole of [{ freq: '2/2' }, { freq: '1/2', sample: 'flows' }])
      expect((await network.mark({ mode: 'auto', ...whole })).warnings).toEqual([]);
  });

  test('under policy 1, a change of the core interfaces moves flows, if there are multipath routes', async () => {
    hashBy('r2', 1);
    expect((await node('r2').detach('to-r1')).warnings).toEqual([]);
    addMultipathRoute('r2');
    const moved = matching(/this change of to-r1 spreads flows anew, .* the multipath route fd00:77::\/64/);
    expect((await node('r2').attach('to-r1', { edge: true })).warnings).toEqual([]);
    expect((await node('r2').attach('to-r1')).warnings.slice(0, 1)).toEqual(moved);
    expect((await node('r2').attach('to-r1', { id: 5 })).warnings).toEqual([]);
    expect((await node('r2').detach('to-r1')).warnings).toEqual(moved);
  });

  test('policy 0 splits flows only while nothing is attached, also over a group of next hops', async () => {
    network.lab.sysctl('r2', 'ipv4/nexthop_compat_mode', 0);
    const hops = ['id 1 via fe80::1 dev to-r1', 'id 2 via fe80::2 dev to-r3', 'id 3 group 1/2'];
    const commands = [...hops.map((hop) => `ip nexthop add ${hop}`), 'ip -6 route add fd00:77::/64 nhid 3'];
    setUp('r2', commands, 'ip nexthop flush');
    expect(await hazardsOf('r2')).toEqual([]);
    await node('r2').detach(['to-r1', 'to-r3']);
    expect(await hazardsOf('r2')).toEqual(
      matching(/^warning ecmp: with multipath hash policy 0 .* fd00:77::\/64/),
    );
  });

  test('xdp-forward leaves it to the kernel under policy 3, and under 0 with a rule on ports', async () => {
    await node('r2').attach(['to-r1', 'to-r3'], { hook: 'xdp-forward' });
    const slow = async (policy: number) => {
      hashBy('r2', policy);
      return (await hazardsOf('r2')).some((text) => /^warning ecmp: .* safe but slower/.test(text));
    };
    expect(await slow(3)).toBe(false);
    addMultipathRoute('r2');
    expect([await slow(0), await slow(3)]).toEqual([false, true]);
    addRule('r2', 10, 'dport 9 table 7');
    expect([await slow(0), await slow(1)]).toEqual([true, false]);
  });

  test('of a large table only the start is read, and the words allow for the rest', async () => {
    const routes = range(MAX_ENTRIES).map((index) => `route add fd01:${index}::/64 dev to-r1 table 7`);
    network.lab.run('r2', 'ip -6 -batch -', routes.join('\n'));
    afterTest(() => network.lab.run('r2', 'ip -6 route flush table 7'));
    hashBy('r2', 1);
    expect((await node('r2').detach('to-r3')).warnings).toEqual(
      matching(/any multipath route past the 10000 routes/),
    );
  });
});

describe('IPv4', () => {
  const markIpv4 = async (options = {}) =>
    (
      await node('r1').route.replace('10.4.0.0/24', {
        ns: 123,
        mode: 'encap',
        tundst: network.lab.address('r3'),
        ...options,
      })
    ).warnings;
  const addIpv4Rule = (router: string, priority: number, rule: string) =>
    setUp(router, [`ip -4 rule add priority ${priority} ${rule}`], `ip -4 rule del priority ${priority}`);
  function addFilter(router: string, place: string, filter: string) {
    const commands = [
      `tc qdisc replace dev ${place.split(' ')[0]} clsact`,
      `tc filter add dev ${place} ${filter}`,
    ];
    setUp(router, commands, `tc filter del dev ${place}`);
  }
  const UNSEEN =
    /^warning firewall: the firewall chain "i\w+ (f c|filter FORWARD)" has rules for IPv4, so if another node/;

  beforeAll(() => addIpv4(network.lab));

  test('plain routers have none', async () => {
    expect([await markIpv4(), await hazardsOf('r1'), await hazardsOf('r2')]).toEqual([[], [], []]);
  });

  test.each([
    ['for IPv4 alone', chain('forward', 'udp dport 9 drop').replace('inet', 'ip'), [UNSEEN]],
    [
      'that translates',
      'table ip f { chain c { type nat hook postrouting priority 0; masquerade; }; }',
      [UNSEEN],
    ],
    ['for both, on IPv4 addresses', chain('forward', 'ip saddr 10.0.0.1 drop'), [UNSEEN]],
    ['for both, on ports', chain('forward', 'udp dport 9 drop'), [/only the outer header/]],
    ['for both, on IPv6 alone', chain('forward', 'ip6 hoplimit 3 drop'), []],
    ['that only counts', chain('forward', 'ip saddr 10.0.0.1 counter'), []],
    ['that guards the router', chain('input', 'ip saddr 10.0.0.1 drop').replace('inet', 'ip'), []],
  ])("a transit router's firewall %s", async (_name, rules, expected) => {
    for (const router of ['r1', 'r2']) nft(router, rules);
    expect([await hazardsOf('r1'), await hazardsOf('r2')]).toEqual([[], matching(...expected)]);
  });

  test.each(['iptables-nft', 'iptables-legacy'])('that of %s is read too', async (command) => {
    setUp('r2', [`${command} -A INPUT -p udp -j DROP`], `${command} -F`);
    expect(await hazardsOf('r2')).toEqual([]);
    network.lab.run('r2', `${command} -A FORWARD -s 10.0.0.1 -j DROP`);
    expect(await hazardsOf('r2')).toEqual(
      matching(/^warning firewall: .* filter FORWARD" has rules for IPv4/),
    );
  });

  test("a transit router's rules and filters are warnings, and only while it forwards IPv4", async () => {
    nft('r2', chain('forward', 'ip saddr 10.0.0.1 drop'));
    addIpv4Rule('r2', 10, 'iif to-r1 table 7');
    addFilter(
      'r2',
      'to-r1 ingress priority 9',
      'protocol ip u32 match ip protocol 132 0xff action mirred egress redirect dev lo',
    );
    expect(await hazardsOf('r2')).toEqual(
      matching(
        UNSEEN,
        /^warning routing: .* the IPv4 routing rule 10 \(iif\) does not see them/,
        /^warning filters: .* priority 9 is for IPv4 alone/,
      ),
    );
    network.lab.sysctl('r2', 'ipv4/ip_forward', 0);
    afterTest(() => network.lab.sysctl('r2', 'ipv4/ip_forward', 1));
    expect(await hazardsOf('r2')).toEqual([]);
  });

  test("a route's packets are matched against the routing rules of their own family", async () => {
    for (const route of [
      'default via 10.2.0.2 table 7',
      'default via fd00:2::2 table 7',
      '10.99.0.0/16 via 10.2.0.2 table 8',
    ])
      setUp('r1', [`ip route add ${route}`], `ip route del ${route}`);
    addRule('r1', 10, 'dport 7001 table 7');
    for (const [index, rule] of [
      'dport 53 table 7',
      'to 10.99.0.0/16 table 7',
      'from 10.7.0.0/16 table 7',
      'fwmark 1 table 8',
    ].entries())
      addIpv4Rule('r1', 20 + index, rule);
    expect(await markIpv4({ protocol: 'udp', dport: 7001, from: '10.1.0.0/24' })).toEqual([]);
    addIpv4Rule('r1', 30, 'to 10.0.0.0/8 table 7');
    expect((await network.mark({ mode: 'encap', protocol: 'udp', dport: 53 })).warnings).toEqual([]);
    expect(await hazardsOf('r1')).toEqual(
      matching(
        /^problem routing: the IPv4 routing rule 30 \(to\) does not steer the tunnel of the route 10.4.0.0\/24,/,
      ),
    );
  });

  test('and against the filters that they would have met', async () => {
    addFilter('r1', 'to-r2 egress priority 7', 'protocol ipv6 u32 match ip6 dport 7000 0xffff flowid 1:2');
    addFilter('r1', 'to-r2 egress priority 8', 'protocol ip u32 match ip dport 7000 0xffff flowid 1:2');
    addFilter('r1', 'to-r2 egress priority 9', 'protocol all u32 match ip dst 10.4.0.0/24 flowid 1:2');
    expect(await markIpv4()).toEqual(
      matching(
        /priority 9 goes by addresses .* the route 10.4.0.0\/24;/,
        /priority 8 is for IPv4 alone, so it misses packets marked by the route 10.4.0.0\/24;/,
      ),
    );
    expect((await network.mark()).warnings).toEqual(
      matching(/priority 7 reads .* the route fd00:4::2\/128;/),
    );
  });

  test('strict rp_filter is a warning where unwrapped IPv4 can arrive by two ways, and the remedy mends it', async () => {
    const complaints = async (router: string) =>
      (await node(router).doctor()).findings.filter(({ message }) => message.includes('rp_filter'));
    for (const router of ['r1', 'r2']) network.lab.sysctl(router, 'ipv4/conf/all/rp_filter', 1);
    network.lab.sysctl('r2', 'ipv4/conf/to-r3/rp_filter', 2);
    expect(await complaints('r1')).toEqual([]);
    const found = await complaints('r2');
    expect(found).toMatchObject([
      { level: 'warning', check: 'routing', message: expect.stringContaining('strict on to-r1, so') },
    ]);
    network.lab.run('r2', /"(.*)"/.exec(found[0].fix)[1]);
    expect(await complaints('r2')).toEqual([]);

    setUp('r2', ['ip link add side type veth peer name far'], 'ip link del side');
    await node('r2').attach('side');
    network.lab.sysctl('r2', 'ipv4/conf/side/rp_filter', 2);
    const [unnumbered] = await complaints('r2');
    expect(unnumbered.message).toContain('strict on side, so');
    network.lab.run('r2', /"(.*)"/.exec(unnumbered.fix)[1]);
    expect(await complaints('r2')).toEqual([]);
  });
});
