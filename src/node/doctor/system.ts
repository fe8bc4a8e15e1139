import { statSync } from 'node:fs';
import type { Config } from '../config/types';
import { type DoctorFinding, fine, problem, problemOf, warning } from '../finding';
import type { Netns } from '../kernel/netns';
import { chainsMatchingNextHeader } from '../kernel/nftables';
import { type Capability, missingCapabilities, TO_CHANGE } from '../kernel/privilege';
import { checkVisible, isMounted, ROOT } from '../state/bpffs';

export function checkPrivileges(): DoctorFinding[] {
  const needed: Capability[] = isMounted() ? TO_CHANGE : [...TO_CHANGE, 'CAP_SYS_ADMIN'];
  const missing: string[] = missingCapabilities(needed);
  if (process.geteuid?.() !== 0) missing.unshift('user ID 0');
  if (missing.length)
    return [problem('privileges', `this process lacks ${missing.join(', ')}`, 'run as root (sudo)')];
  try {
    checkVisible();
  } catch (error) {
    return [problemOf('privileges', error as Error)];
  }
  if (isMounted() && statSync(ROOT).mode & 0o077)
    return [problem('privileges', `other users have access to ${ROOT}`, `run "chmod 700 ${ROOT}"`)];
  return [fine('privileges', `this process has ${needed.join(', ')}`)];
}

export function checkHashPolicy(netns: Netns, { interfaces }: Config): DoctorFinding {
  const policy = netns.sysctl('ipv6/fib_multipath_hash_policy');
  if (netns.sysctl('ipv6/conf/all/forwarding') !== '1')
    return fine('ecmp', 'this node does not forward IPv6');
  const splits = (what: string): DoctorFinding =>
    warning(
      'ecmp',
      `with multipath hash policy ${policy}, ${what} can take another path than its flow`,
      'run "sysctl net.ipv6.fib_multipath_hash_policy=1"',
    );
  if (policy === '0' || policy === '2') return splits('a packet marked inline');
  // The kernel hashes a packet once more than it does the same fields in a look-up.
  if (policy === '3' && interfaces.some(({ hook }) => hook === 'xdp-forward'))
    return splits('a packet that XDP leaves to the kernel');
  return fine('ecmp', 'the multipath hash looks past the DEX option');
}

export function checkFirewall(netns: Netns): DoctorFinding[] {
  return chainsMatchingNextHeader(netns).map((chain) =>
    warning(
      'firewall',
      `the nftables chain "${chain}" matches on ip6 nexthdr, which is 0 in a marked packet`,
      'match on "meta l4proto" instead',
    ),
  );
}

export function checkClock(
  clock: { synchronised: boolean; taiOffset: number },
  usesPtp: boolean,
): DoctorFinding[] {
  const findings = [
    clock.synchronised
      ? fine('clock', 'the clock is synchronised')
      : warning(
          'clock',
          'the clock is not synchronised, so delays between machines will be wrong',
          'run chrony, or ptp4l with phc2sys',
        ),
  ];
  if (usesPtp && clock.taiOffset === 0)
    findings.push(
      warning(
        'clock',
        'the kernel has no TAI offset, so PTP timestamps assume one',
        'put "leapsectz right/UTC" in chrony.conf',
      ),
    );
  return findings;
}
