/** Sends a probe, and gives what the hosts saw of it. */
import { createHash } from 'node:crypto';
import { checksum, u16 } from '../support/packet';
import { type Family, IPV4, IPV6 } from './family';
import { type Network, SERVICE_PORT } from './network';
import { anycastAddress, serviceAddress } from './plan';
import { type Probe, USUAL_HOP_LIMIT } from './probes';

const CLOSED_PORT = 7009;
/** Of UDP and of an echo alike. */
export const TRANSPORT_BYTES = 8;
/** With room for nine addresses. */
const RECORD_ROUTE = Buffer.concat([Buffer.from([7, 39, 4]), Buffer.alloc(37)]);

export interface Message {
  host: string;
  family: Family;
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

const optionsOf = ({ recordsRoute }: Probe) => (recordsRoute ? RECORD_ROUTE : Buffer.alloc(0));

function payloadsOf(family: Family, probe: Probe, port: number): Buffer[] {
  const { kind, sizes } = probe;
  if (kind === 'tcp') return [];
  return sizes.map((size, index) => {
    const outputLength = size - family.headerBytes - optionsOf(probe).length - TRANSPORT_BYTES;
    // The first byte keeps it from passing for IPFIX, which is never marked.
    return createHash('shake128', { outputLength }).update(`${port} ${index}`).digest().fill(0xff, 0, 1);
  });
}

function echoRequest(family: Family, identifier: number, payload: Buffer): Buffer {
  const message = Buffer.concat([
    Buffer.from([family.echo.request, 0, 0, 0]),
    u16(identifier),
    u16(0),
    payload,
  ]);
  // The kernel sums ICMPv6 itself.
  if (family === IPV4) message.writeUInt16BE(checksum(message), 2);
  return message;
}

function commandsFor(
  family: Family,
  probe: Probe,
  destination: string,
  port: number,
  payloads: Buffer[],
): string[] {
  const { kind, sizes, fragmentAt = 0, hopLimit = USUAL_HOP_LIMIT, to } = probe;
  const flow = `${port} ${destination} ${to === 'closed port' ? CLOSED_PORT : SERVICE_PORT}`;
  const header = `${hopLimit} ${fragmentAt} ${optionsOf(probe).toString('hex') || '-'}`;
  const udp = (payload: Buffer, segment = 0) => `udp ${flow} ${header} ${segment} ${payload.toString('hex')}`;
  if (kind === 'tcp') return [`tcp ${flow} ${sizes[0]} ${sizes.length}`];
  if (kind === 'train') return [udp(Buffer.concat(payloads), payloads[0].length)];
  if (kind === 'udp') return payloads.map((payload) => udp(payload));
  return payloads.map(
    (payload) => `icmp ${destination} ${header} ${echoRequest(family, port, payload).toString('hex')}`,
  );
}

export async function send({ plan, endpoints }: Network, probe: Probe, port: number): Promise<Exchange> {
  const destination = probe.to === 'anycast' ? anycastAddress(plan) : serviceAddress(plan);
  const payloads = payloadsOf(plan.family, probe, port);
  const lines = await endpoints.run(commandsFor(plan.family, probe, destination, port, payloads));
  const linesOf = (...kinds: string[]) => lines.filter(([kind]) => kinds.includes(kind));
  const toMessage = ([, host, source, hopLimit, trafficClass, hex]: string[]): Message => ({
    host,
    family: source.includes('.') ? IPV4 : IPV6,
    source: source.replace('::ffff:', ''),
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
