import { ONES_24 } from '../protocol/event';
import type { Change, InterfaceConfig } from './config/types';
import type { NodeDocument } from './state/document';

export function skipsKernel(names: readonly string[]): string {
  return `xdp-forward on ${names.join(', ')}: forwarded packets skip netfilter and qdiscs; use --hook xdp where firewall rules or shaping must apply`;
}

export function marksNothing({ config }: NodeDocument): string[] {
  const idle = config.routes.length > 0 && config.interfaces.every(({ edge }) => edge);
  return idle
    ? [
        'routes mark packets only as they leave by a core interface, and none is attached; run "ioamctl attach IFACE"',
      ]
    : [];
}

export function lacksId(document: NodeDocument): string[] {
  const unset = document.id === ONES_24 && document.config.interfaces.length > 0;
  return unset
    ? [
        'this node has no ID, so its events cannot be told from those of others; run "ioamctl node set --id N"',
      ]
    : [];
}

export function warningsOfChange(changes: readonly Change[], document: NodeDocument): string[] {
  const interfaces = changes
    .filter(({ section }) => section === 'interfaces')
    .map((change) => change as { key: string; before?: InterfaceConfig; after?: InterfaceConfig });
  const forwarding = interfaces.filter(
    ({ before, after }) => after?.hook === 'xdp-forward' && before?.hook !== after.hook,
  );
  const opened = interfaces.filter(({ before, after }) => before?.edge && after && !after.edge);
  return [
    ...(forwarding.length ? [skipsKernel(forwarding.map(({ key }) => key))] : []),
    ...opened.map(({ key }) => `${key} was an edge and is now a core interface, so IOAM options cross it`),
    ...(changes.some(({ section, action }) => section === 'routes' && action === 'add')
      ? marksNothing(document)
      : []),
  ];
}
