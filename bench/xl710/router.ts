/** Prepares the router as the paper did, and restores it. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { Netns } from '../../src/node/kernel/netns';
import { ADDRESSES, MTU } from '../grid';
import type { Settings } from './settings';

/** A command, and the one that undoes it. */
export interface Step {
  take: string[];
  undo: string[];
}

export function execute(netns: Netns, [command, ...args]: string[]): string {
  return netns.run(() =>
    execFileSync(command, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'pipe'], timeout: 60_000 }),
  );
}

export function linkOf(netns: Netns, name: string): { address: string; mtu: number; flags: string[] } {
  return JSON.parse(execute(netns, ['ip', '-j', 'link', 'show', 'dev', name]))[0];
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
function oneQueue(netns: Netns, name: string): Step {
  const present = execute(netns, ['ethtool', '-l', name]).split('Current')[1];
  const combined = /Combined:\s+([1-9]\d*)/.exec(present)?.[1];
  return setting(
    ['ethtool', '-L', name, combined ? 'combined' : 'rx'],
    1,
    combined ?? /RX:\s+(\d+)/.exec(present)?.[1] ?? 1,
  );
}

/** The interrupts of a port's queues, which i40e names i40e-PORT-TxRx-N. */
export function interruptsOf(table: string, name: string): string[] {
  return table
    .split('\n')
    .filter((line) => line.includes(`-${name}-TxRx-`))
    .map((line) => line.split(':')[0].trim());
}

/** Fewer queues mean other interrupts, and so does XDP, so these are looked up afresh before each run. */
export function pinningSteps({ input, output, cpu }: Settings): Step[] {
  const table = readFileSync('/proc/interrupts', 'latin1');
  return [input, output]
    .flatMap((name) => interruptsOf(table, name))
    .map((irq) => {
      const path = `/proc/irq/${irq}/smp_affinity_list`;
      return writing(path, cpu, readFileSync(path, 'latin1').trim());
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
