import { readdirSync, readFileSync } from 'node:fs';
import { anchorOf, mapExists, pinsOf, programsUsing } from '../support/kernel-objects';
import { useNetwork } from '../support/network';
import { until } from '../support/wait';

const CYCLES = 1000;
const TIME_LIMIT_MS = 1_200_000;
const network = useNetwork('tc', { routers: 4 });

const heldByProcess = () => ({
  descriptors: readdirSync('/proc/self/fd').length,
  ringMappings: readFileSync('/proc/self/maps', 'latin1').split('bpf-map').length,
});

test(
  `${CYCLES} attach and detach cycles leak no descriptor, program, filter or pin`,
  async () => {
    const { lab } = network;
    const hooks = { r1: 'tc', r2: 'xdp', r3: 'xdp-forward', r4: 'tc' };
    const routers = Object.keys(hooks);
    const namesOf = (router: string) =>
      lab.ports.filter(({ owner }) => owner === router).map(({ name }) => name);
    const cycle = (count: number) =>
      Promise.all(
        routers.map(async (router) => {
          const node = lab.node(router);
          for (let left = count; left > 0; left--) {
            await node.attach(namesOf(router)[0], { hook: hooks[router] });
            (await node.openReader({})).close();
            await node.detach(namesOf(router)[0]);
          }
        }),
      );
    const anchors = routers.map((router) => anchorOf(lab.node(router)));
    const heldByKernel = () =>
      routers.map((router, index) => [
        pinsOf(lab.node(router)),
        programsUsing(anchors[index]),
        lab.run(router, 'ip link'),
        lab.run(router, 'tc qdisc'),
      ]);

    for (const router of routers) await lab.node(router).detach(namesOf(router)[1]);
    await cycle(1);
    const before = [heldByKernel(), heldByProcess()];
    // The last tenth goes through clsact filters, as before Linux 6.6.
    await cycle((0.9 * CYCLES) / routers.length);
    process.env.IOAMCTL_WITHOUT += ',tcx';
    await cycle((0.1 * CYCLES) / routers.length);
    expect([heldByKernel(), heldByProcess()]).toEqual(before);

    await network.datagrams({ count: 3 });
    for (const router of routers) await lab.node(router).reset();
    await until(() => !anchors.some(mapExists));
  },
  TIME_LIMIT_MS,
);
