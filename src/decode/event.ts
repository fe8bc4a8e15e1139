import type { IoamEvent } from '../protocol/event';

export const DECODED_KINDS = ['dex', 'drop', 'trace', 'e2e', 'pot'] as const;

type NotInEveryFile = 'role' | 'time' | 'traceType' | 'packet';

/**
 * An event of an IPFIX recording, or one IOAM option of a captured packet. What the file does not say is absent:
 * a capture has no role, and the paper's IPFIX format has no packet either.
 */
export interface DecodedEvent
  extends Omit<IoamEvent, 'kind' | NotInEveryFile>,
    Partial<Pick<IoamEvent, NotInEveryFile>> {
  /** Only captures have `e2e` (edge-to-edge) and `pot` (proof of transit). */
  kind: (typeof DECODED_KINDS)[number];
  /** The packet's number in the capture, from 1, as Wireshark counts. */
  frame?: number;
  /** The IPv6 option type in a captured packet: `0x11` or `0x31`. */
  optionType?: string;
  /** Of a captured `trace`. `overflow` means that a node found no room. */
  trace?: { type: 'pre-allocated' | 'incremental'; overflow: boolean };
  e2e?: { sequence?: number; sequenceWide?: bigint; timestampSeconds?: number; timestampFraction?: number };
  /** Only type 0 has known contents. */
  pot?: { type: number; packetId?: bigint; cumulative?: bigint };
}
