/** Boils an exchange down to what must be the same with marking and without. */
import { isMarked, PROTOCOL, parseError, parsePacket } from './family';
import { clientAddress, loopback, type Plan } from './plan';
import { isFragmented } from './probes';
import { type Exchange, type Message, TRANSPORT_BYTES } from './traffic';

/** Lists are sorted. An aspect of things that did not happen is left out. */
export interface Outcome {
  connection?: string;
  /** The numbers of the payloads that arrived; -1 for one that was never sent. */
  arrived?: number[];
  /** Likewise, for echo replies. */
  answered?: number[];
  inOrder: boolean;
  servers?: string[];
  sources?: string[];
  hopLimits?: number[];
  trafficClasses?: number[];
  /** Of the packets that arrived: Don't Fragment, and the type, length and pointer of an option. */
  headers?: string[];
  markReachedHost: boolean;
  /** Without repeats, since a train draws one error or several, depending on where it is cut. */
  told: { host: string; error: string; mtu?: number; by: string }[];
  /** `own`, or what is wrong. */
  quotes?: string[];
  quotedHopLimits?: number[];
  /** How many bytes fewer than an error has room for. */
  quotesShortBy?: number[];
}

function distinct<T>(values: T[]): T[] | undefined {
  const byText = new Map(values.map((value) => [JSON.stringify(value), value]));
  return values.length ? [...byText.keys()].sort().map((text) => byText.get(text)) : undefined;
}

/** Routers side by side get one name, since a flow may take either. */
export function ownerOf(plan: Plan, source: string): string {
  const owner = plan.segments
    .flatMap(({ number, ends }) => ends.filter((_, side) => plan.family.address(number, side + 1) === source))
    .concat(plan.members.filter((member) => member.hook && loopback(member) === source))
    .at(0);
  return owner?.name.replace(/(?<=\d)[ab]$/, '') ?? source;
}

function judgeQuote(plan: Plan, exchange: Exchange, host: string, quote: Buffer): string {
  const { probe, destination, port, payloads } = exchange;
  if (isMarked(quote)) return 'marked';
  const packet = parsePacket(quote);
  // What the server sent has its own addresses, and TCP's data is not kept.
  if (host !== 'client') return 'own';
  if (packet.source !== clientAddress(plan) || packet.destination !== destination)
    return `from ${packet.source} to ${packet.destination}`;
  const transport = packet.payload;
  if (transport.readUInt16BE(probe.kind === 'ping' ? 4 : 0) !== port) return 'another port';
  if (probe.kind === 'tcp') return 'own';
  const data = transport.subarray(TRANSPORT_BYTES);
  const candidates = probe.kind === 'train' ? [...payloads, Buffer.concat(payloads)] : payloads;
  const sent = candidates.filter((payload) => payload.subarray(0, data.length).equals(data));
  if (!sent.length) return 'other data';
  const hasItsLength = sent.some(
    ({ length }) => packet.headerBytes + TRANSPORT_BYTES + length === packet.length,
  );
  return hasItsLength || isFragmented(probe) ? 'own' : `length ${packet.length}`;
}

function errorsOf(plan: Plan, exchange: Exchange) {
  const errors = exchange.icmp.flatMap((message) => {
    const error = parseError(message.family, message.bytes);
    return error ? [{ ...message, ...error }] : [];
  });
  const told = errors.map(({ host, name, mtu, source }) => ({
    host,
    error: name,
    mtu,
    by: ownerOf(plan, source),
  }));
  return {
    told: distinct(told) ?? [],
    quotes: distinct(errors.map(({ host, quote }) => judgeQuote(plan, exchange, host, quote))),
    quotedHopLimits: distinct(errors.map(({ quote }) => parsePacket(quote).hopLimit)),
    quotesShortBy: distinct(
      errors.map(
        ({ family, quote }) => Math.min(parsePacket(quote).length, family.maxQuoteBytes) - quote.length,
      ),
    ),
  };
}

function headersAt(host: string, { packets }: Exchange): string[] {
  return packets
    .filter((packet) => packet.direction === 'in' && packet.host === host)
    .map(({ bytes }) => parsePacket(bytes))
    .map(({ dontFragment, options }) => `DF ${dontFragment}, options ${options.toString('hex', 0, 3)}`);
}

function deliveryOf({ family: { echo } }: Plan, exchange: Exchange) {
  const { probe, payloads, datagrams, icmp } = exchange;
  const echoes = (type: number) =>
    icmp
      .filter(({ bytes }) => bytes[0] === type)
      .map((message) => ({ ...message, bytes: message.bytes.subarray(TRANSPORT_BYTES) }));
  const numbersOf = (messages: Message[]) =>
    messages.map(({ bytes }) => payloads.findIndex((payload) => payload.equals(bytes)));
  const arrivals = [...datagrams, ...echoes(echo.request)];
  const numbers = numbersOf(arrivals);
  const arrived = numbers.toSorted((a, b) => a - b);
  return {
    arrived,
    answered: probe.kind === 'ping' && arrived.length ? numbersOf(echoes(echo.reply)) : undefined,
    inOrder: numbers.every((number, index) => number === arrived[index]),
    servers: distinct(arrivals.map(({ host }) => host)),
    sources: distinct(arrivals.map(({ source }) => source)),
    hopLimits: distinct(arrivals.map(({ hopLimit }) => hopLimit)),
    trafficClasses: distinct(arrivals.map(({ trafficClass }) => trafficClass)),
    headers: distinct(arrivals.flatMap(({ host }) => headersAt(host, exchange))),
  };
}

/** Whether no segment was overtaken. One that was sent twice proves nothing. */
function keptOrder({ packets }: Exchange, fromClient: boolean): boolean {
  const segments = (direction: string, atClient: boolean) =>
    packets
      .filter((packet) => packet.direction === direction && (packet.host === 'client') === atClient)
      .map(({ bytes }) => parsePacket(bytes))
      .filter(({ protocol }) => protocol === PROTOCOL.tcp)
      .map(({ length, headerBytes, payload }) => ({
        start: payload.readUInt32BE(4),
        bytes: length - headerBytes - 4 * (payload[12] >> 4),
      }))
      .filter(({ bytes }) => bytes > 0);
  const [sent, arrived] = [segments('out', fromClient), segments('in', !fromClient)];
  const sendings = arrived
    .map(({ start }) => sent.filter((segment) => (start - segment.start) >>> 0 < segment.bytes))
    .map((carriers, index) => ({ carriers, offset: (arrived[index].start - carriers[0]?.start) >>> 0 }))
    .filter(({ carriers }) => carriers.length === 1)
    .map(({ carriers, offset }) => sent.indexOf(carriers[0]) * 2 ** 32 + offset);
  return sendings.every((position, index) => index === 0 || position > sendings[index - 1]);
}

export function outcomeOf(plan: Plan, exchange: Exchange): Outcome {
  const { connection, packets } = exchange;
  const markReachedHost = packets.some(({ direction, bytes }) => direction === 'in' && isMarked(bytes));
  const errors = errorsOf(plan, exchange);
  if (!connection) return { ...deliveryOf(plan, exchange), ...errors, markReachedHost };
  return {
    connection: connection.outcome,
    inOrder: keptOrder(exchange, true) && keptOrder(exchange, false),
    told: errors.told,
    quotes: errors.quotes,
    markReachedHost,
  };
}
