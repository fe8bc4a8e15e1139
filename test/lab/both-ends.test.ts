/** Drops before the mark goes on and after it has come off, and the words for those that the kernel leaves unnamed. */
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { sendDatagrams } from '../../src/lab/traffic';
import { dropLinksOf } from '../support/kernel-objects';
import { firewall, type Network, sendOnCpu, useNetwork, WIRE } from '../support/network';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

/** The `drop` events of a member, once there are that many. */
async function dropsAt({ lab }: Network, member: string, count: number, action: () => unknown) {
  const reader = await lab.node(member).openReader({});
  const drops = [];
  try {
    await action();
    await until(() => {
      for (let batch = reader.read(); batch; batch = reader.read())
        drops.push(...[...batch].filter(({ kind }) => kind === 'drop'));
      return drops.length >= count;
    }, `${count} drops at ${member}`);
    return drops;
  } finally {
    reader.close();
  }
}

const reasonsOf = (drops) => [...new Set(drops.map(({ reason }) => reason))];

describe('a router', () => {
  const network = useNetwork('tc', { routers: 3, fresh: true });
  const lose = (member: string, count = 3, options = {}) =>
    dropsAt(network, member, count, () => network.datagrams({ count, expected: 0, ...options }));

  test.each(['prerouting', 'forward', 'postrouting'])(
    'that would have marked reports what it drops at %s, in the flow and without a number',
    async (hook) => {
      await network.mark();
      network.lab.run('r1', 'nft -f -', firewall(hook, 'meta l4proto udp numgen inc mod 2 0'));
      const [first, , last] = await network.eventsDuring(() => network.datagrams({ count: 6, expected: 3 }));
      expect(first.map(({ kind, role, sequence }) => [kind, role, sequence])).toEqual(
        [0, 1, 2].flatMap((sequence) => [
          ['drop', 'encap', undefined],
          ['dex', 'encap', sequence],
        ]),
      );
      expect(first[0]).toMatchObject({
        reason: 'NETFILTER_DROP',
        flowId: last[0].flowId,
        packet: last[0].packet,
        data: { ingressId: 11 },
      });
    },
  );

  test("samples those drops at the route's share, and marks as it would without them", async () => {
    await network.mark({ freq: '1/10' });
    network.lab.run('r1', 'nft -f -', firewall('forward', 'meta l4proto udp numgen inc mod 5 0'));
    const [events] = await network.eventsDuring(() => network.datagrams({ count: 500, expected: 400 }));
    expect(['drop', 'dex'].map((kind) => events.filter((event) => event.kind === kind).length)).toEqual([
      10, 40,
    ]);
  });

  test('reports each of many like drops once, whether or not its first drop program runs', async () => {
    const { lab, sink } = network;
    await network.mark();
    lab.run('r1', 'nft -f -', firewall('forward'));
    const send = () => once(sendOnCpu(lab, 'source', 0, { address: sink, count: 200 }), 'exit');
    const reported = async () => (await dropsAt(network, 'r1', 200, send)).length;
    expect(await reported()).toBe(200);

    const [first, spare] = dropLinksOf(lab.node('r1'));
    rmSync(first.pin);
    await until(first.hasEnded);
    expect(await reported()).toBe(200);

    await lab.node('r1').refresh();
    await until(spare.hasEnded);
    expect(await reported()).toBe(200);
  });

  // The table of followed packets keeps running empty, so its sweeper stops on one CPU as the other fills it.
  test('reports every drop at its own closed port, when packets trickle in on two CPUs', async () => {
    const { lab } = network;
    const [count, own] = [10_000, lab.address('r3')];
    await lab.node('r1').route.add(own, { ns: 123, protocol: 'udp' });
    await lab.node('r3').set({ eventRateLimit: 0 });
    lab.run('source', `ping -c 1 -W 10 ${own}`);
    const send = (cpu) => once(sendOnCpu(lab, 'source', cpu, { address: own, count, gapMs: 0.1 }), 'exit');
    const drops = await dropsAt(network, 'r3', 2 * count, () => Promise.all([0, 1].map(send)));
    expect([drops.length, reasonsOf(drops)]).toEqual([2 * count, ['NO_SOCKET']]);
  });

  test('times a packet from its arrival, when another CPU ends its wait for a neighbour', async () => {
    const { lab, sink } = network;
    await network.mark({ traceType: 0xf80000 });
    lab.run('r3', 'nft -f -', firewall('input', 'icmpv6 type nd-neighbor-solicit'));
    lab.sysctl('r2', 'ipv6/neigh/to-r3/retrans_time_ms', 60_000);
    lab.run('r2', 'ip -6 neigh flush dev to-r3');
    const [{ address }] = JSON.parse(lab.run('r3', 'ip -j link show to-r2'));
    const answer = `ip neigh replace ${lab.address('r3', 'r2')} dev to-r3 lladdr ${address}`;
    const [, events] = await network.eventsDuring(async () => {
      await once(sendOnCpu(lab, 'source', 0, { address: sink, count: 1 }), 'exit');
      await sleep(100);
      lab.run('r2', `taskset -c 1 ${answer}`);
    });
    expect(events).toHaveLength(1);
    expect(events[0].data.transitDelay).toBeGreaterThan(90e6);
  });

  test('reports nothing that no route would have marked', async () => {
    const { lab } = network;
    await lab.node('r1').route.add('::/0', { ns: 123, protocol: 'udp', dport: 9 });
    lab.run('r1', 'nft -f -', firewall('prerouting', 'udp dport 8'));
    lab.run(
      'r1',
      'nft -f -',
      firewall('postrouting', 'oifname to-source udp dport 9').replace('ip6 t', 'ip6 u'),
    );
    const send = (from, address, port) => sendDatagrams(lab.udpSocket(from), { address, port, count: 2 });
    const [events] = await network.eventsDuring(async () => {
      // Another port; the router's own closed port; the way out of the domain; a probe that expires.
      await Promise.all([
        send('source', network.sink, 8),
        send('source', lab.address('r1'), 9),
        send('sink', lab.address('source'), 9),
      ]);
      lab.sysctl('source', 'ipv6/conf/to-r1/hop_limit', 1);
      await send('source', network.sink, 9);
      lab.sysctl('source', 'ipv6/conf/to-r1/hop_limit', 64);
      await network.datagrams({ count: 1, port: 9 });
    });
    expect(events.map(({ kind }) => kind)).toEqual(['dex']);
  });

  test.each(['r1', 'r2', 'r3'])('%s names a blackhole route', async (router) => {
    await network.mark();
    network.lab.run(router, `ip -6 route add blackhole ${network.sink}`);
    expect(reasonsOf(await lose(router))).toEqual(['BLACKHOLE_ROUTE']);
  });

  test.each([
    ['r1', 'r2'],
    ['r2', 'r3'],
    ['r3', 'sink'],
  ])('%s names a neighbour that does not answer, with the interface', async (router, next) => {
    const { lab } = network;
    await network.mark();
    lab.run(next, 'nft -f -', firewall('input', 'icmpv6 type nd-neighbor-solicit'));
    lab.sysctl(router, `ipv6/neigh/to-${next}/retrans_time_ms`, 200);
    lab.run(router, `ip -6 neigh flush dev to-${next}`);
    const drops = await lose(router);
    expect(reasonsOf(drops)).toEqual(['NEIGH_FAILED']);
    expect(drops[0].data).toMatchObject({
      egressId: 10 * Number(router[1]) + 2,
      hopLimit: 64 - Number(router[1]),
    });
  });

  test.each([
    ['r2', 'r3'],
    ['r3', 'sink'],
  ])('%s names a link without a carrier', async (router, next) => {
    const { lab } = network;
    await network.mark();
    const mac = JSON.parse(lab.run(next, `ip -j link show to-${router}`))[0].address;
    lab.run(next, `ip link set to-${router} down`);
    await until(() => /NO-CARRIER/.test(lab.run(router, `ip link show to-${next}`)));
    lab.run(
      router,
      `ip neigh replace ${lab.address(next, router)} lladdr ${mac} dev to-${next} nud permanent`,
    );
    expect(reasonsOf(await lose(router))).toEqual(['LINK_DOWN']);
  });

  test('names the neighbour too when what waits for it is purged', async () => {
    const { lab } = network;
    await network.mark();
    lab.run('r3', 'nft -f -', firewall('input', 'icmpv6 type nd-neighbor-solicit'));
    lab.run('r2', 'ip -6 neigh flush dev to-r3');
    const drops = await dropsAt(network, 'r2', 3, async () => {
      await network.datagrams({ count: 3, expected: 0 });
      lab.run('r2', 'ip -6 neigh flush dev to-r3');
    });
    expect(reasonsOf(drops)).toEqual(['NEIGH_FAILED']);
  });

  test('names a far end that refuses long frames', async () => {
    await network.mark();
    network.lab.run('r3', 'ip link set to-r2 mtu 1280');
    expect(reasonsOf(await lose('r2', 3, { size: 1300 }))).toEqual(['LINK_REFUSED']);
  });

  test('that tracks connections leaves each fragment its own mark', async () => {
    await network.mark();
    network.lab.run('r2', 'nft -f -', firewall('forward', 'ct state invalid'));
    for (const [member, port] of [
      ['source', 'to-r1'],
      ['r1', 'to-source'],
    ])
      network.lab.run(member, `ip link set ${port} mtu 1280`);
    const reports = await network.eventsDuring(() => network.datagrams({ count: 2, size: 3000 }));
    const marks = reports.map((events) =>
      events.map(({ flowId, sequence }) => `${flowId} ${sequence}`).sort(),
    );
    expect([marks[0].length, marks[1], marks[2]]).toEqual([6, marks[0], marks[0]]);
  });
});

