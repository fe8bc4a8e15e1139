// What a user of the installed package writes. It is compiled as both .mts and .cts.
import { type DecodedEvent, decode, IoamError, IoamNode, type Route } from 'ioamctl';

async function main(netns: string, capture: string): Promise<void> {
  const node = await IoamNode.open({ netns });
  try {
    await node.attach('to-sink');
    await node.route.add('fd00:2::/64', { ns: 0, freq: '1/10' });
    const routes: Route[] = await node.route.show();
    // @ts-expect-error The types are real, not `any`.
    const refusal: unknown = await node.attach('to-sink', { hook: 'tcp' }).catch((error) => error);
    const events: DecodedEvent[] = [];
    for await (const event of decode(capture)) events.push(event);
    console.log(routes[0].freq, refusal instanceof IoamError && refusal.code, events[0].sequence);
  } finally {
    await node.reset();
    await node.close();
  }
}

void main(process.argv[2], process.argv[3]);
