import { formatAddress } from './address';

const SLOT_BITS = 14;
const SLOTS = 1 << SLOT_BITS;
const keys = new Int32Array(SLOTS * 4);
const texts = new Array<string>(SLOTS).fill('::');

/** `formatAddress` for hot paths, where the same few addresses come again and again. */
export function cachedAddress(view: DataView, offset: number): string {
  const a = view.getInt32(offset, true);
  const b = view.getInt32(offset + 4, true);
  const c = view.getInt32(offset + 8, true);
  const d = view.getInt32(offset + 12);
  // With the last word in network order, neighbouring addresses never share a slot.
  const slot =
    Math.imul((Math.imul(Math.imul(a, 0x85ebca6b) ^ b ^ (b >>> 16), 0xc2b2ae35) ^ c) + d, 0x9e3779b1) >>>
    (32 - SLOT_BITS);
  const at = slot * 4;
  if (keys[at] !== a || keys[at + 1] !== b || keys[at + 2] !== c || keys[at + 3] !== d) {
    keys[at] = a;
    keys[at + 1] = b;
    keys[at + 2] = c;
    keys[at + 3] = d;
    texts[slot] = formatAddress(new Uint8Array(view.buffer, view.byteOffset + offset, 16));
  }
  return texts[slot];
}
