/** What a fault is: how it is made, what the collector should say, and a count that owes nothing to ioamctl. */
import type { Cause, Finding } from '../../src';
import type { Dice } from '../../test/support/dice';
import { type End, type Fabric, HOST_RANGE, idOf, WIRE } from './fabric';
import type { Telemetry } from './telemetry';
import type { Traffic } from './traffic';

export interface Rig {
  fabric: Fabric;
  traffic: Traffic;
  telemetry: Telemetry;
  /** The directions of cables that carry traffic, with their bytes a second. */
  busy: Map<End, number>;
}

export interface Fault {
  where: string;
  /** No other fault of its round touches these. */
  nodes: string[];
  /** It moves or cuts off traffic all over the fabric, which another fault might need. */
  comesAlone?: boolean;
  cause: Cause;
  isAtPlace(finding: Finding): boolean;
  /** Whether a finding tells of something else that the fault really does. */
  causes?(finding: Finding): boolean;
  begin(): void;
  end(): void | Promise<void>;
  /** Once all has settled: removes what is left, and gives the packets lost if they can be counted. */
  finish?(): number | undefined;
}

export type Maker = (rig: Rig, dice: Dice) => Fault;

export const MARKED = `ip6 daddr ${HOST_RANGE} ip6 nexthdr 0`;
let tables = 0;

/** A rule in a table of its own, which counts what it matches. */
export function rule({ fabric: { lab } }: Rig, member: string, family: string, hook: string, text: string) {
  const table = `${family} fault${++tables}`;
  const count = (): number =>
    [...lab.run(member, `nft list table ${table}`).matchAll(/counter packets (\d+)/g)].reduce(
      (sum, [, packets]) => sum + Number(packets),
      0,
    );
  let counted = 0;
  return {
    add: (): void =>
      void lab.run(
        member,
        'nft -f -',
        `table ${table} { chain c { type filter hook ${hook} priority 0; ${text}; }; }`,
      ),
    remove: (): void => {
      counted = count();
      lab.run(member, `nft delete table ${table}`);
    },
    counted: (): number => counted,
  };
}

export const inCable = (rig: Rig, { socket }: End, text: string) =>
  rule(rig, WIRE, 'netdev', `ingress device ${socket}`, text);
export const atNode = (node: string) => (finding: Finding) => `${finding.nodes}` === `${idOf(node)}`;
export const hasPort = ({ ports }: Finding, node: string, port: string): boolean =>
  ports.some((known) => known.node === idOf(node) && known.name === port);
export const onLink =
  ({ node, port, far }: End) =>
  (finding: Finding) =>
    `${finding.nodes}` === `${[node, far.node].map(idOf)}` &&
    hasPort(finding, node, port) &&
    hasPort(finding, far.node, far.port);
export const atPort = (node: string, port: string) => (finding: Finding) =>
  atNode(node)(finding) && hasPort(finding, node, port);
export const busyEnd = ({ busy }: Rig, dice: Dice): End => dice.pick([...busy.keys()]);
export const cableOf = ({ node, port, far }: End): Pick<Fault, 'where' | 'nodes'> => ({
  where: `${node} ${port} to ${far.node}`,
  nodes: [node, far.node],
});
