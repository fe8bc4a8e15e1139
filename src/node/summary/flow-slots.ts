import { cachedAddress } from '../../protocol/address-cache';
import * as layouts from './layouts';
import { Slots } from './slots';

// V8 folds the fields of a local constant, but not those of an import.
const { DETAIL, FLOW, STATE } = layouts;

function differenceOfFour(a: Int32Array, at: number, b: Int32Array, from: number): number {
  return (
    (a[at] ^ b[from]) | (a[at + 1] ^ b[from + 1]) | (a[at + 2] ^ b[from + 2]) | (a[at + 3] ^ b[from + 3])
  );
}

/** The flows, each with its DETAIL at the same place in an array of the same size. */
export class FlowSlots extends Slots {
  readonly details: Float64Array;
  readonly detailWords: Uint32Array;
  readonly view: DataView;
  /** Two for each flow. Making them anew for each interval would take most of its time and memory. */
  private addressTexts: (string | undefined)[] | undefined;

  constructor(limit: number) {
    super(limit, FLOW.words, FLOW.hash);
    this.details = new Float64Array(limit * DETAIL.end);
    this.detailWords = new Uint32Array(this.details.buffer);
    this.view = new DataView(this.ints.buffer, this.ints.byteOffset);
  }

  /** Without a loop, since it runs for every event. The hash is the twelfth word. */
  override hasKey(flow: number, keys: Int32Array, from: number): boolean {
    const { ints } = this;
    return (
      (differenceOfFour(ints, flow, keys, from) |
        differenceOfFour(ints, flow + 4, keys, from + 4) |
        differenceOfFour(ints, flow + 8, keys, from + 8)) ===
      0
    );
  }

  override remove(flow: number): void {
    const first = (2 * flow) / FLOW.words;
    this.addressTexts?.fill(undefined, first, first + 2);
    super.remove(flow);
  }

  addressText(flow: number, side: 'src' | 'dst'): string {
    const index = (2 * flow) / FLOW.words + (side === 'src' ? 0 : 1);
    this.addressTexts ??= new Array(2 * this.limit);
    this.addressTexts[index] ??= cachedAddress(this.view, 4 * (flow + FLOW[side]));
    return this.addressTexts[index];
  }

  /** Where the flow's DETAIL starts, for writing to it. */
  detailOf(flow: number): number {
    this.ints[flow + FLOW.state] |= STATE.detailed;
    return flow >> 1;
  }

  clearDetail(flow: number): void {
    if (this.ints[flow + FLOW.state] & STATE.detailed)
      this.details.fill(0, flow >> 1, (flow >> 1) + DETAIL.end);
    this.ints[flow + FLOW.state] &= ~STATE.detailed;
  }
}
