import { useNetwork } from '../support/network';
import { range } from '../support/range';

describe.each(['tc', 'xdp'])('%s', (hook) => {
  const network = useNetwork(hook, { routers: 2, fresh: true });

  test.each([
    ['one queue', 'root'],
    ['a queue under htb', 'parent 1:1'],
  ])('the queue depth rises behind a shaper, with %s', async (_name, place) => {
    const { lab } = network;
    if (place !== 'root')
      lab.run(
        'r1',
        'tc -batch -',
        'qdisc add dev to-r2 root handle 1: htb default 1\nclass add dev to-r2 parent 1: classid 1:1 htb rate 1gbit quantum 1500',
      );
    lab.run('r1', `tc qdisc add dev to-r2 ${place} tbf rate 500kbit burst 2000 limit 1000000`);
    await network.mark({ traceType: 'queue-depth' });
    const [shaped, clear] = await network.eventsDuring(() => network.datagrams({ count: 40, size: 1000 }));
    const depths = shaped.map(({ data }) => data.queueDepth);
    expect(depths[0]).toBe(0);
    expect(Math.max(...depths)).toBeGreaterThan(10);
    expect(Math.max(...depths)).toBeLessThan(42);
    expect(clear.map(({ data }) => data.queueDepth)).toEqual(Array(40).fill(0));
  });

  test.each(['the default qdisc', 'tbf'])(
    'with several transmit queues of %s, it is their sum, and falls as they drain',
    async (qdisc) => {
      const { lab } = network;
      lab.run('r2', 'ethtool -L to-r1 rx 2');
      lab.run('r1', 'ethtool -L to-r2 tx 2');
      const lines = [
        'qdisc add dev to-r2 root handle 1: mq',
        ...(qdisc === 'tbf' ? [1, 2] : []).map(
          (queue) => `qdisc replace dev to-r2 parent 1:${queue} tbf rate 500kbit burst 2000 limit 1000000`,
        ),
      ];
      lab.run('r1', 'tc -batch -', lines.join('\n'));
      await network.mark({ traceType: 'queue-depth' });
      const depthsOf = async (send) =>
        (await network.eventsDuring(send))[0].map(({ data }) => data.queueDepth);
      const flows = () => Promise.all(range(16).map(() => network.datagrams({ count: 5, size: 1000 })));
      const deepest = Math.max(...(await depthsOf(flows)));
      // Nothing holds pfifo_fast back here. Its empty rings must not pass for full ones, of 1,000 each.
      if (qdisc !== 'tbf') expect(deepest).toBeLessThan(80);
      else expect(deepest).toBeGreaterThan(10);
      expect(await depthsOf(() => network.datagrams({ count: 1 }))).toEqual([0]);
    },
  );
});
