/** Keeps the reader off the core that forwards. */
import { readFileSync } from 'node:fs';
import { unless } from '../../src/node/kernel/addon';

/** Reads a list as the kernel writes it, such as 0-3,8. */
export function parseCpus(list: string): number[] {
  return list.split(',').flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, index) => first + index);
  });
}

export function allowedCpus(): number[] {
  const status = readFileSync('/proc/self/status', 'latin1');
  return parseCpus(/^Cpus_allowed_list:\s*(\S+)/m.exec(status)?.[1] ?? '');
}

/** The hardware threads of the core that `cpu` is on. */
export function threadsOf(cpu: number): number[] {
  const path = `/sys/devices/system/cpu/cpu${cpu}/topology/thread_siblings_list`;
  const list = unless(['ENOENT'], () => readFileSync(path, 'latin1'));
  if (list) return parseCpus(list);
  throw new Error(`this machine has no cpu ${cpu} online; set cpu to one that "lscpu" lists`);
}

/** A reader that spins on the core's other thread would slow it too, so that is the last resort. */
export function readerCpus(cpu: number, threads: number[], allowed: number[]): number[] {
  const others = allowed.filter((other) => other !== cpu);
  if (others.length === 0)
    throw new Error(`the reader needs another CPU than cpu ${cpu}, which forwards; allow this process one`);
  const elsewhere = others.filter((other) => !threads.includes(other));
  return elsewhere.length ? elsewhere : others;
}
