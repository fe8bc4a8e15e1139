/** IPv4 flows, also where routers of the first release report only the tunnel around them. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchDirectory } from '../support/cleanup';
import { ioamctl, ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { until } from '../support/wait';
import { CLEAN, Domain, droppedAt, type Event, perHop, trip, trips, without } from './domain';
import { messagesFor, send, settled } from './live';
import { natsWorker, startNats } from './nats-servers';

const IPV4 = { src: '10.1.0.1', dst: '10.5.0.2' };
const TUNNEL = { src: 'fd00:2::1', dst: 'fd00:4::2', protocol: 4, srcPort: null, dstPort: null };
const WHOLE_WAY = [{ nodes: [1, 2, 3, 4] }];

/** The events of one packet, of which the `released` nodes do not look into the tunnel. */
const ipv4Trip = (sequence: number, released: number[] = [], options = {}): Event[] =>
  trip(sequence, { ...IPV4, length: 128, ...options }).map((event) =>
    released.includes(event.nodeId) ? { ...event, ...TUNNEL, length: event.length + 40 } : event,
  );

const findingsOf = (domain: Domain) => domain.wait(8).topology().findings;

function recordingOf(events: Event[]) {
  const file = join(scratchDirectory(), 'all.ipfix');
  writeFileSync(file, Buffer.concat(messagesFor(events)));
  return file;
}

test('flows and journeys have the real addresses, which only the filters of IPv4 match', () => {
  const domain = new Domain().send([...trips(5, (n) => ipv4Trip(n)), ...trips(3)]).wait();
  expect(domain.flows({ dst: '10.5.0.0/16' })).toMatchObject([
    { ...CLEAN, ...IPV4, packets: 5, paths: WHOLE_WAY },
  ]);
  expect(domain.journeys({ address: IPV4.src })).toHaveLength(5);
  const sources = (query) => domain.flows(query).map(({ src }) => src);
  expect(
    [
      { address: '::/0' },
      { src: '0.0.0.0/0' },
      { search: '10.5.' },
      { search: '10.0.0.0/8' },
      { dst: '10.6.0.0/16' },
    ].map(sources),
  ).toEqual([['fd00:1::1'], [IPV4.src], [IPV4.src], [IPV4.src], []]);
});

test('where one destination ends says nothing of another', () => {
  const unseen = trips(5, (n) => ipv4Trip(n, [], { dst: '10.5.0.200', flowId: 9 }).slice(0, 2));
  const domain = new Domain().send([...trips(5, (n) => ipv4Trip(n)), ...unseen]).wait(8);
  expect(domain.flows({ flow: 9 })).toMatchObject([{ lost: 0, uncertain: 5 }]);
});

test.each([
  ['IP_RPFILTER', 'firewall', 'reverse-path filter'],
  ['IP_LOCAL_SOURCE', 'firewall', 'source address'],
  ['IP_INADDRERRORS', 'no-route', 'forwarding is off'],
  ['IP_CSUM', 'other', 'bad checksum in the IPv4 header'],
  ['ICMP_CSUM', 'other', 'bad checksum'],
  ['PKT_TOO_BIG', 'large-packets', 'too big'],
  ['IP_INHDR', 'hop-limit', 'bad header'],
])('a drop for %s has the cause %s', (reason, cause, words) => {
  expect(findingsOf(new Domain().send(droppedAt(ipv4Trip(0), 4, reason)))).toMatchObject([
    { cause, nodes: [4], text: expect.stringContaining(words) },
  ]);
});

test("a probe that expires at the tunnel's end is no loss", () => {
  const probe = ipv4Trip(0).map((event) => ({ ...event, hopLimit: event.hopLimit - 61 }));
  const domain = new Domain().send(droppedAt(probe, 4, 'IP_INHDR'));
  expect([domain.flow(), findingsOf(domain)]).toMatchObject([{ probes: 1, lost: 0 }, []]);
});

