import type { DecodedEvent } from './event';
import { skipped } from './format';
import { layersOf } from './ipv6';
import { LINKS } from './link';
import { readOption } from './options';

/** Turns the frames of a capture into an event for each IOAM option, and counts what it cannot read. */
export class Frames {
  private readonly counts = {
    frames: 0,
    options: 0,
    otherLink: 0,
    incomplete: 0,
    hiddenIpv4: 0,
    malformed: 0,
    unknown: 0,
  };
  private otherLinkType = 0;

  /** `timeOf` is called only for a frame with IOAM, which most are not. */
  read(linkType: number, bytes: Buffer, timeOf: () => string | undefined): DecodedEvent[] {
    const frame = ++this.counts.frames;
    const unwrap = LINKS.get(linkType);
    if (!unwrap) {
      this.counts.otherLink++;
      this.otherLinkType = linkType;
    }
    const packet = unwrap?.(bytes);
    const layers = packet ? layersOf(packet) : [];
    const events: DecodedEvent[] = [];
    for (const [depth, layer] of layers.entries()) {
      if (layer.incomplete) this.counts.incomplete++;
      if (layer.hidesIpv4) this.counts.hiddenIpv4++;
      for (const option of layer.options) {
        this.counts.options++;
        const contents = readOption(option);
        if (typeof contents === 'string') {
          if (!layer.incomplete) this.counts[contents]++;
          continue;
        }
        const { kind, ...rest } = contents;
        const time = timeOf();
        const user = (layers[depth + 1] ?? layer).summarise();
        events.push({ kind, frame, ...(time && { time }), ...rest, segments: 1, packet: user, data: {} });
      }
    }
    return events;
  }

  warnings(): string[] {
    const { frames, options, otherLink, incomplete, hiddenIpv4, malformed, unknown } = this.counts;
    const warnings = skipped([
      [otherLink, `packet(s) of link type ${this.otherLinkType}; capture Ethernet, Linux cooked or raw IP`],
      [incomplete, 'incomplete IPv6 header(s); capture with a larger snapshot length'],
      [hiddenIpv4, 'incomplete IPv4 header(s) in a tunnel; capture with a larger snapshot length'],
      [malformed, 'malformed IOAM option(s)'],
      [unknown, 'IOAM option(s) of an unknown Option-Type'],
    ]);
    return options || warnings.length ? warnings : [`no IOAM in ${frames} packet(s)`];
  }
}
