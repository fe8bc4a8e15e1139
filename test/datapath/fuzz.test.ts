/** Generated and damaged packets through the real programs, against a model. `make fuzz` sends many more. */
import fc from 'fast-check';
import {
  address,
  etherTypeOf,
  headerLengthOf,
  IPV6,
  isIpv4,
  JUMBO_MTU,
  withHopLimit,
} from '../support/packet';
import { ethernet, forEachHook, HOOKS, LONGEST_TC_FRAME, ROUTER, type Side } from '../support/router';
import { choicesIn, compare, holdsUntil, PACKETS, routes, SEED, TIME_LIMIT_MS } from './model/check';
import { dissect, isIpv6 } from './model/dissect';
import { damage, damaged, jumboPacket, soundPacket } from './model/packets';
import { arrive, leave, type Outcome, onward, wayOf, withoutFirstHeader } from './model/router';

const OF_BOTH_FAMILIES = ['dex encap', 'dex transit', 'dex decap', 'unwrapped to the original'];
const COMMON = [
  ...OF_BOTH_FAMILIES.flatMap((what) => [what, `${what} of IPv4`]),
  'trace decap',
  'dropped',
  'stripped to the original',
];
const MOST_EXTRA_PACKETS = 20_000;

/** XDP unwraps these, and leaves all other work on a packet from the core to tc. */
function isPlainTunnel(packet: Buffer) {
  const seen = isIpv6(packet) ? dissect(packet) : undefined;
  return seen?.tunnelled && seen.protocol === IPV6 && !seen.trace && !seen.badOption;
}

const hasIoam = (packet: Buffer) => !isIpv4(packet) && dissect(packet).hasIoam;

