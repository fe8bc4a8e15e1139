import type { Hook } from '../node/config/types';
import { IoamError } from '../protocol/error';
import type { IoamEvent } from '../protocol/event';
import { formDomain, LAB_NAMESPACE } from './domain';
import { Lab } from './lab';
import { line } from './topology';
import { awaitPath, sendDatagrams } from './traffic';

export interface DemoOptions {
  hook: Hook;
  signal: AbortSignal;
  print(result: string): void;
  say(message: string): void;
}

const PACKETS = 5;
const PORT = 7000;
const EVENT_WAIT_MS = 10_000;

function nanosecondsOf({ time }: IoamEvent): bigint {
  return BigInt(Date.parse(`${time.slice(0, 19)}Z`)) * 1_000_000n + BigInt(time.slice(20, 29));
}

async function collect(events: AsyncIterable<IoamEvent>): Promise<IoamEvent[]> {
  const collected: IoamEvent[] = [];
  for await (const event of events) if (collected.push(event) === PACKETS) break;
  return collected;
}

function journeyText(journey: IoamEvent[]): string {
  const { flowId, sequence, packet } = journey[0];
  const hops = journey.map((event, index) => {
    const { nodeId, ingressId, egressId, hopLimit } = event.data;
    const delay = index
      ? `  +${(Number(nanosecondsOf(event) - nanosecondsOf(journey[index - 1])) / 1000).toFixed(1)} µs`
      : '';
    return `  node ${nodeId}  ${event.role.padEnd(7)}  in ${ingressId}  out ${egressId}  hop limit ${hopLimit}${delay}`;
  });
  return [`packet ${sequence} of flow ${flowId}: ${packet.src} > ${packet.dst}`, ...hops].join('\n');
}

async function showJourneys(lab: Lab, { signal, print }: DemoOptions): Promise<void> {
  const reading = new AbortController();
  const stop = (): void => reading.abort();
  const timer = setTimeout(stop, EVENT_WAIT_MS);
  signal.addEventListener('abort', stop);
  const reports = Promise.all(
    lab.topology.routers.map((router) => collect(lab.node(router).events({ signal: reading.signal }))),
  );
  lab.udpSocket('sink', PORT);
  await sendDatagrams(lab.udpSocket('source'), {
    address: lab.address('sink'),
    port: PORT,
    count: PACKETS,
    intervalMs: 100,
    signal,
  });
  const byRouter = await reports.finally(() => clearTimeout(timer));
  if (signal.aborted) return;
  if (byRouter.some((events) => events.length < PACKETS))
    throw new IoamError('SYSTEM', 'some routers did not report every packet');
  for (let sequence = 0; sequence < PACKETS; sequence++) {
    print(journeyText(byRouter.flatMap((events) => events.filter((event) => event.sequence === sequence))));
  }
}

export async function runDemo(options: DemoOptions): Promise<void> {
  const lab = await Lab.create(line(4));
  try {
    await formDomain(lab, options.hook);
    await awaitPath(lab, 'source', 'sink');
    await lab.node('r1').route.add(lab.address('sink'), { ns: LAB_NAMESPACE, dport: PORT });
    options.say(
      `source - r1 - r2 - r3 - r4 - sink is up, with the hook ${options.hook}; r1 marks packets and r4 strips them`,
    );
    if (!options.signal.aborted) await showJourneys(lab, options);
  } finally {
    await lab.close();
  }
}
