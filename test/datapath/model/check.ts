/** Runs properties that hold the real programs against the model. */
import { isIPv4 } from 'node:net';
import { setImmediate as breathe } from 'node:timers/promises';
import fc from 'fast-check';
import { address } from '../../support/packet';
import { type Outcome, ROUTES } from './router';

export const PACKETS = Number(process.env.FUZZ_PACKETS ?? 45_000);
export const SEED = Number(process.env.FUZZ_SEED ?? 1);
export const TIME_LIMIT_MS = 600_000 + PACKETS;

/** The model's routes, as a node takes them. */
export const routes = ROUTES.map((route) => ({ ...route, ns: 123, mode: route.tundst ? 'encap' : 'inline' }));

const hexOf = (text: string) => address(text).toString('hex');
const summaryOf = ({ kind, role, flowId, sequence, namespace, packet }) => ({
  kind,
  role,
  flowId,
  sequence,
  namespace,
  addresses: hexOf(packet.src) + hexOf(packet.dst),
  protocol: packet.protocol,
  srcPort: packet.srcPort,
  dstPort: packet.dstPort,
  length: isIPv4(packet.src) ? packet.length : undefined,
});

/** What the node chose in marking a packet. */
export function choicesIn({ packet, events }: { packet?: Buffer; events }) {
  const { flowId, sequence } = events.findLast(({ role }) => role === 'encap') ?? {};
  return { flowId, sequence, flowLabel: packet?.length >= 4 ? packet.readUInt32BE() & 0xfffff : 0 };
}

/** As text, since `expect` takes longer than all the rest. */
export function compare(input: Buffer, actual: { packet?: Buffer; events }, wanted: Outcome) {
  const [got, expected] = [actual.events.map(summaryOf), wanted.events].map((events, index) =>
    JSON.stringify({ packet: [actual, wanted][index].packet?.toString('hex'), events }),
  );
  if (got === expected) return;
  const given = input.toString('hex');
  expect({ given, ...JSON.parse(got) }).toEqual({ given, ...JSON.parse(expected) });
}

/** Checks a property with one seed after another until it has had enough. Each `series` has seeds of its own. */
export async function holdsUntil<T>(
  isEnough: () => boolean,
  series: number,
  inputs: fc.Arbitrary<T>,
  check: (input: T) => void,
) {
  const property = fc.property(inputs, check);
  for (let seed = 1_000_003 * (3 * SEED + series); !isEnough(); seed++) {
    fc.assert(property, { seed, numRuns: 20, unbiased: true });
    await breathe();
  }
}
