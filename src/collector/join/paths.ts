import type { UsualWay } from '../model/gaps';
import { mayBeSamePort } from '../model/ports';
import { ROLE } from '../receive/rows';
import type { FlowTable } from './flows';
import type { Journey } from './journey';
import { FLOW, MAX_FLOW_PATHS, MAX_PATH_NODES, PATH, SHAPE } from './layouts';
import { NEXT, NONE, type Slab } from './slab';

export const nodeAt = (paths: Slab, path: number, index: number): number =>
  paths.int(path, PATH.nodes + 2 * index);
const egressAt = (paths: Slab, path: number, index: number): number =>
  paths.int(path, PATH.nodes + 2 * index + 1);

export function wayOf(paths: Slab, path: number): UsualWay {
  const length = path === NONE ? 0 : paths.int(path, PATH.length);
  return Array.from({ length }, (_, index) => [nodeAt(paths, path, index), egressAt(paths, path, index)]);
}

/** Whether all of one way is in the other, in order. */
function isWithin(part: UsualWay, whole: UsualWay): boolean {
  let found = 0;
  for (const [node, egress] of whole) {
    if (found < part.length && part[found][0] === node && mayBeSamePort(part[found][1], egress)) found++;
  }
  return found === part.length;
}

/** The ways that each flow has gone. */
export class Paths {
  private readonly paths: Slab;

  constructor(private readonly flows: FlowTable) {
    this.paths = flows.paths;
  }

  all(flow: number): number[] {
    return this.paths.list(this.flows.records.int(flow, FLOW.paths));
  }

  /** The way that its last packets took, or else the first that it was seen to take. */
  usualWay(flow: number): UsualWay {
    const { records } = this.flows;
    return wayOf(this.paths, records.int(flow, FLOW.currentPath) || records.int(flow, FLOW.paths));
  }

  /** The flow's path that is just this journey, or NONE. */
  find(flow: number, journey: Journey): number {
    const { records } = this.flows;
    const current = records.int(flow, FLOW.currentPath);
    if (current !== NONE && this.is(current, journey)) return current;
    let path = records.int(flow, FLOW.paths);
    while (path !== NONE && !this.is(path, journey)) path = this.paths.int(path, NEXT);
    return path;
  }

  /** The path that a journey belongs to, which `find` has not found. It is added if need be; NONE if there is no room. */
  learn(flow: number, journey: Journey): number {
    if (journey.length > MAX_PATH_NODES) return NONE;
    const { paths } = this;
    const way: UsualWay = journey.visits.slice(0, journey.length).map(({ id, egress }) => [id, egress]);
    const known = this.all(flow);
    const fuller = journey.isWhole ? undefined : known.find((path) => isWithin(way, wayOf(paths, path)));
    if (fuller) return fuller;
    // A path that was learnt while events were missing, and that the journey now shows in full.
    const partial = known.find(
      (path) => !(paths.int(path, PATH.shape) & SHAPE.whole) && isWithin(wayOf(paths, path), way),
    );
    const path = partial ?? this.append(flow, known);
    if (path === NONE) return NONE;
    // Packets that stopped short on the old part of the path may not have gone the rest.
    if (partial && nodeAt(paths, path, paths.int(path, PATH.length) - 1) !== journey.last.id)
      paths.setNumber(path, PATH.packets, 0);
    paths.setInt(path, PATH.length, way.length);
    paths.ints.set(way.flat(), path + PATH.nodes);
    paths.setInt(
      path,
      PATH.shape,
      (journey.isWhole ? SHAPE.whole : 0) | (journey.unordered ? SHAPE.unordered : 0),
    );
    return path;
  }

  private is(path: number, { visits, length }: Journey): boolean {
    const { paths } = this;
    if (paths.int(path, PATH.length) !== length) return false;
    for (let index = 0; index < length; index++) {
      if (nodeAt(paths, path, index) !== visits[index].id) return false;
      // Where it leaves the domain is no part of the path.
      if (
        visits[index].role !== ROLE.decap &&
        !mayBeSamePort(egressAt(paths, path, index), visits[index].egress)
      )
        return false;
    }
    return true;
  }

  private append(flow: number, known: readonly number[]): number {
    const path = known.length < MAX_FLOW_PATHS ? this.paths.allocate() : NONE;
    if (known.length === 0) this.flows.records.setInt(flow, FLOW.paths, path);
    else this.paths.setInt(known[known.length - 1], NEXT, path);
    return path;
  }
}
