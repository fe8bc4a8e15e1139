import { execFileSync } from 'node:child_process';
import type { IoamNode } from '../../src/node/node';

const bpftool = (line: string) =>
  JSON.parse(execFileSync('bpftool', ['-j', ...line.split(' ')], { encoding: 'utf8', maxBuffer: 1 << 26 }));

/** The map that every program of the node uses, and no program of any other. */
export const anchorOf = (node: IoamNode): number =>
  bpftool(`map show pinned ${node.store.directory}/maps/generation`).id;

export const programsUsing = (map: number): number[] =>
  bpftool('prog show')
    .filter(({ map_ids }) => map_ids?.includes(map))
    .map(({ id }) => id);

/** How often the kernel has skipped the program of that name which uses the map. */
export const recursionMisses = (program: string, map: number): number =>
  bpftool('prog show').find(({ name, map_ids }) => name === program && map_ids.includes(map))
    .recursion_misses ?? 0;

export const mapExists = (map: number) => bpftool('map show').some(({ id }) => id === map);

export const pinsOf = (node: IoamNode) =>
  execFileSync('find', [node.store.directory, '-printf', '%P\\n'], { encoding: 'utf8' }).split('\n').sort();

/** The IDs of the links to interfaces, which change only if one was detached meanwhile. */
export const linksOf = (node: IoamNode): number[] =>
  pinsOf(node)
    .filter((pin) => /^links\/\d+-(ingress|egress|xdp)$/.test(pin))
    .map((pin) => bpftool(`link show pinned ${node.store.directory}/${pin}`).id);

/** The links of the first drop program and of the spare. One ends some time after its pin is gone. */
export const dropLinksOf = (node: IoamNode) =>
  pinsOf(node)
    .filter((name) => name.startsWith('links/drops'))
    .map((name) => {
      const pin = `${node.store.directory}/${name}`;
      const { id } = bpftool(`link show pinned ${pin}`);
      return { pin, hasEnded: () => bpftool('link show').every((link) => link.id !== id) };
    });
