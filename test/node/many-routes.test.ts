/** What is written for speed with many routes, each against a plain way to the same answer. */
import fc from 'fast-check';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { emptyConfig } from '../../src/node/config/config';
import { parseRoute } from '../../src/node/config/route';
import { routesTo, routeTo } from '../../src/node/kernel/routing';
import type { NodeDocument } from '../../src/node/state/document';
import { LAYOUT } from '../../src/node/state/layout';
import { compileRoutes } from '../../src/node/state/route-tables';
import { hostMask, parseAddress, parsePrefix, prefixText } from '../../src/protocol/address';
import { ONES_32 } from '../../src/protocol/event';
import { afterTest } from '../support/cleanup';
import { range } from '../support/range';

const seed = 9326;

test('an address reads the same however it is spelt', () => {
  const group = fc.oneof(fc.constant(0), fc.nat(0xffff));
  const groups = fc.array(group, { minLength: 8, maxLength: 8 });
  fc.assert(
    fc.property(
      groups,
      fc.nat(7),
      fc.nat(8),
      fc.nat(4),
      fc.boolean(),
      (given, gap, gapLength, digits, dotted) => {
        const gapEnd = Math.min(gap + gapLength, dotted ? 6 : 8);
        const values = given.map((value, index) => (index >= gap && index < gapEnd ? 0 : value));
        const words = values.map((value) => value.toString(16).padStart(digits, '0'));
        const ipv4 = values
          .slice(6)
          .flatMap((value) => [value >> 8, value & 255])
          .join('.');
        if (dotted) words.splice(6, 2, ipv4);
        const text =
          gap < gapEnd
            ? `${words.slice(0, gap).join(':')}::${words.slice(gapEnd).join(':')}`
            : words.join(':');
        const address = values.reduce((bits, value) => (bits << 16n) | BigInt(value), 0n);
        expect([text, text.toUpperCase(), ipv4].map((spelling) => parseAddress(spelling))).toEqual([
          address,
          address,
          (0xffffn << 32n) | (address & 0xffffffffn),
        ]);
      },
    ),
    { seed, numRuns: 2000 },
  );
});

test('a range starts wherever a prefix starts or ends, and has the longest prefix around it', () => {
  const prefix = fc
    .tuple(
      fc.constantFrom(0n, 1n, 2n, 3n),
      fc.constantFrom(0n, 64n, 80n, 125n),
      fc.constantFrom(0, 1, 2, 3, 46, 47, 48, 63, 64, 127, 128),
    )
    .map(([bits, shift, length]) => prefixText({ address: (bits << shift) & ~hostMask(length), length }));
  fc.assert(
    fc.property(fc.uniqueArray(prefix, { minLength: 1 }), (texts) => {
      const config = { ...emptyConfig(), routes: texts.map((prefix) => parseRoute({ prefix, ns: 0 })) };
      const { ranges } = compileRoutes(
        { config, bindings: [], tunnelSources: [] } as unknown as NodeDocument,
        0,
      );
      const at = LAYOUT.range;
      const compiled = Array.from({ length: ranges.length / at.size }, (_, index) => {
        const range = ranges.subarray(index * at.size);
        const start = (range.readBigUInt64LE(at.start_high) << 64n) | range.readBigUInt64LE(at.start_low);
        return `${start} ${range.readUInt32LE(at.route)}`;
      });

      const prefixes = texts.map((text, index) => ({ ...parsePrefix(text), index }));
      const edges = prefixes.flatMap(({ address, length }) => [address, address + hostMask(length) + 1n]);
      const starts = [...new Set([0n, ...edges])].filter((start) => start <= hostMask(0));
      const routeAt = (start: bigint): number =>
        prefixes
          .filter(({ address, length }) => (start & ~hostMask(length)) === address)
          .sort((a, b) => b.length - a.length)[0]?.index ?? ONES_32;
      expect(compiled).toEqual(
        starts.sort((a, b) => Number(a - b)).map((start) => `${start} ${routeAt(start)}`),
      );
    }),
    { seed, numRuns: 300 },
  );
});

test('the kernel gives many routes at once as it gives each, also where some cannot be reached', async () => {
  const lab = await Lab.create(line(1));
  afterTest(() => lab.close());
  lab.run('r1', 'ip -6 route add prohibit fd00:8::/64');
  const { netns } = lab.node('r1');
  const addresses = range(200).map((index) => `fd00:${1 + (index % 2)}::${index + 1}`);
  addresses.splice(70, 0, 'fd00:9::1', '192.0.2.1', '127.0.0.1');
  addresses.push('fd00:8::1');

  const routes = routesTo(netns, [...addresses, ...addresses]);
  expect([...routes]).toEqual(addresses.map((address) => [address, routeTo(netns, address)]));
  expect(addresses.filter((address) => !routes.get(address))).toEqual([
    'fd00:9::1',
    '192.0.2.1',
    'fd00:8::1',
  ]);
  expect(routes.get('fd00:2::200')).toMatchObject({ local: false, source: 'fd00:2::1' });
});
