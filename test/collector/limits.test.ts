import { deserialize, serialize } from 'node:v8';
import fc from 'fast-check';
import { MAX_PACKET_EVENTS } from '../../src/collector/join/intake';
import { Joiner } from '../../src/collector/join/joiner';
import { EVENT, MAX_FLOW_PATHS } from '../../src/collector/join/layouts';
import { ABSENT, Pending } from '../../src/collector/join/pending';
import { MAX_NODES } from '../../src/collector/model/network';
import { CLEAN, Domain, droppedAt, trip, trips, without } from './domain';

const ports = (count: number, first = 0) => trips(count, (n) => trip(0, { srcPort: first + n }));

test('a full flow table evicts quiet flows, and a new one inherits nothing', () => {
  const domain = new Domain({ maxFlows: 10 })
    .send(trips(10, (n) => droppedAt(trip(0, { srcPort: n }), 3)))
    .wait();
  expect(domain.send(ports(10, 100)).wait().flows()).toMatchObject(Array(10).fill({ ...CLEAN, packets: 1 }));
  expect(domain.counts).toMatchObject({ flowsEvicted: 10, refusedEvents: 0 });
  expect(domain.journeys({ outcome: 'dropped' })).toEqual([]);
});

test('it refuses new flows while the others have events waiting', () => {
  const domain = new Domain({ maxFlows: 10 }).send(ports(12)).wait();
  expect(domain.counts).toMatchObject({ packets: 10, lost: 0, flowsEvicted: 0, refusedEvents: 8 });
});

test('too many waiting events settle packets early, and none as lost', () => {
  const domain = new Domain({ maxPendingEvents: 1000 }).send(trip(0)).wait();
  domain.send(trips(2000, (n) => trip(n + 1)));
  expect(domain.joiner.state.pending.length).toBeLessThanOrEqual(1000);
  expect(domain.flow()).toMatchObject({ lost: 0, duplicates: 0 });
  expect(domain.counts.settledEarly).toBeGreaterThan(0);
});

test('nodes, the events of one packet and the paths of one flow have limits', () => {
  const domain = new Domain();
  const send = (events) => domain.deliver(1, domain.exporter(1).events(events)).wait().counts;
  expect(send(trips(MAX_FLOW_PATHS + 3, (n) => trip(n, { path: [1, 10 + n, 2] }))).detailsDropped).toBe(3);
  expect(domain.flows()).toMatchObject([{ packets: MAX_FLOW_PATHS + 3, lost: 0, uncertain: 0 }]);
  expect(send(trips(MAX_PACKET_EVENTS + 5, () => [trip(100)[0]])).refusedEvents).toBe(5);
  send(trips(MAX_NODES, (n) => [{ ...trip(200 + n)[0], nodeId: 1000 + n }]));
  expect(domain.topology().nodes).toHaveLength(MAX_NODES);
  domain.wait(620);
  send(trip(9000, { at: 7e11 }));
  expect(domain.topology().nodes).toHaveLength(4);
});

test('the ring of waiting events finds every head as it grows and wraps', () => {
  fc.assert(
    fc.property(
      fc.nat(2 ** 30 - 1),
      fc.array(fc.integer({ min: -1500, max: 1500 }), { maxLength: 8 }),
      (first, steps) => {
        let pending = new Pending(20_000, {
          first: first % 2 ? first : 2 ** 30 - 700,
          ints: new Int32Array(0),
        });
        let [oldest, next] = [0, 0];
        for (const step of steps) {
          for (let count = 0; count < step; count++, next++) pending.push(next % 7, next, next % 7, ABSENT);
          for (let count = 0; count < -step && oldest < next; count++, oldest++) pending.shift();
          if (step % 3 === 0) pending = new Pending(20_000, pending.save());
        }
        const all = Array.from({ length: next }, (_, sequence) => sequence);
        const found = all
          .map((sequence) => pending.find(sequence % 7, sequence, sequence % 7))
          .filter((position) => position !== ABSENT);
        expect(found.map((position) => pending.events.int(pending.at(position), EVENT.sequence))).toEqual(
          all.slice(oldest),
        );
      },
    ),
    { seed: 9326, numRuns: 40 },
  );
});

test('a joiner restored from its saved state goes on as if it had never stopped', () => {
  const run = (interrupt: boolean) => {
    const domain = new Domain({ maxFlows: 8 });
    for (let round = 0; round < 8; round++) {
      const events = trips(60, (n) => {
        const whole = trip(round * 60 + n, {
          srcPort: (round >> 2) * 5 + (n % 5),
          at: round * 2e9 + n * 1e6,
        });
        return n % 7 ? without(whole, n % 11) : droppedAt(whole, 3);
      });
      domain.send(without(events, 4)).wait(1);
      if (interrupt)
        domain.backend.joiner = new Joiner(domain.limits, deserialize(serialize(domain.joiner.state.save())));
      domain.send(without(events, 1, 2, 3)).wait(1);
    }
    return JSON.stringify([domain.wait().flows(), domain.topology(), domain.journeys(), domain.counts]);
  };
  expect(run(true)).toEqual(run(false));
});

test('whatever the events, no count is negative and no packet has two fates', () => {
  const event = fc.record({
    nodeId: fc.integer({ min: 1, max: 4 }),
    role: fc.constantFrom('encap', 'transit', 'transit', 'decap'),
    kind: fc.constantFrom('dex', 'dex', 'dex', 'drop'),
    reason: fc.constantFrom('QDISC_DROP', 'NETFILTER_DROP'),
    hopLimit: fc.integer({ min: 60, max: 64 }),
    segments: fc.constantFrom(1, 1, 2, 5),
    sequence: fc.nat(5),
    egressId: fc.nat(1),
    at: fc.nat(5000),
  });
  fc.assert(
    fc.property(fc.array(event, { minLength: 1, maxLength: 30, size: 'max' }), (events) => {
      const domain = new Domain().send(events);
      const flow = domain.flow();
      expect(JSON.stringify([flow, domain.topology(), domain.journeys()])).not.toMatch(
        /(?<!offsetNs|driftPpm)":-\d/,
      );
      for (const { packets, lost, uncertain } of [flow, ...flow.hops])
        expect(lost + uncertain).toBeLessThanOrEqual(packets);
    }),
    { seed: 9326, numRuns: 300 },
  );
});
