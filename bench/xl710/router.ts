/** The router's ports: the steps that prepare them as the paper did, and their state. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { listDevices } from '../../src/node/kernel/devices';
import { needsQueuePerCpu } from '../../src/node/kernel/drivers';
import type { Netns } from '../../src/node/kernel/netns';
import { noSuchInterface } from '../../src/node/resolve';
import { ADDRESSES, MTU } from '../grid';
import type { Settings } from './settings';

/** A command, and the one that undoes it. */
export interface Step {
  take: string[];
  undo: string[];
}

interface Link {
  address: string;
  mtu: number;
  flags: string[];
  stats64: { tx: { carrier_changes: number } };
}

const LINK_WAIT_S = 30;

export function execute(netns: Netns, [command, ...args]: string[]): string {
  return netns.run(() =>
    execFileSync(command, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'], timeout: 60_000 }),
  );
}

export function linkOf(netns: Netns, name: string): Link {
  return JSON.parse(execute(netns, ['ip', '-j', '-s', '-s', 'link', 'show', 'dev', name]))[0];
}

/** i40e resets a port when its channels change, and when XDP is turned on or off. */
export async function waitForLinks(
  netns: Netns,
  { input, output }: Settings,
  signal?: AbortSignal,
): Promise<void> {
  const deadline = performance.now() + 1000 * LINK_WAIT_S;
  for (const name of [input, output]) {
    while (!linkOf(netns, name).flags.includes('LOWER_UP')) {
      signal?.throwIfAborted();
      if (performance.now() > deadline)
        throw new Error(
          `${name} has no link after ${LINK_WAIT_S} s; check its cable, and that TRex's server runs`,
        );
      await sleep(100);
    }
  }
}

export function linkChanges(netns: Netns, { input, output }: Settings): number {
  return [input, output].reduce((sum, name) => sum + linkOf(netns, name).stats64.tx.carrier_changes, 0);
}

function setting(command: string[], wanted: string | number, present: string | number): Step {
  return { take: [...command, String(wanted)], undo: [...command, String(present)] };
}

function writing(path: string, wanted: string | number, present: string): Step {
  return setting(['sh', '-c', 'echo "$1" > "$0"', path], wanted, present);
}

function adding(what: string, ...rest: string[]): Step {
  return { take: ['ip', '-6', what, 'add', ...rest], undo: ['ip', '-6', what, 'del', ...rest] };
}

/** A card has combined channels, and veth has receive channels. */
function channelsOf(netns: Netns, name: string): { kind: string; count: number } {
  const present = execute(netns, ['ethtool', '-l', name]).split('Current')[1];
  const combined = /Combined:\s+([1-9]\d*)/.exec(present)?.[1];
  return {
    kind: combined ? 'combined' : 'rx',
    count: Number(combined ?? /RX:\s+(\d+)/.exec(present)?.[1] ?? 1),
  };
}

function oneQueue(netns: Netns, name: string): Step {
  const { kind, count } = channelsOf(netns, name);
  return setting(['ethtool', '-L', name, kind], 1, count);
}

/** Without a queue for `cpu` on the output, xdp-forward would quietly measure the kernel's forwarding. */
export function checkPorts(netns: Netns, { input, output, cpu, hooks }: Settings): void {
  const devices = listDevices(netns);
  const unknown = [input, output].find((name) => !devices.some((device) => device.name === name));
  if (unknown) throw new Error(noSuchInterface(unknown, devices));
  if (!hooks.includes('xdp-forward')) return;
  if (!devices.some((device) => device.name === output && needsQueuePerCpu(device))) return;
  const { count } = channelsOf(netns, output);
  if (cpu >= count)
    throw new Error(
      `${output} has ${count} queues and so takes no redirects from cpu ${cpu}; choose a lower cpu, or add queues with "ethtool -L"`,
    );
}

/** The interrupts of a port's queues, which i40e names i40e-PORT-TxRx-N. */
export function interruptsOf(table: string, name: string): string[] {
  return table
    .split('\n')
    .filter((line) => line.includes(`-${name}-TxRx-`))
    .map((line) => line.split(':')[0].trim());
}

export function presentInterrupts(name: string): string[] {
  return interruptsOf(readFileSync('/proc/interrupts', 'latin1'), name);
}

/** For the interrupts that are not on `cpu` alone. A port's reset may undo this, so it is asked before each case. */
export function pinningSteps({ input, output, cpu }: Settings): Step[] {
  return [input, output].flatMap(presentInterrupts).flatMap((irq) => {
    const path = `/proc/irq/${irq}/smp_affinity_list`;
    const present = readFileSync(path, 'latin1').trim();
    return present === String(cpu) ? [] : [writing(path, cpu, present)];
  });
}

/** Only the input gets one queue: i40e takes redirects only from CPUs that have a queue on the output. */
export function preparationSteps(netns: Netns, { input, output, sinkMac }: Settings): Step[] {
  const forwarding = 'ipv6/conf/all/forwarding';
  return [
    oneQueue(netns, input),
    ...[input, output].flatMap((name) => {
      const { mtu, flags } = linkOf(netns, name);
      const set = ['ip', 'link', 'set', 'dev', name];
      return [setting([...set, 'mtu'], MTU, mtu), setting(set, 'up', flags.includes('UP') ? 'up' : 'down')];
    }),
    writing(`/proc/sys/net/${forwarding}`, 1, netns.sysctl(forwarding) ?? '0'),
    adding('address', `${ADDRESSES.routerIn}/64`, 'dev', input, 'nodad'),
    adding('address', `${ADDRESSES.routerOut}/64`, 'dev', output, 'nodad'),
    adding('neighbour', ADDRESSES.sink, 'lladdr', sinkMac, 'dev', output, 'nud', 'permanent'),
    adding('route', ADDRESSES.far, 'via', ADDRESSES.sink, 'dev', output),
  ];
}
