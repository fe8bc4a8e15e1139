/** The TRex side: a stateless profile with the lines that run it, and the reading of what they print. */
import { hexBytes } from '../../test/support/packet';
import { type Case, markedPacket, userPacket } from '../grid';
import type { Settings } from './settings';

export interface Stream {
  frame: Buffer;
  /** Of line rate. */
  percent: number;
}

/** With `plain`, the user's packets alone. */
export function streamsOf(item: Case, routerMac: string, plain: boolean): Stream[] {
  const frame = (packet: Buffer): Buffer =>
    Buffer.concat([hexBytes(`${routerMac} 020000000003 86dd`), packet]);
  const marked = plain ? undefined : markedPacket(item);
  const parts = [
    { frame: frame(userPacket(item)), share: marked ? 100 - item.percent : 100 },
    ...(marked ? [{ frame: frame(marked), share: item.percent }] : []),
  ];
  // TRex shares out bits, and the grid counts packets. On the wire a frame takes 24 bytes more.
  const bits = parts.map(({ frame: bytes, share }) => share * (bytes.length + 24));
  const total = bits.reduce((sum, part) => sum + part);
  return parts
    .map(({ frame: bytes }, index) => ({ frame: bytes, percent: (100 * bits[index]) / total }))
    .filter(({ percent }) => percent > 0);
}

export function profileOf(streams: Stream[], { runs, seconds }: Settings): string {
  return `import json
from trex.stl.api import STLClient, STLPktBuilder, STLStream, STLTXCont

streams = [
${streams.map(({ frame, percent }) => `    STLStream(packet=STLPktBuilder(pkt_buffer=bytes.fromhex("${frame.toString('hex')}")), mode=STLTXCont(percentage=${percent})),`).join('\n')}
]
client = STLClient()
client.connect()
try:
    client.reset(ports=[0, 1])
    client.add_streams(streams, ports=[0])
    for run in range(${runs}):
        client.clear_stats()
        client.start(ports=[0], mult="100%", duration=${seconds})
        client.wait_on_traffic(ports=[0])
        stats = client.get_stats()
        print(json.dumps({"sent": stats[0]["opackets"], "received": stats[1]["ipackets"]}), flush=True)
finally:
    client.disconnect()
`;
}

/** Packets a second at the far port, for each run. TRex may print lines of its own between ours. */
export function ratesOf(output: string, { runs, seconds }: Settings): number[] {
  const rates = output
    .split('\n')
    .filter((line) => line.startsWith('{"sent"'))
    .map((line) => JSON.parse(line).received / seconds);
  if (rates.length !== runs)
    throw new Error(`TRex reported ${rates.length} of ${runs} runs; it said: ${output.slice(-300)}`);
  if (!rates.every((rate) => rate > 0))
    throw new Error('no packet reached TRex port 1; check the cables and sinkMac');
  return rates;
}
