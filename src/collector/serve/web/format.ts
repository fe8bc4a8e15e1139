import { durationText, socketText } from '../../diagnose/wording';
import type { Finding, FlowKey, Percentiles } from '../../types';

const PROTOCOLS: Record<number, string> = { 1: 'ICMP', 6: 'TCP', 17: 'UDP', 58: 'ICMPv6', 132: 'SCTP' };
/** What has not been seen for this long is shown as past. */
const STALE_MS = 60_000;

export const number = (count: number): string => count.toLocaleString('en-US');

export const clockTime = (time: string | number): string => new Date(time).toLocaleTimeString('en-GB');

export const isStale = (time: string, now: string): boolean => Date.parse(now) - Date.parse(time) > STALE_MS;

export const toneOf = ({ kind }: Finding): string => (kind === 'drops' || kind === 'loss' ? 'bad' : 'warn');

export function protocolText({ protocol }: FlowKey): string {
  return protocol === undefined ? '' : (PROTOCOLS[protocol] ?? `IP ${protocol}`);
}

export function flowText({ src, srcPort, dst, dstPort, flowId }: FlowKey): string {
  return src ? `${socketText(src, srcPort)} → ${socketText(dst, dstPort)}` : `flow ${flowId}`;
}

export function delayText(
  delay: Percentiles | null,
  isAboveFloor: boolean,
  which: keyof Percentiles = 'p50',
): string {
  if (!delay) return '–';
  return `${isAboveFloor ? 'floor + ' : ''}${durationText(delay[which])}`;
}

/** With the estimated true count, where a route samples. */
export const sampledText = (count: number, estimate: number): string =>
  estimate > count ? `${number(count)} (≈ ${number(estimate)})` : number(count);
