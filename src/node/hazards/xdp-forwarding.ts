/** All that the kernel would have done to a packet that XDP forwards. */
import type { Config } from '../config/types';
import { type DoctorFinding, each, listed, problem } from '../finding';
import type { Device } from '../kernel/devices';
import { hasEffect } from './firewall';
import { chainsOnTheWay, forwardersOf } from './roles';
import { rulesText } from './routing-rules';
import type { Surroundings } from './surroundings';

/** These keep no rate, and prefer no class. */
const PLAIN_QDISCS = [
  'noqueue',
  'noop',
  'mq',
  'pfifo_fast',
  'pfifo',
  'bfifo',
  'fq',
  'fq_codel',
  'clsact',
  'ingress',
];

function classifiersOf(device: Device, node: Surroundings): string[] {
  return (['ingress', 'egress'] as const).flatMap((direction) =>
    node
      .classifiersOn(device, direction)
      .filter(({ families }) => families.includes('ipv6'))
      .map(({ name }) => `${name} at the ${direction} of ${device.name}`),
  );
}

function shapersOf(device: Device, node: Surroundings): string[] {
  return node
    .qdiscsOn(device)
    .filter(({ kind = '', handle }) => handle !== 0 && !PLAIN_QDISCS.includes(kind))
    .map(({ kind }) => `the ${kind} qdisc of ${device.name}`);
}

export function xdpForwardingHazards(config: Config, node: Surroundings): DoctorFinding[] {
  const names = forwardersOf(config);
  if (names.length === 0 || !node.forwards) return [];
  // XDP forwards only from one such interface to another.
  const devices = node.withLower(names);
  const chains = chainsOnTheWay(node, names, 'ipv6').filter(hasEffect);
  const classifiers = devices.flatMap((device) => classifiersOf(device, node));
  const setsMarks =
    classifiers.length > 0 || chains.some(({ rules }) => rules.some(({ traits }) => traits.has('marks')));
  const byMark = setsMarks
    ? node.routingRules('ipv6').filter(({ selectors }) => selectors.includes('fwmark'))
    : [];
  const skipped = [
    chains.length
      ? each(
          'firewall chain',
          chains.map(({ name }) => `"${name}"`),
        )
      : '',
    byMark.length ? rulesText(byMark) : '',
    listed(classifiers),
    listed(devices.flatMap((device) => shapersOf(device, node))),
  ].filter(Boolean);
  if (skipped.length === 0) return [];
  return [
    problem(
      'xdp',
      `xdp-forward on ${listed(names)} takes forwarded packets past ${skipped.join(', and ')}`,
      'attach with --hook xdp, under which they all apply',
    ),
  ];
}
