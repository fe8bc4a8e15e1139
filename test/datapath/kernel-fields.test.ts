/** The programs on a kernel that has renamed what they read. */
import { closeAll, type Descriptors } from '../../src/node/kernel/addon';
import { FEATURES } from '../../src/node/state/layout';
import { createMaps, loadPrograms, probeFeatures } from '../../src/node/state/objects';
import { btfWithout, kernelHas, namesInUse } from '../support/btf';
import { afterTest, useScratch } from '../support/cleanup';

const scratch = useScratch();

/** Without these a node cannot tell its own namespace, addresses and MTUs. */
const VITAL = `
  hlist_node hlist_node.next hlist_head hlist_head.first in6_addr.in6_u rt6key.addr
  fib6_info fib6_info.fib6_dst fib6_info.fib6_type fib6_table fib6_table.tb6_root netns_ipv6.fib6_local_tbl
  fib6_node fib6_node.left fib6_node.right fib6_node.leaf fib6_node.fn_bit fib6_node.fn_flags
  net net.dev_index_head net.ipv6 net.net_cookie sk_buff sk_buff.dev
  net_device net_device.ifindex net_device.mtu net_device.index_hlist net_device.nd_net`
  .trim()
  .split(/\s+/);
/** Two features need each of these. */
const SHARED = [
  'list_head.next',
  'fib6_info.nh',
  'fib6_info.fib6_nh',
  'fib6_nh',
  'fib6_nh.nh_common',
  'fib_nh_common',
  'netns_ipv6.fib6_main_tbl',
];
const ofXdp = (name: string) => /^xdp_/.test(name);
const ofDrops = (name: string) => /^(sk_buff|skb_shared_info)\b/.test(name);
const OPTIONAL = namesInUse().filter((name) => kernelHas(name) && !VITAL.includes(name));

let maps: Descriptors;
let usual: number;
beforeAll(async () => {
  [maps, usual] = await Promise.all([createMaps({}), probeFeatures()]);
});
afterAll(() => closeAll(maps));

async function loadWithout(names: string[], objects) {
  process.env.IOAMCTL_BTF = btfWithout(scratch('vmlinux'), names);
  afterTest(() => delete process.env.IOAMCTL_BTF);
  const features = await probeFeatures();
  for (const object of objects) closeAll(await loadPrograms(object, maps, features));
  return Object.keys(FEATURES).filter((name) => usual & ~features & FEATURES[name]);
}

test('this kernel has every feature that its release can', () => {
  const expected = Object.keys(FEATURES).filter(
    (name) => name !== 'receive-batches' || kernelHas('bpf_net_context'),
  );
  expect(Object.keys(FEATURES).filter((name) => usual & FEATURES[name])).toEqual(expected);
});

test.each(OPTIONAL)('without %s, the programs load', async (name) => {
  const objects = ['tc', ...(ofXdp(name) ? [] : ['xdp']), ...(ofDrops(name) ? [] : ['drop'])];
  expect((await loadWithout([name], objects)).length).toBeLessThanOrEqual(SHARED.includes(name) ? 2 : 1);
});

test('without any of them, the programs load with every feature off', async () => {
  // Without its structure too, a kernel has no netfilter to read.
  const lost = await loadWithout(
    OPTIONAL.filter((name) => !ofXdp(name) && name !== 'netns_nf'),
    ['tc', 'xdp'],
  );
  expect(lost).toEqual(
    Object.keys(FEATURES).filter(
      (name) => !['softirq-lock', 'buffer-addresses'].includes(name) && usual & FEATURES[name],
    ),
  );
});

test.each([
  ['ptr_ring.consumer_head', 'queue-depth'],
  ['net.xfrm', 'xdp-forwarding'],
  ['netns_xfrm.policy_count', 'xdp-forwarding'],
  ['neighbour.nud_state', 'neighbour-state'],
  ['fib_nh_common.nhc_dev', 'host-tunnels'],
  ['fib6_info.fib6_nsiblings', 'multipath-routes'],
  ['dst_entry._metrics', 'route-mtus'],
  ['net.nf', 'netfilter-hooks'],
  ['sk_buff.encapsulation', 'aggregates'],
  ['netns_sysctl_ipv6.multipath_hash_policy', 'hash-policy'],
  ['netns_ipv6.fib6_sernum', 'route-serials'],
])('without %s, only %s is off', async (name, feature) => {
  expect(await loadWithout([name], [])).toEqual([feature]);
});

test.each([
  ['fib6_node.leaf', 'fib6_node.leaf'],
  // The main table would load, and no address would be the node's own.
  ['netns_ipv6.fib6_local_tbl', 'net.ipv6.fib6_local_tbl'],
])('without %s, the refusal names it', async (name, shown) => {
  await expect(loadWithout([name], ['tc'])).rejects.toMatchObject({
    code: 'UNSUPPORTED',
    message: `this kernel has no ${shown}, which the tc program needs; use a newer ioamctl, or an older kernel`,
  });
});