test.each([
  [{ length: 1400 }, 1400],
  [{ length: 52 + 10 * 1348, segments: 10 }, 1405],
])('the size of lost packets like %j is that of IPv4', (large, bytes) => {
  const events = trips(20, (n) => (n % 2 ? ipv4Trip(n, [2], large).slice(0, 2) : ipv4Trip(n, [2])));
  expect(findingsOf(new Domain().send(events))).toMatchObject([
    { cause: 'large-packets', nodes: [2, 3], text: expect.stringContaining(` ${bytes} bytes or more`) },
  ]);
});

describe('with routers of the first release', () => {
  /** IPv6 shows the model every link, so that a router without events would be missed. */
  const knownDomain = () => new Domain().send(trips(5, (n) => trip(n, { flowId: 1 })));
  const othersThanIpv6 = (domain: Domain) => domain.flows().filter(({ src }) => src !== 'fd00:1::1');

  test.each([[[2]], [[3]], [[2, 3]]])('at %j, a clean path is one flow and has no finding', (released) => {
    const domain = knownDomain().send(trips(20, (n) => ipv4Trip(n, released)));
    expect(findingsOf(domain)).toEqual([]);
    expect(othersThanIpv6(domain)).toMatchObject([{ ...CLEAN, ...IPV4, packets: 20, paths: WHOLE_WAY }]);
  });

  test('their events may come first, and split an aggregate', () => {
    const events = ipv4Trip(0, [2], { segments: 2, length: 2000 });
    const parts = [0, 1].map((part) => ({
      ...events[1],
      segments: 1,
      length: 1066,
      at: events[1].at + part,
    }));
    const domain = new Domain().send(parts).wait(1).send(without(events, 2));
    expect(domain.flow()).toMatchObject({ ...CLEAN, packets: 2, paths: WHOLE_WAY });
  });

  test("their drops, and losses on either side of them, are the packet's own", () => {
    const fates = [
      (events: Event[]) => droppedAt(events, 2, 'IP_OUTNOROUTES'),
      (events: Event[]) => events.slice(0, 1),
      (events: Event[]) => events.slice(0, 2),
    ];
    const domain = new Domain().send(droppedAt(ipv4Trip(0, [2]), 3, 'NOMEM'));
    domain.send(trips(30, (n) => (fates[n % 10] ?? Array.from)(ipv4Trip(n + 1, [2]))));
    expect(
      findingsOf(domain)
        .map(({ cause, nodes, packets }) => `${cause} ${nodes} ${packets}`)
        .sort(),
    ).toEqual(['link-loss 1,2 3', 'link-loss 2,3 3', 'no-route 2 3', 'other 3 1']);
    expect(perHop(domain.flow(), 'lost')).toEqual({ '1>2': 6, '2>3': 4, '3>4': 0 });
  });

  test.each([[[1, 2, 3]], [[1, 2, 3, 4]]])('both directions of %j may have the same numbers', (path) => {
    const back = { path: path.toReversed(), src: IPV4.dst, dst: IPV4.src };
    const events = trips(10, (n) => [
      ...ipv4Trip(n, [2], { path }),
      ...ipv4Trip(n, [2], { ...back, at: n * 1e6 + 5e4 }),
    ]);
    const domain = new Domain().send(events);
    expect([findingsOf(domain), domain.flows()]).toMatchObject([
      [],
      Array(2).fill({ ...CLEAN, packets: 10 }),
    ]);
  });

  test('events whose packet nobody else reported make no flow, but a drop is still told', () => {
    const events = trips(10, (n) =>
      without(n ? ipv4Trip(n, [2, 3]) : droppedAt(ipv4Trip(n, [2, 3]), 3), 1, 4),
    );
    const domain = knownDomain().send(events);
    expect(findingsOf(domain)).toMatchObject([{ cause: 'firewall', nodes: [3], packets: 1 }]);
    expect([othersThanIpv6(domain), domain.counts]).toMatchObject([[], { unjoinedEvents: 20, uncertain: 0 }]);
  });

  test('without a flow ID nothing joins, and nothing healthy is blamed', () => {
    const domain = knownDomain().send(trips(20, (n) => ipv4Trip(n, [2], { flowId: null })));
    expect(findingsOf(domain)).toEqual([]);
    domain.send(
      trips(20, (n) => ipv4Trip(20 + n, [2], { flowId: null, at: 8e9 + n * 1e6 }).slice(0, n === 5 ? 2 : 4)),
    );
    expect(findingsOf(domain)).toMatchObject([{ cause: 'place-unknown', packets: 1 }]);
    expect(othersThanIpv6(domain)).toMatchObject([{ ...IPV4, packets: 40, lost: 1 }]);
  });

  test.each([
    ['all are of it', [1, 2, 3, 4]],
    ['the later ones look inside', [1, 2]],
  ])("somebody else's tunnel that one marks inline is diagnosed where %s", (_, released) => {
    const domain = new Domain().send(trips(30, (n) => ipv4Trip(n, released).slice(0, n % 10 === 5 ? 2 : 4)));
    expect(findingsOf(domain)).toMatchObject([{ cause: 'link-loss', nodes: [2, 3], packets: 3 }]);
    expect(domain.counts).toMatchObject({ packets: 30, lost: 3, uncertain: 0, missingEvents: 0 });
    expect(domain.flows({ protocol: 4 })).toMatchObject([{ src: TUNNEL.src, lost: 3 }]);
  });

  test('such a tunnel is not taken for an IPv4 flow with the same numbers', () => {
    const events = trips(10, (n) => [
      ...ipv4Trip(n),
      ...ipv4Trip(n, [5, 6, 7], { path: [5, 6, 7], length: 500 }),
    ]);
    expect(new Domain().send(events).wait(8).flows()).toMatchObject(Array(2).fill({ ...CLEAN, packets: 10 }));
  });

  const MIXED = trips(20, (n) => (n === 7 ? droppedAt(ipv4Trip(n, [2]), 2) : ipv4Trip(n, [2])));
  const JOINED = [{ ...IPV4, packets: 20, missingEvents: 0, drops: [{ node: 2, reason: 'NETFILTER_DROP' }] }];

  test('recordings join too, and the report shows the addresses', () => {
    const file = recordingOf(MIXED);
    expect(JSON.parse(ioamctl(`collect --json --file ${file}`).stdout).flows).toMatchObject(JOINED);
    expect(ioamctl(`collect --report --file ${file}`).stdout).toContain('udp 10.1.0.1:40000 > 10.5.0.2:7000');
  });

  test('so do events that reach different collectors', async () => {
    const { url: nats } = await startNats();
    const workers = await Promise.all([0, 1].map(() => natsWorker({ nats, settleMs: 3000 })));
    for (const worker of workers)
      await until(async () => (await worker.status()).nats.partitions.length === 8);
    await Promise.all([
      send(workers[0].ipfix[0], without(MIXED, 2)),
      send(workers[1].ipfix[0], without(MIXED, 1, 3, 4)),
    ]);
    await settled(workers[0], 20);
    expect((await workers[0].flows()).flows).toMatchObject(JOINED);
  });

  test('its collector skips IPv4 records, and is left with what such routers say of the tunnel', async () => {
    const file = recordingOf([
      ...trips(20, (n) => ipv4Trip(n, [2])),
      ...trips(5, (n) => trip(n, { flowId: 1 })),
    ]);
    const { flows, status, topology } = JSON.parse(
      (await ioamctlAsync(`collect --json --file ${file}`, { cli: RELEASED_CLI })).stdout,
    );
    expect(topology.findings).toMatchObject([{ kind: 'uncertain', nodes: [2] }]);
    expect(status.received).toMatchObject({ foreignRecords: 60, malformed: 0, sequenceGaps: 0 });
    expect(flows.sort((a, b) => a.protocol - b.protocol)).toMatchObject([
      { protocol: 4, lost: 0, uncertain: 20 },
      { protocol: 17, packets: 5, lost: 0, uncertain: 0 },
    ]);
  });
});
