/** Takes any bytes apart as an IPv4 packet, bare or in a tunnel. */
import { isIpv4 } from '../../support/packet';
import { portsOf } from './ports';

const MAPPED = '00000000000000000000ffff';

export const hasIpv4Header = (bytes: Buffer) => bytes.length >= 20 && isIpv4(bytes);

export function dissectIpv4(bytes: Buffer) {
  const [transport, end, protocol] = [4 * (bytes[0] & 15), bytes.readUInt16BE(2), bytes[9]];
  const fragmentBits = bytes.readUInt16BE(6) & 0x3fff;
  const payload = fragmentBits & 0x1fff ? undefined : bytes.subarray(transport);
  return {
    end,
    malformed: transport < 20 || transport > end || end > bytes.length,
    hasOptions: transport > 20,
    isFragment: fragmentBits !== 0,
    flow: {
      addresses: [12, 16].map((at) => MAPPED + bytes.toString('hex', at, at + 4)).join(''),
      protocol,
      ...portsOf(protocol, payload?.subarray(0, Math.max(0, end - transport))),
      length: end,
    },
    payload,
    payloadLength: end - transport,
  };
}

/** `undefined` unless the bytes are one whole packet, and no more. */
export function dissectExactIpv4(bytes: Buffer) {
  const seen = hasIpv4Header(bytes) ? dissectIpv4(bytes) : undefined;
  return seen?.end === bytes.length && !seen.malformed ? seen : undefined;
}
