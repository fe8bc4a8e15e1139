import { KEY_HAS, ROW, tagOf } from '../receive/rows';
import { FLOW } from './layouts';
import type { JoinState } from './state';

/** Three words for each row: all that is needed to look for its packet. */
export function packetsOf(rows: Int32Array): Int32Array {
  const packets = new Int32Array((3 * rows.length) / ROW.words);
  for (let row = 0, at = 0; row < rows.length; row += ROW.words, at += 3)
    packets.set([rows[row + ROW.head], rows[row + ROW.flowId], rows[row + ROW.sequence]], at);
  return packets;
}

/** For each of the packets that waits here under a whole key: its place in the list, and then that key. */
export function findKeys({ flows, pending, overdue }: JoinState, packets: Int32Array): Int32Array {
  const { ints } = flows.records;
  const found: number[] = [];
  for (let at = 0; at < packets.length; at += 3) {
    const tag = tagOf(packets, at);
    const key = [pending, overdue]
      .flatMap((ring) => [...ring.flowsWith(tag, packets[at + 2])])
      .map((flow) => flow + FLOW.key)
      .find(
        (key) => ints[key + ROW.head] & KEY_HAS.packet && ints[key + ROW.flowId] === packets[at + ROW.flowId],
      );
    if (key !== undefined) found.push(at / 3, ...ints.subarray(key, key + ROW.keyWords));
  }
  return Int32Array.from(found);
}

/** Writes what `findKeys` found into the rows. */
export function withKeys(rows: Int32Array, answers: readonly Int32Array[]): Int32Array {
  for (const found of answers) {
    for (let at = 0; at < found.length; at += 1 + ROW.keyWords)
      rows.set(found.subarray(at + 1, at + 1 + ROW.keyWords), found[at] * ROW.words);
  }
  return rows;
}
