/**
 * What an event costs the collector, from its socket to the statistics, at several numbers of live flows.
 * The collector is a process of its own, and the figure is events per second of its CPU time, all threads.
 * `collector.js [udp] [FLOWS...]` chooses the cases.
 */
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { startCollector } from '../src/collector/start';
import type { CollectorStatus } from '../src/collector/types';
import { FIELD, readTemplates } from '../src/ipfix/decode/template';
import { DEFAULT_ENTERPRISE_NUMBER } from '../src/ipfix/elements';
import { UdpSocket } from '../src/ipfix/udp-socket';
import { MESSAGE_HEADER_LENGTH, SET_HEADER_LENGTH } from '../src/ipfix/wire';
import { NTP_EPOCH_OFFSET } from '../src/protocol/timestamp';
import { batchOf, messagesOf } from '../test/support/records';

const FLOW_COUNTS = [1000, 100_000, 1_000_000];
const NODES = [1, 2, 3, 4];
const MEASURED_PACKETS = 3_000_000;
/** Over UDP, about as many as an MTU of 1280 takes. */
const RECORDS_PER_MESSAGE = { tcp: 500, udp: 10 };
const RECORDS_PER_TEMPLATE = 500;
/** They fit a socket of the kernel's default size. */
const DATAGRAMS_PER_BURST = 100;
/** A prime, so that successive packets are of flows far apart, and each flow has its turn. */
const FLOW_STRIDE = 611_953;

type Transport = keyof typeof RECORDS_PER_MESSAGE;

interface Sender {
  records: number;
  /** Resolves when the collector can take the next. */
  write(message: Buffer): Promise<unknown>;
}

interface Reading {
  status: CollectorStatus;
  cpuSeconds: number;
  peakBytes: number;
}

async function runCollector(transport: string, flows: number): Promise<void> {
  const collector = await startCollector({
    ipfix: [`${transport}://127.0.0.1:0`],
    maxFlows: Math.max(flows, 250_000),
  });
  process.on('disconnect', () => collector.close());
  process.on('message', async () => {
    const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
    const cpuSeconds = (userCPUTime + systemCPUTime) / 1e6;
    process.send?.({
      status: await collector.status(),
      cpuSeconds,
      peakBytes: maxRSS * 1024,
    } satisfies Reading);
  });
  process.send?.(Number(new URL(collector.ipfix[0]).port));
}

/** A message from the agent's own encoder, and a function that makes copies of it for other packets. */
function messageMaker(node: number, records: number): (first: number, flows: number) => Buffer {
  const role = node === NODES[0] ? 'encap' : node === NODES.at(-1) ? 'decap' : 'transit';
  const batch = batchOf(Array(records).fill({ role, nodeId: node, hopLimit: 65 - node }));
  const model = messagesOf(batch, { observationDomain: node, messageLength: 65_535 }).at(-1) as Buffer;
  const view = new DataView(model.buffer, model.byteOffset, model.length);
  const templateEnd = MESSAGE_HEADER_LENGTH + model.readUInt16BE(MESSAGE_HEADER_LENGTH + 2);
  const start = MESSAGE_HEADER_LENGTH + SET_HEADER_LENGTH;
  const template = readTemplates(view, start, templateEnd, false, DEFAULT_ENTERPRISE_NUMBER)?.[0].template;
  if (!template) throw new Error('the message does not start with its template');
  return (first, flows) => {
    view.setUint32(8, first);
    for (let index = 0; index < records; index++) {
      const packet = first + index;
      const flow = (packet * FLOW_STRIDE) % flows;
      const microseconds = 4 * packet + node * 100 + ((packet * node * 7919) % 90);
      template.place(view, templateEnd + SET_HEADER_LENGTH + index * template.minLength, model.length);
      view.setUint32(template.offset(FIELD.flowId), flow);
      view.setUint32(template.offset(FIELD.src) + 12, flow);
      view.setUint32(template.offset(FIELD.sequence), Math.floor(packet / flows));
      view.setUint32(template.offset(FIELD.time), NTP_EPOCH_OFFSET + 1.7e9 + Math.floor(microseconds / 1e6));
      view.setUint32(template.offset(FIELD.time) + 4, ((microseconds % 1e6) / 1e6) * 2 ** 32);
    }
    if (first % RECORDS_PER_TEMPLATE === 0) return Buffer.from(model);
    const message = Buffer.concat([model.subarray(0, MESSAGE_HEADER_LENGTH), model.subarray(templateEnd)]);
    message.writeUInt16BE(message.length, 2);
    return message;
  };
}

