/** From a real build of the first release. */
import { writeFileSync } from 'node:fs';
import { toJson } from '../../src/protocol/values';
import { useScratch } from '../support/cleanup';
import { ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { pinsOf } from '../support/kernel-objects';
import { useNetwork } from '../support/network';
import { range } from '../support/range';
import { HOOKS } from '../support/router';

const FITS_A_RING = 60_000;
const ROUTERS = ['r1', 'r2'];
const scratch = useScratch();

describe.each([...HOOKS.map((hook) => [hook, '']), ['xdp', 'tcx']])(
  'under %s, without [%s]',
  (hook, without) => {
    const usual = process.env.IOAMCTL_WITHOUT ?? '';
    beforeAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: `${usual},${without}` }));
    afterAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: usual }));
    const network = useNetwork(hook, { routers: 2 });
    const released = async (router: string, line: string) =>
      expect(
        await ioamctlAsync(`${line} --netns ${network.lab.netns(router)}`, { cli: RELEASED_CLI }),
      ).toMatchObject({
        status: 0,
      });

    test('routers upgrade one by one under traffic, and go back, with no packet or event lost', async () => {
      const { lab } = network;
      await network.mark({ mode: 'encap' });
      for (const router of ROUTERS) {
        await lab.node(router).set({ eventRateLimit: 0, name: null });
        writeFileSync(scratch('node.json'), toJson(await lab.node(router).config()));
        await lab.node(router).reset();
        await released(router, `apply ${scratch('node.json')}`);
      }
      const stateOfR1 = async () => [
        await lab.node('r1').config(),
        // The maps that this release adds stay, for the next upgrade.
        pinsOf(lab.node('r1')).filter(
          (pin) => !/^maps\/(flow_|follow|horizons|suspensions|ipv4|given)/.test(pin),
        ),
        lab.run('r1', 'tc filter show dev to-r2 ingress').match(/handle \S+/g),
      ];
      const before = await stateOfR1();
      expect((await lab.node('r1').status()).interfaces).toMatchObject(Array(2).fill({ state: 'attached' }));

      const { sent, port } = await network.underTraffic(
        async () => {
          for (const router of ROUTERS) {
            await lab.node(router).refresh();
            expect((await lab.node(router).status()).warnings).not.toContainEqual(
              expect.stringContaining('another release'),
            );
          }
          for (const router of ROUTERS) await released(router, 'refresh');
        },
        { pauseMs: 10, limit: FITS_A_RING },
      );
      expect(await stateOfR1()).toEqual(before);

      // The events have waited in the rings through both changes.
      for (const router of ROUTERS) {
        const reader = await lab.node(router).openReader({ consume: true });
        const sequences = [];
        for (let batch = reader.read(); batch; batch = reader.read())
          for (const { packet, sequence } of batch) if (packet.dstPort === port) sequences.push(sequence);
        reader.close();
        expect(sequences.sort((a, b) => a - b)).toEqual(range(sent));
      }
    });
  },
);
