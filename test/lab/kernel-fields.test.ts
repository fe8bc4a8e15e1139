/** Traffic through nodes whose kernel has renamed what the programs read. */
import { identityOf } from '../../src/agent/identity';
import { formDomain, setOffloads } from '../../src/lab/domain';
import { btfWithout } from '../support/btf';
import { afterTest, useScratch } from '../support/cleanup';
import { useNetwork } from '../support/network';

const scratch = useScratch();
const network = useNetwork('tc', { routers: 2, fresh: true });

/** Loads the routers' programs anew, and gives what `doctor` then finds that it did not before. */
async function restartWithout(hook, ...names: string[]) {
  const { lab } = network;
  const findings = async () =>
    (await lab.node('r1').doctor()).findings.filter(({ check }) => check === 'kernel');
  const known = (await findings()).map(({ message }) => message);
  process.env.IOAMCTL_BTF = btfWithout(scratch('vmlinux'), names);
  afterTest(() => delete process.env.IOAMCTL_BTF);
  for (const router of lab.topology.routers) await lab.node(router).reset();
  await formDomain(lab, hook);
  return (await findings())
    .filter(({ message }) => !known.includes(message))
    .map(({ level, message }) => `${level}: ${message}`);
}

test('without a field of the queues, events lack the queue depth and nothing else', async () => {
  expect(await restartWithout('tc', 'ptr_ring.consumer_head')).toEqual([
    'warning: ioamctl cannot read from it its queues, so events have no queue depth',
  ]);
  await network.mark({ traceType: 'node-id,queue-depth' });
  const reports = await network.eventsDuring(() => network.datagrams({ count: 1 }));
  expect(reports.flat().map(({ data }) => [data.nodeId, data.queueDepth])).toEqual([
    [1, null],
    [2, null],
  ]);
});

test('where it cannot see the IPsec policies, XDP forwards nothing past them', async () => {
  expect(await restartWithout('xdp-forward', 'net.xfrm')).toEqual([
    expect.stringContaining('xdp-forward leaves them all to the kernel'),
  ]);
  await network.mark({ mode: 'encap' });
  const reports = await network.eventsDuring(() => network.datagrams({ count: 10 }));
  expect(reports.map((events) => events.length)).toEqual([10, 10]);
  expect((await network.lab.node('r1').stats()).packets.redirected).toBe(0);
});

test('without drop reasons and the kinds of aggregates, bulk TCP arrives whole in either mode', async () => {
  expect(await restartWithout('tc', 'sk_buff.head')).toEqual([
    expect.stringContaining('cannot say why it drops packets: this kernel has no sk_buff.head'),
    expect.stringContaining("what a packet's buffer holds"),
  ]);
  setOffloads(network.lab, 'on');
  for (const mode of ['inline', 'encap']) {
    await network.mark({ mode });
    await network.bulk(1);
  }
  expect(await network.lab.node('r1').status()).toMatchObject({ dropReasons: false });
  expect(identityOf(await network.lab.node('r1').survey()).isBlindToDrops).toBe(true);
});
