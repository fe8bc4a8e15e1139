import { statSync } from 'node:fs';
import type { Config } from '../config/types';
import { type DoctorFinding, fine, problem, problemOf, warning } from '../finding';
import { findHazards } from '../hazards/hazards';
import type { Surroundings } from '../hazards/surroundings';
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

export function checkHazards(config: Config, node: Surroundings): DoctorFinding[] {
  const findings = findHazards(config, node);
  if (!findings.some(({ check }) => check === 'ecmp'))
    findings.push(
      fine('ecmp', node.forwards ? 'marking splits no flow here' : 'this node does not forward IPv6'),
    );
  if (node.cutShort.size)
    findings.push(
      fine('state', `the node has too many ${[...node.cutShort].join(' and ')} to read all of them`),
    );
  return findings;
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
