/** It counts every drop of a timer, so it runs on Debian's own kernels, under QEMU. */
import { setTimeout as sleep } from 'node:timers/promises';
import { sendDatagrams } from '../../src/lab/traffic';
import { anchorOf, recursionMisses } from '../support/kernel-objects';
import { firewall, sendOnCpu, useNetwork } from '../support/network';
import { range } from '../support/range';
import { until } from '../support/wait';

const network = useNetwork('tc', { routers: 3 });

test('each drop is reported once, also when its softirq interrupts the report of another', async () => {
  const { lab, sink } = network;
  await network.mark();
  lab.run('r3', 'nft -f -', firewall('input', 'icmpv6 type nd-neighbor-solicit'));
  lab.run('r2', 'nft -f -', firewall('output', 'udp dport 9'));
  lab.sysctl('r2', 'ipv6/neigh/to-r3/retrans_time_ms', 10);
  lab.run('r2', 'ip -6 neigh flush dev to-r3');

  const anchor = anchorOf(lab.node('r2'));
  const timesSkipped = () => recursionMisses('ioam_drop', anchor);
  const storms = [0, 1].map((cpu) => sendOnCpu(lab, 'r2', cpu, { address: '::1', count: 1e8 }));
  const socket = lab.udpSocket('source');
  let sent = 0;
  const [events] = await network.eventsDuring(async () => {
    while (sent < 20_000 && timesSkipped() < 10) {
      for (const end = sent + 200; sent < end; sent += 5) {
        await sendDatagrams(socket, { address: sink, port: 7000, count: 5 });
        await sleep(30);
      }
    }
    for (const storm of storms) storm.kill();
    await until(async () => (await lab.node('r2').stats()).events.emitted >= sent, 'every drop');
  }, ['r2']);
  expect(timesSkipped()).toBeGreaterThanOrEqual(10);
  expect(events.map(({ sequence }) => sequence).sort((a, b) => a - b)).toEqual(range(sent));
});
