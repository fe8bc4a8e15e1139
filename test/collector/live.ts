import { once } from 'node:events';
import { connect } from 'node:net';
import { startCollector } from '../../src/collector/start';
import { afterTest } from '../support/cleanup';
import { until } from '../support/wait';
import { byNode, delayed, droppedAt, EPOCH, type Event, Exporter, trip, trips } from './domain';

export async function running(options = {}) {
  const collector = await startCollector({
    ipfix: ['tcp://127.0.0.1:0'],
    http: '127.0.0.1:0',
    // Long enough that a few stalls of this process do not part the events of one packet.
    settleMs: 2000,
    ...options,
  });
  afterTest(() => collector.close());
  return collector;
}

export const messagesFor = (events: Event[], now = EPOCH * 1000) =>
  byNode(events).flatMap(([node, own]) => new Exporter(node).events(own, now));

/** Over TCP, in one piece. */
export async function sendMessages(url: string, messages: Buffer[]) {
  const socket = connect(Number(new URL(url).port), '127.0.0.1');
  await once(socket.end(Buffer.concat(messages)), 'close');
}

export const send = (url: string, events: Event[]) => sendMessages(url, messagesFor(events));

export const settled = (collector, packets: number) =>
  until(async () => {
    const { joined, pendingEvents } = await collector.status();
    return joined.packets >= packets && pendingEvents === 0;
  }, `${packets} packets to settle`);

/** 40 flows to ports from 7000, of 10 packets a round. Node 3 drops one in ten of the first five, and after their first is slow to reach. */
export const traffic = (round = 0) =>
  trips(400, (n) => {
    const packet = trip(10 * round + Math.floor(n / 40), { dstPort: 7000 + (n % 40) });
    const events = delayed(packet, n < 40 ? 0 : 5e6, 3, 4);
    return n < 5 ? droppedAt(events, 3) : events;
  });

/** Node 2's names, of which one would be markup if it were not kept as text. */
export function namesOfNode2() {
  const exporter = new Exporter(2);
  exporter.identity = {
    name: '<b>"r2"</b>',
    namespaces: [123],
    interfaces: [{ index: 7, id: 103, name: 'east', up: true, edge: false, attached: true }],
  };
  return exporter.counts();
}

export async function withTraffic(options = {}) {
  const collector = await running(options);
  await sendMessages(collector.ipfix[0], [...namesOfNode2(), ...messagesFor(traffic())]);
  await settled(collector, 400);
  return collector;
}

/** All that does not depend on when the events arrived. */
export async function picture(collector) {
  const { flows } = await collector.flows();
  const { nodes, links } = await collector.topology();
  const text = JSON.stringify([flows.sort((a, b) => a.dstPort - b.dstPort), nodes, links], (key, value) =>
    /Seen$|^recent$/.test(key) ? undefined : value,
  );
  return JSON.parse(text);
}
