/** Sends a probe, and gives what the hosts saw of it. */
import { createHash } from 'node:crypto';
import { ECHO, HEADER_BYTES } from './family';
import { type Network, SERVICE_PORT } from './network';
import { ANYCAST, serviceAddress } from './plan';
import { type Probe, USUAL_HOP_LIMIT } from './probes';

const CLOSED_PORT = 7009;
/** Of UDP and of an echo alike. */
export const TRANSPORT_BYTES = 8;

export interface Message {
  host: string;
  source: string;
  hopLimit: number;
  trafficClass: number;
  bytes: Buffer;
}

export interface Exchange {
  probe: Probe;
  destination: string;
  /** The source port, or an echo's identifier. */
  port: number;
  payloads: Buffer[];
  datagrams: Message[];
  icmp: Message[];
  packets: { host: string; direction: string; bytes: Buffer }[];
  connection?: { host: string; outcome: string };
}

function payloadsOf({ kind, sizes }: Probe, port: number): Buffer[] {
  if (kind === 'tcp') return [];
  return sizes.map((size, index) => {
    const outputLength = size - HEADER_BYTES - TRANSPORT_BYTES;
    // The first byte keeps it from passing for IPFIX, which is never marked.
    return createHash('shake128', { outputLength }).update(`${port} ${index}`).digest().fill(0xff, 0, 1);
  });
}

function commandsFor(probe: Probe, destination: string, port: number, payloads: Buffer[]): string[] {
  const { kind, sizes, fragmentAt = 0, hopLimit = USUAL_HOP_LIMIT, to } = probe;
  const flow = `${port} ${destination} ${to === 'closed port' ? CLOSED_PORT : SERVICE_PORT}`;
  const udp = (payload: Buffer, segment = 0) =>
    `udp ${flow} ${hopLimit} ${fragmentAt} ${segment} ${payload.toString('hex')}`;
  if (kind === 'tcp') return [`tcp ${flow} ${sizes[0]} ${sizes.length}`];
  if (kind === 'train') return [udp(Buffer.concat(payloads), payloads[0].length)];
  if (kind === 'udp') return payloads.map((payload) => udp(payload));
  const header = Buffer.from([ECHO.request, 0, 0, 0, port >> 8, port, 0, 0]).toString('hex');
  return payloads.map((payload) => `icmp ${destination} ${fragmentAt} ${header}${payload.toString('hex')}`);
}

export async function send({ plan, endpoints }: Network, probe: Probe, port: number): Promise<Exchange> {
  const destination = probe.to === 'anycast' ? ANYCAST : serviceAddress(plan);
  const payloads = payloadsOf(probe, port);
  const lines = await endpoints.run(commandsFor(probe, destination, port, payloads));
  const linesOf = (...kinds: string[]) => lines.filter(([kind]) => kinds.includes(kind));
  const toMessage = ([, host, source, hopLimit, trafficClass, hex]: string[]): Message => ({
    host,
    source,
    hopLimit: Number(hopLimit),
    trafficClass: Number(trafficClass),
    bytes: Buffer.from(hex, 'hex'),
  });
  return {
    probe,
    destination,
    port,
    payloads,
    datagrams: linesOf('udp').map(toMessage),
    icmp: linesOf('icmp').map(toMessage),
    packets: linesOf('in', 'out').map(([direction, host, hex]) => ({
      host,
      direction,
      bytes: Buffer.from(hex, 'hex'),
    })),
    connection: linesOf('tcp').map(([, host, ...words]) => ({ host, outcome: words.join(' ') }))[0],
  };
}
