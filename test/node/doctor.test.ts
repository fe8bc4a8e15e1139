import { setCoreMtu } from '../../src/lab/domain';
import { checkOffloads, checkVrfs, checkXdp } from '../../src/node/doctor/interfaces';
import { checkClock } from '../../src/node/doctor/system';
import { listDevices } from '../../src/node/kernel/devices';
import { readOffloads } from '../../src/node/kernel/offloads';
import { ioamctl } from '../support/cli';
import { pinsOf } from '../support/kernel-objects';
import { useNetwork } from '../support/network';

describe('on a router', () => {
  const network = useNetwork('tc', { routers: 2, fresh: true });
  const r1 = () => network.lab.node('r1');
  /** No other test's node has it. */
  const ID = 0xd0c000 + (process.pid % 4096);
  /** The clock and the kernel are the machine's. */
  const complaints = async () =>
    (await r1().doctor()).findings.filter(
      ({ level, check }) => level !== 'ok' && check !== 'clock' && check !== 'kernel',
    );

  beforeEach(async () => {
    setCoreMtu(network.lab, 1564);
    await r1().set({ id: ID });
  });

  test('it finds nothing wrong with a sound one, and changes nothing', async () => {
    const pins = pinsOf(r1());
    const { status, stdout } = ioamctl(`doctor --json --netns ${network.lab.netns('r1')}`);
    const { ok, findings } = JSON.parse(stdout);
    expect([status, ok, await complaints(), pinsOf(r1())]).toEqual([0, true, [], pins]);
    expect([...new Set(findings.map(({ check }) => check))]).toEqual([
      'privileges',
      'kernel',
      'boundary',
      'ids',
      'xdp',
      'mtu',
      'ecmp',
      'clock',
    ]);
    expect(findings[1].message).toContain((await r1().status()).interfaces[0].method);
  });

  test('the commands that it gives mend what it finds', async () => {
    await network.mark({ mode: 'encap' });
    setCoreMtu(network.lab, 1530);
    const found = await complaints();
    expect(found.map(({ check }) => check)).toEqual(['mtu']);
    for (const { fix } of found) network.lab.run('r1', /"(.*)"/.exec(fix)[1]);
    expect(await complaints()).toEqual([]);
  });

  test('an interface that forwards unattached is a problem, with exit status 1', async () => {
    await r1().detach('to-source');
    expect(ioamctl(`doctor --netns ${network.lab.netns('r1')}`)).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(
        /\nproblem +boundary +marked packets could leak through to-source\n +fix: attach .*\n1 problem, \d/s,
      ),
    });
  });

  test('it names duplicate and unset IDs', async () => {
    await network.lab.node('r2').set({ id: ID });
    await r1().attach('to-r2', { id: 11 });
    await r1().attach('lo');
    expect((await complaints()).map(({ message }) => message)).toEqual([
      'events cannot name lo, for lack of an ID',
      'to-source, to-r2 share the ID 11',
      `the node ID ${ID} is also in use in ${network.lab.netns('r2')}`,
    ]);
    await r1().reset();
    expect((await complaints()).slice(0, 2).map(({ message }) => message)).toEqual([
      'no interface is attached, though to-source, to-r2 forward',
      'this node has no ID, so its events cannot be told from those of others',
    ]);
  });

  test('it tells of generic XDP, and of a device that takes no redirects', async () => {
    await r1().attach('lo', { hook: 'xdp', id: 1, edge: true });
    await r1().attach('to-r2', { hook: 'xdp-forward', id: 2 });
    const messages = (await complaints()).map(({ message }) => message);
    expect(messages).toContain('lo runs generic XDP, which is slower than tc');
    expect(messages).toContain('to-r2 takes no redirects, so packets for it go by way of the kernel');
  });

  test('it finds a tunnel source that is not its own', async () => {
    const { warnings } = await network.mark({ mode: 'encap', tunsrc: 'fd00:9::1' });
    expect(warnings).toEqual([expect.stringContaining("tunsrc fd00:9::1 is not this node's address")]);
    expect(await complaints()).toMatchObject([{ check: 'mtu' }]);
  });

  test('without privilege it says what is missing', () => {
    const through = [
      'nsenter',
      `--net=/run/netns/${network.lab.netns('r1')}`,
      'setpriv',
      '--bounding-set=-all,+bpf',
      '--inh-caps=-all',
    ];
    const { status, stdout } = ioamctl('doctor --json', { through });
    expect([status, JSON.parse(stdout).findings[0].message]).toEqual([
      1,
      'this process lacks CAP_NET_ADMIN, CAP_PERFMON',
    ]);
  });

  test("it reads a device's offloads", () => {
    const { ifindex } = listDevices(r1().netns).find(({ name }) => name === 'to-r2');
    expect(readOffloads(r1().netns).get(ifindex)).toContain('tx-ipxip6-segmentation');
    network.lab.run('r1', 'ethtool -K to-r2 tx-ipxip6-segmentation off');
    expect(readOffloads(r1().netns).get(ifindex)).not.toContain('tx-ipxip6-segmentation');
  });
});

describe('on what a lab cannot have', () => {
  const card = {
    name: 'eth1',
    driver: 'i40e',
    framing: 'ethernet',
    mtu: 9000,
    master: 7,
    attached: { hook: 'tc', edge: false },
    offloads: ['tx-checksum-ipv6', 'tx-ipxip6-segmentation'],
  };

  test("a card's offloads matter only where the node marks, or unwraps", () => {
    expect(checkOffloads([card], { routes: [] }, false)).toEqual([]);
    expect(checkOffloads([card], { routes: [{}] }, true).map(({ fix }) => fix)).toEqual([
      'run "ethtool -K eth1 tx-checksum-ipv6 off"',
      'run "ethtool -K eth1 tx-ipxip6-segmentation off"',
    ]);
  });

  test("a driver's limits on XDP, a VRF, and a clock without a TAI offset", () => {
    expect(checkXdp({ ...card, xdpSupport: { native: true, multiBuffer: false } }).message).toMatch(
      /not at an MTU of 9000; .* resets it/,
    );
    expect(checkVrfs([card], [{ ifindex: 7, kind: 'vrf' }])).toMatchObject([{ level: 'warning' }]);
    expect(checkClock({ synchronised: false, taiOffset: 0 }, true)).toMatchObject([
      { level: 'warning' },
      { level: 'warning' },
    ]);
    expect(checkClock({ synchronised: true, taiOffset: 37 }, true)).toMatchObject([{ level: 'ok' }]);
  });
});