function streamTo(port: number, signal: AbortSignal): Sender {
  const socket = connect(port, '127.0.0.1');
  signal.addEventListener('abort', () => socket.destroy());
  return {
    records: RECORDS_PER_MESSAGE.tcp,
    write: async (message) => socket.write(message) || once(socket, 'drain'),
  };
}

/** UDP has no flow control, so each burst waits until the kernel shows the collector's socket as empty. */
async function datagramsTo(port: number, signal: AbortSignal): Promise<Sender> {
  const socket = await UdpSocket.connect('127.0.0.1', port, signal);
  const empty = new RegExp(`: 0100007F:${port.toString(16).padStart(4, '0')} \\S+ \\S+ 0+:0+ `, 'i');
  const burst: Buffer[] = [];
  return {
    records: RECORDS_PER_MESSAGE.udp,
    async write(message) {
      if (burst.push(message) < DATAGRAMS_PER_BURST) return;
      while (!empty.test(readFileSync('/proc/net/udp', 'latin1'))) await sleep(1);
      await socket.send({
        lengths: burst.map(({ length }) => length),
        bytes: Buffer.concat(burst.splice(0)),
      });
    },
  };
}

async function read(collector: ChildProcess): Promise<Reading> {
  collector.send('read');
  return (await once(collector, 'message'))[0];
}

/** Sends the packets from `first` to `end`, and waits until the collector has settled them all. */
async function send(
  collector: ChildProcess,
  sender: Sender,
  flows: number,
  first: number,
  end: number,
): Promise<Reading> {
  const makers = NODES.map((node) => messageMaker(node, sender.records));
  for (let packet = first; packet < end; packet += sender.records) {
    for (const make of makers) await sender.write(make(packet, flows));
  }
  for (;;) {
    await sleep(250);
    const reading = await read(collector);
    const { received, pendingEvents, joined } = reading.status;
    if (received.sequenceGaps === 0 && (received.events < end * NODES.length || pendingEvents > 0)) continue;
    const faults = joined.lost + joined.uncertain + joined.missingEvents + joined.detailsDropped;
    if (joined.packets === end && faults === 0 && reading.status.flows === flows) return reading;
    throw new Error(`the run does not count: ${JSON.stringify(reading.status)}`);
  }
}

async function measure(transport: Transport, flows: number): Promise<object> {
  const collector = fork(__filename, ['collector', transport, String(flows)]);
  const [port] = await once(collector, 'message');
  const done = new AbortController();
  try {
    const sender = await (transport === 'udp' ? datagramsTo : streamTo)(port, done.signal);
    const warm = Math.max(flows, 1_000_000);
    const before = await send(collector, sender, flows, 0, warm);
    const after = await send(collector, sender, flows, warm, warm + MEASURED_PACKETS);
    const perSecond = (MEASURED_PACKETS * NODES.length) / (after.cpuSeconds - before.cpuSeconds);
    return {
      flows,
      'events/s': Math.round(perSecond / 1e4) * 1e4,
      'ns/event': Math.round(1e9 / perSecond),
      'peak MB': Math.round(after.peakBytes / 1e6),
    };
  } finally {
    done.abort();
    collector.disconnect();
  }
}

async function main(args: string[]): Promise<void> {
  if (args[0] === 'collector') return runCollector(args[1], Number(args[2]));
  const transport = args[0] === 'udp' ? 'udp' : 'tcp';
  const counts = args.filter((arg) => arg !== transport).map(Number);
  console.log(
    `${cpus()[0].model}, Node ${process.version}; ${NODES.length} events a packet, over ${transport.toUpperCase()}`,
  );
  const results: object[] = [];
  for (const flows of counts.length > 0 ? counts : FLOW_COUNTS) results.push(await measure(transport, flows));
  console.table(results);
}

void main(process.argv.slice(2));