forEachHook((router, hook) => {
  let sent = 0;
  const met = new Map<string, number>();
  const meet = (what: string) => met.set(what, (met.get(what) ?? 0) + 1);

  beforeAll(() => router().configure({ routes }));

  /** A short run goes on until it has met all that is `common`, but not for ever. */
  async function holds<T>(
    share: number,
    inputs: fc.Arbitrary<T>,
    check: (input: T) => void,
    common: string[] = [],
  ) {
    const goal = sent + (share * PACKETS) / HOOKS.length;
    const unmet = () => common.filter((what) => !met.has(what));
    const isEnough = () => sent >= goal + (unmet().length ? MOST_EXTRA_PACKETS : 0);
    await holdsUntil(isEnough, HOOKS.indexOf(hook), inputs, check);
    expect(unmet()).toEqual([]);
  }

  function checkJourney(packet: Buffer, from: Side) {
    sent++;
    const arrived = arrive(packet, from);
    const to = arrived.packet && wayOf(arrived.packet);
    router().forget();
    const actual = router().pass(packet, { from, to });
    compare(packet, actual, to ? onward(arrived, to, choicesIn(actual), from) : arrived);

    if (to === 'outside' && actual.packet) expect(hasIoam(actual.packet)).toBe(false);
    if (actual.packet && actual.link.toString('hex', 12) !== etherTypeOf(actual.packet))
      throw new Error(`wrong Ethernet type for ${packet.toString('hex')}`);
    for (const event of actual.events)
      meet(`${event.kind} ${event.role}${event.packet.src.includes(':') ? '' : ' of IPv4'}`);
    if (isIpv4(packet)) meet('bare IPv4');
    if (!actual.packet) meet('dropped');
    if (actual.redirected) meet('redirected');
    return actual;
  }

  /** Whatever a route added comes off at an edge, or at the tunnel's end, and the original is back. */
  function checkUndoing(original: Buffer, marked: Buffer) {
    if (marked.length - original.length > 24) {
      const ending = Buffer.from(marked);
      ending.set(address(ROUTER), 24);
      const { packet, redirected } = router().pass(ending, { from: 'east' });
      expect(packet.equals(withHopLimit(original, redirected ? -2 : -1))).toBe(true);
      meet(`unwrapped to the original${isIpv4(original) ? ' of IPv4' : ''}`);
    } else {
      expect(router().pass(marked, { to: 'outside' }).packet.equals(withHopLimit(original, -1))).toBe(true);
      meet('stripped to the original');
    }
  }

  test(
    'any packet fares as in the model, and marking can be undone to the byte',
    async () => {
      await holds(
        0.75,
        fc.tuple(soundPacket, fc.array(damage, { maxLength: 12, size: 'max' })),
        ([sound, harms]) => {
          let packet = sound;
          for (let step = 0; step <= harms.length; step++) {
            // Damage adds up three times, and then starts again from the sound packet.
            if (step > 0) packet = damaged(step % 3 === 1 ? sound : packet, harms[step - 1]);
            for (const from of ['outside', 'west'] as const) {
              const { events, packet: result } = checkJourney(packet, from);
              if (events[0]?.role === 'encap' && !hasIoam(packet)) checkUndoing(packet, result);
            }
          }
        },
        [...COMMON, ...(hook === 'xdp-forward' ? ['redirected'] : [])],
      );
    },
    TIME_LIMIT_MS,
  );

  test(
    'a packet cut short at any offset fares as in the model',
    () =>
      holds(
        0.15,
        soundPacket.filter(({ length }) => length < 200),
        (sound) => {
          // A test run of a tc program needs a whole IP header.
          const header = headerLengthOf(sound);
          for (let length = hook === 'tc' ? header : 0; length < sound.length; length++) {
            checkJourney(sound.subarray(0, length), length % 2 ? 'outside' : 'west');
            if (length >= header)
              checkJourney(
                damaged(sound, { kind: 'cut evenly', place: length, value: 0 }),
                length % 2 ? 'west' : 'outside',
              );
          }
        },
      ),
    TIME_LIMIT_MS,
  );

  test(
    'behind VLAN tags too, and other protocols are left alone',
    () => {
      const tags = fc.array(fc.constantFrom('8100 0005', '88a8 0000'), { maxLength: 8 });
      const types = fc.constantFrom('86dd', '86dd', '86dd', '86dd', '0800', '0800', '0806', '8847');
      return holds(
        0.1,
        fc.tuple(soundPacket, fc.option(damage), tags, types),
        ([sound, harm, tagList, type]) => {
          const packet = harm ? damaged(sound, harm) : sound;
          const isOfItsType = type === etherTypeOf(packet);
          if (tagList.length === 0 && (isOfItsType || packet.length < 40)) return;
          // The kernel takes a single tag off between XDP and tc, which a test run does not.
          if (hook !== 'tc' && tagList.length === 1 && isPlainTunnel(packet)) return;
          for (const side of ['outside', 'east'] as const) {
            const link = ethernet(side, tagList.join('') + type);
            const frame = Buffer.concat([link, packet]);
            const check = ({ verdict, frame: result }, modelled: () => Outcome) => {
              sent++;
              const { packet: rest, events } = isOfItsType ? modelled() : { packet, events: [] };
              router().reuseBuffer(side);
              const actual = { packet: verdict === 'pass' ? result : undefined, events: router().events() };
              compare(frame, actual, { packet: rest && Buffer.concat([link, rest]), events });
            };
            const canCut =
              hook !== 'tc' && tagList.length <= 2 && (side === 'outside' || isPlainTunnel(packet));
            check(router().ingress(frame, side), () => arrive(packet, side, { canCut, canHide: false }));
            check(router().egress(frame, side, 'west'), () => leave(packet, side, {}, { tagged: true }));
          }
        },
      );
    },
    TIME_LIMIT_MS,
  );

  // Only XDP's test runs take a frame in several buffers. fuzz-devices.test.ts has those of tc.
  if (hook !== 'tc')
    test(
      'a jumbo frame leaves XDP as in the model',
      () =>
        holds(0.02, fc.tuple(jumboPacket, fc.array(damage, { maxLength: 2 })), ([sound, harms]) => {
          const packet = harms.reduce(damaged, sound);
          if (packet.length < LONGEST_TC_FRAME) return;
          for (const from of ['outside', 'west'] as const) {
            sent++;
            router().forget();
            const { verdict, frame } = router().ingress(
              Buffer.concat([ethernet(from, etherTypeOf(packet)), packet]),
              from,
            );
            const actual = {
              packet: verdict === 'drop' ? undefined : frame.subarray(14),
              events: router().events(),
            };
            const arrived = arrive(packet, from);
            if (verdict === 'redirect') {
              compare(packet, actual, onward(arrived, wayOf(arrived.packet), choicesIn(actual), from));
            } else if (from === 'outside' || (isPlainTunnel(packet) && !arrived.packet)) {
              compare(packet, actual, arrived);
            } else if (isPlainTunnel(packet) && arrived.unwrapped) {
              // The mark goes on to tc in a header of its own.
              compare(
                packet,
                { ...actual, packet: withoutFirstHeader(actual.packet) },
                { ...arrived, events: [] },
              );
            } else {
              compare(packet, actual, { packet, events: [] });
            }
          }
        }),
      TIME_LIMIT_MS,
    );

  afterAll(() => {
    if (sent > 100_000) console.log(`${hook}: ${sent} packets, seed ${SEED}`, Object.fromEntries(met));
  });
}, JUMBO_MTU);