describe.each(HOOKS)('under %s', (hook) => {
  const network = useNetwork(hook, { routers: 2 });

  test("a tunnel's end knows its egress, and every event its interfaces' indexes", async () => {
    const { lab } = network;
    await network.mark({ mode: 'encap' });
    const reader = await lab.node('r2').openReader({});
    await network.datagrams({ count: 1 });
    const batch = reader.read();
    const [event, ...indexes] = [batch.at(0), batch.ingressIndex(0), batch.egressIndex(0)];
    reader.close();
    expect(event).toMatchObject({ role: 'decap', data: { egressId: 22 } });
    expect(indexes).toEqual(
      ['to-r1', 'to-sink'].map((name) => JSON.parse(lab.run('r2', `ip -j link show ${name}`))[0].ifindex),
    );
  });
});

describe.each([
  ['tc', 'inline', false],
  ['xdp', 'encap', false],
  ['tc', 'inline', true],
])('a host that is a node, under %s, marked %s, and with an edge: %s', (hook, mode, hasEdge) => {
  const network = useNetwork('tc', { routers: 2, fresh: true });

  beforeEach(async () => {
    const { lab } = network;
    await lab.node('r2').attach('to-sink');
    if (hasEdge) {
      lab.run('sink', 'ip link add guest type veth peer name peer');
      lab.run('sink', 'nft -f -', firewall('prerouting', 'udp dport 1').replace('ip6 t', 'ip6 n'));
    }
    await lab.node('sink').apply({
      version: 1,
      node: { id: 9 },
      interfaces: [{ name: 'to-r2', hook }, ...(hasEdge ? [{ name: 'guest', edge: true }] : [])],
      namespaces: [{ id: 123 }],
    });
    await network.mark({ mode, ...(mode === 'encap' && { tundst: network.sink }) });
  });

  test('reports a closed port, a full socket and its firewall', async () => {
    const { lab, sink } = network;
    const sender = lab.udpSocket('source');
    const closed = await dropsAt(network, 'sink', 3, () =>
      sendDatagrams(sender, { address: sink, port: 9, count: 3 }),
    );
    expect(closed).toMatchObject(
      [0, 1, 2].map((sequence) => ({ reason: 'NO_SOCKET', role: 'decap', sequence })),
    );
    const refused = await dropsAt(network, 'sink', 1, () =>
      lab.tcpConnect('source', sink, 9).on('error', () => {}),
    );
    expect(refused).toMatchObject([{ reason: 'NO_SOCKET', packet: { protocol: 6 } }]);

    // This process reads nothing while it waits for another to send.
    lab.udpSocket('sink', 10).setRecvBufferSize(2000);
    const burst = `for n in 1 2 3 4 5 6 7 8 9 10 11 12; do printf %1000s >/dev/udp/${sink}/10; done`;
    const full = await dropsAt(network, 'sink', 5, () =>
      lab.node('source').netns.run(() => spawnSync('bash', ['-c', burst])),
    );
    expect(reasonsOf(full)).toEqual(['SOCKET_RCVBUFF']);

    lab.run('sink', 'nft -f -', firewall('input'));
    expect(
      reasonsOf(await dropsAt(network, 'sink', 3, () => network.datagrams({ count: 3, expected: 0 }))),
    ).toEqual(['NETFILTER_DROP']);
  });

  if (!hasEdge) {
    test('reports each segment of an aggregate that finds its socket full', async () => {
      const { lab, sink } = network;
      let received = 0;
      lab
        .udpSocket('sink', 10)
        .on('message', () => received++)
        .setRecvBufferSize(2000);
      const drops = await dropsAt(network, 'sink', 10, () =>
        lab.run('source', `${WIRE} gso ${sink} 10 1000 20`),
      );
      await until(() => received + drops.length === 20);
      expect(drops).toMatchObject(drops.map(() => ({ reason: 'SOCKET_RCVBUFF', segments: 1 })));
    });

    test('reports a datagram that it refuses once it has joined its fragments', async () => {
      const { lab, sink } = network;
      lab.run('source', 'ip link set to-r1 mtu 1280');
      lab.run('r1', 'ip link set to-source mtu 1280');
      const send = () =>
        sendDatagrams(lab.udpSocket('source'), { address: sink, port: 9, count: 2, size: 3000 });
      expect(await dropsAt(network, 'sink', 2, send)).toMatchObject(Array(2).fill({ reason: 'NO_SOCKET' }));
    });
  }

  test('reports no drop of healthy traffic', async () => {
    const drops = await dropsAt(network, 'sink', 0, async () => {
      await network.bulk();
      await network.datagrams({ count: 50 });
      network.ping(2);
      await sleep(300);
    });
    expect(drops).toEqual([]);
  });
});
