import { FLOW } from '../join/layouts';
import { nodeAt, wayOf } from '../join/paths';
import { NONE } from '../join/slab';
import type { JoinState } from '../join/state';
import { mayBeSamePort } from '../model/ports';
import { ROW } from '../receive/rows';
import type { Ledger } from './ledger';

/** A flow has moved if this many packets in a row took each path, and it had not just changed. Others are sprayed. */
const STEADY_PACKETS = 8;
const STEADY_MS = 5000;
const TCP = 6;

function noteMove({ flows, network }: JoinState, ledger: Ledger, flow: number, arrival: number): void {
  const { records, paths } = flows;
  const [before, after] = [FLOW.formerPath, FLOW.currentPath].map((field) =>
    wayOf(paths, records.int(flow, field)),
  );
  const fork = before.findIndex(
    ([, egress], index) =>
      index + 1 < Math.min(before.length, after.length) &&
      (before[index + 1][0] !== after[index + 1][0] || !mayBeSamePort(egress, after[index][1])),
  );
  if (fork < 0) return;
  // TCP picks another of equal paths by itself, when it times out.
  const isTcp = ((records.int(flow, FLOW.key + ROW.head) >> 16) & 0xff) === TCP;
  ledger.trouble(
    flow,
    network.node(flows.namespace(flow), before[fork][0]),
    {
      kind: isTcp ? 'moved-tcp' : 'moved',
      egress: before[fork][1],
      newEgress: after[fork][1],
      others: [before[fork + 1][0], after[fork + 1][0]],
    },
    1,
    arrival,
  );
}

/** Notes the path that a packet is known to have taken, since every node of it reported. */
export function notePath(
  state: JoinState,
  ledger: Ledger,
  flow: number,
  path: number,
  arrival: number,
): void {
  const { records, paths } = state.flows;
  const current = records.int(flow, FLOW.currentPath);
  const run = records.int(flow, FLOW.run);
  if (path === current) {
    if (run >= STEADY_PACKETS) return;
    records.setInt(flow, FLOW.run, run + 1);
    if (run + 1 === STEADY_PACKETS && records.int(flow, FLOW.formerPath) !== NONE)
      noteMove(state, ledger, flow, arrival);
    return;
  }
  records.setInt(flow, FLOW.currentPath, path);
  records.setInt(flow, FLOW.run, 1);
  records.setInt(flow, FLOW.formerPath, NONE);
  // Two nodes that mark the same flow each have their own path.
  if (current === NONE || nodeAt(paths, current, 0) !== nodeAt(paths, path, 0)) return;
  if (run >= STEADY_PACKETS && arrival - records.number(flow, FLOW.lastPathChange) > STEADY_MS)
    records.setInt(flow, FLOW.formerPath, current);
  records.add(flow, FLOW.pathChanges, 1);
  records.setNumber(flow, FLOW.lastPathChange, arrival);
}
