/** The framing of RFC 7011, section 3. Lengths are in bytes. */
export const IPFIX_VERSION = 10;
export const MESSAGE_HEADER_LENGTH = 16;
export const SET_HEADER_LENGTH = 4;
export const MAX_MESSAGE_LENGTH = 65_535;

export const TEMPLATE_SET_ID = 2;
export const OPTIONS_TEMPLATE_SET_ID = 3;
export const FIRST_TEMPLATE_ID = 256;

/** Set in an element ID that an enterprise number follows. */
export const ENTERPRISE_BIT = 0x8000;
/** As a field's length: each record gives the length. */
export const VARIABLE_LENGTH = 65_535;
/** As the first byte of such a length: two more bytes hold it. */
export const LONG_LENGTH_MARK = 255;

/** Messages that lie end to end. */
export interface Messages {
  bytes: Buffer;
  lengths: readonly number[];
}

/** Whether these bytes are one message, which its sets fill exactly. */
export function isFramed(view: DataView): boolean {
  const length = view.byteLength;
  if (length < MESSAGE_HEADER_LENGTH) return false;
  if (view.getUint16(0) !== IPFIX_VERSION || view.getUint16(2) !== length) return false;
  let at = MESSAGE_HEADER_LENGTH;
  while (at + SET_HEADER_LENGTH <= length && view.getUint16(at + 2) >= SET_HEADER_LENGTH) {
    at += view.getUint16(at + 2);
  }
  return at === length;
}
