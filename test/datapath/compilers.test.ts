/** What each compiler of `make compilers` builds must pass this kernel's verifier, whatever it is to do without. */
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { addon, closeAll } from '../../src/node/kernel/addon';
import { hasDirectReads } from '../../src/node/kernel/features';
import { FEATURES, word } from '../../src/node/state/layout';
import { btfWithout } from '../support/btf';
import { useScratch } from '../support/cleanup';

const DIRECTORY = join(__dirname, '../../out/compilers');
const scratch = useScratch();

/** One field of each feature, since a compiler may move a read out from behind its guard. */
const FIELDS = [
  'ptr_ring.consumer_head',
  'net_device.rx_handler',
  'neighbour.nud_state',
  'task_struct.bpf_net_context',
  'fib6_info.nh',
  'skb_shared_info.gso_type',
  'netns_sysctl_ipv6.multipath_hash_policy',
  'netns_ipv6.fib6_sernum',
  'dst_entry._metrics',
  'netns_nf.hooks_ipv6',
  'key_vector.pos',
];

const USUAL = FEATURES['softirq-lock'] | FEATURES['buffer-addresses'];

describe.each(['clang-14', 'clang-19', 'clang-22'])('%s', (compiler) => {
  async function load(file: string, features: number, btf: string) {
    const { maps, programs } = await addon()
      .load(join(DIRECTORY, compiler, file), {}, true, word(features), btf)
      .catch(({ log, message }) => Promise.reject(new Error(`${file}: ${message}\n${log.slice(-1000)}`)));
    closeAll(maps);
    return programs;
  }

  test.each([
    ['this kernel', [], USUAL],
    ['a real-time kernel', [], FEATURES['buffer-addresses']],
    ['a kernel with no optional feature', FIELDS, USUAL],
  ])('its programs load on %s', async (_name, lacking, given) => {
    const btf = btfWithout(scratch('vmlinux'), lacking);
    const { ioam_features: probe } = await load('features.o', 0, btf);
    const { verdict: found } = addon().testRun(probe, Buffer.alloc(60), Buffer.alloc(192), 1);
    probe.close();
    expect(found === 0).toBe(lacking.length > 0);

    const names = new Set();
    for (const file of readdirSync(join(DIRECTORY, compiler))) {
      if (!file.includes('probed') && !hasDirectReads()) continue;
      const programs = await load(file, found | given, btf);
      for (const name of Object.keys(programs)) names.add(name);
      closeAll(programs);
    }
    expect([...names]).toEqual(
      expect.arrayContaining(['ioam_ingress', 'ioam_egress', 'ioam_xdp', 'ioam_drop', 'ioam_drop_spare']),
    );
  });
});
