import type { Element } from '../elements';
import { ENTERPRISE_BIT, OPTIONS_TEMPLATE_SET_ID, SET_HEADER_LENGTH, TEMPLATE_SET_ID } from '../wire';

/** An IANA element by its ID, or an enterprise element, and the bytes that it takes in a record. */
export type Field = readonly [element: number | Element, length: number];

export interface Template {
  readonly id: number;
  /** The whole set that announces it. */
  readonly set: Buffer;
}

/** With `scopeCount`, an options template whose first fields are its scope. */
export function makeTemplate(
  id: number,
  fields: readonly Field[],
  enterpriseNumber: number,
  scopeCount = 0,
): Template {
  const words = [id, fields.length, ...(scopeCount ? [scopeCount] : [])];
  for (const [element, length] of fields) {
    if (typeof element === 'number') words.push(element, length);
    else words.push(element.id | ENTERPRISE_BIT, length, enterpriseNumber >>> 16, enterpriseNumber & 0xffff);
  }
  words.unshift(scopeCount ? OPTIONS_TEMPLATE_SET_ID : TEMPLATE_SET_ID, SET_HEADER_LENGTH + 2 * words.length);
  return { id, set: Buffer.from(words.flatMap((word) => [word >> 8, word & 0xff])) };
}
