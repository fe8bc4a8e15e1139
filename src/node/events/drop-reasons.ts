import { addon } from '../kernel/addon';
import { CONSTANTS } from '../state/layout';

const OWN_PREFIX = 'REASON_';

let names: Map<number, string> | undefined;

/** Each kernel numbers its reasons anew, so their names come from its BTF. */
export function dropReason(code: number): string {
  names ??= new Map([
    ...Object.entries(addon().kernelEnum('skb_drop_reason')).map(
      ([name, value]) => [value, name.replace(/^SKB_(DROP_REASON_)?/, '')] as const,
    ),
    ...Object.entries(CONSTANTS)
      .filter(([name]) => name.startsWith(OWN_PREFIX))
      .map(([name, value]) => [value, name.slice(OWN_PREFIX.length)] as const),
  ]);
  return names.get(code) ?? `REASON_${code}`;
}
