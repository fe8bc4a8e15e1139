import { formatTime } from '../protocol/timestamp';
import type { DecodedEvent } from './event';
import { ByteOrder, checkedLength, type Format } from './format';
import { Frames } from './frames';

const FILE_HEADER_LENGTH = 24;
const PACKET_HEADER_LENGTH = 16;

/** The magic number says how many nanoseconds a unit of the time's fraction is. */
const TICKS = new Map([
  [0xa1b2c3d4, 1000],
  [0xa1b23c4d, 1],
]);

export class Pcap implements Format {
  private readonly frames = new Frames();
  private linkType: number | undefined;

  private constructor(
    private readonly order: ByteOrder,
    private readonly tick: number,
  ) {}

  static recognise(head: Buffer): Pcap | undefined {
    const order = new ByteOrder(TICKS.has(head.readUInt32LE()));
    const tick = TICKS.get(order.u32(head, 0));
    return tick === undefined ? undefined : new Pcap(order, tick);
  }

  lengthOf(head: Buffer): number {
    if (this.linkType === undefined) return FILE_HEADER_LENGTH;
    return checkedLength(PACKET_HEADER_LENGTH + this.order.u32(head, 8), PACKET_HEADER_LENGTH);
  }

  read(record: Buffer): DecodedEvent[] {
    if (this.linkType === undefined) {
      // The upper bits describe the frame check sequence.
      this.linkType = this.order.u32(record, 20) & 0xffff;
      return [];
    }
    const fraction = this.order.u32(record, 4) * this.tick;
    const time = (): string =>
      formatTime(this.order.u32(record, 0) + Math.floor(fraction / 1e9), fraction % 1e9);
    return this.frames.read(this.linkType, record.subarray(PACKET_HEADER_LENGTH), time);
  }

  warnings(): string[] {
    return this.frames.warnings();
  }
}
