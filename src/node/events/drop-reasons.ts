import { addon } from '../kernel/addon';
import { CONSTANTS } from '../state/layout';

let names: Map<number, string> | undefined;

/** Each kernel numbers its reasons anew, so their names come from its BTF. */
export function dropReason(code: number): string {
  names ??= new Map([
    ...Object.entries(addon().kernelEnum('skb_drop_reason')).map(
      ([name, value]) => [value, name.replace(/^SKB_(DROP_REASON_)?/, '')] as const,
    ),
    [CONSTANTS.REASON_TUNNEL_ECN, 'TUNNEL_ECN'],
  ]);
  return names.get(code) ?? `REASON_${code}`;
}
