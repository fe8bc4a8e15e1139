import {
  IPFIX_VERSION,
  MAX_MESSAGE_LENGTH,
  MESSAGE_HEADER_LENGTH,
  type Messages,
  SET_HEADER_LENGTH,
} from '../wire';
import type { RecordBlock, Run } from './block';
import type { Template } from './template';

export interface SessionSettings {
  observationDomain: number;
  /** A record that does not fit a message of this length goes alone in a longer one. */
  messageLength: number;
  repeatsTemplates: boolean;
}

/** Frames records as the messages of one transport session: its templates and its sequence numbers. */
export class Session {
  private readonly announced = new Set<number>();
  private sequence = 0;

  private out = Buffer.allocUnsafeSlow(3 * MAX_MESSAGE_LENGTH);
  private lengths: number[] = [];
  private exportTime = 0;
  private messageStart = 0;
  private end = 0;
  private setStart = 0;
  private setTemplate?: Template;

  constructor(private readonly settings: SessionSettings) {}

  /** Makes each template go out again before its next record. */
  forgetTemplates(): void {
    this.announced.clear();
  }

  /** The messages stay valid until the next call. */
  frame(block: RecordBlock, now = Date.now()): Messages {
    this.lengths = [];
    this.exportTime = Math.floor(now / 1000) >>> 0;
    this.messageStart = this.end = 0;
    for (const run of block.runs) this.addRun(block.bytes, run);
    this.endMessage();
    return { bytes: this.out.subarray(0, this.end), lengths: this.lengths };
  }

  private get room(): number {
    return this.settings.messageLength - (this.end - this.messageStart);
  }

  private addRun(bytes: Buffer, { template, start, recordLength, count, startsMessage }: Run): void {
    if (startsMessage) this.endMessage();
    if (count === 0) this.announce(template, 0);
    for (let done = 0; done < count; ) {
      if (this.setTemplate !== template || this.room < recordLength) this.startSet(template, recordLength);
      const taken = Math.max(1, Math.min(count - done, Math.floor(this.room / recordLength)));
      const from = start + done * recordLength;
      this.end += bytes.copy(this.out, this.end, from, from + taken * recordLength);
      this.out.writeUInt16BE(this.end - this.setStart, this.setStart + 2);
      this.sequence = (this.sequence + taken) >>> 0;
      done += taken;
    }
  }

  private announce(template: Template, roomAfter: number): void {
    this.makeRoom(template.set.length + roomAfter);
    this.end += template.set.copy(this.out, this.end);
    this.announced.add(template.id);
    this.setTemplate = undefined;
  }

  private startSet(template: Template, recordLength: number): void {
    const { repeatsTemplates } = this.settings;
    const needed = SET_HEADER_LENGTH + recordLength;
    if (repeatsTemplates || !this.announced.has(template.id)) this.announce(template, needed);
    if (!repeatsTemplates) this.makeRoom(needed);
    this.setTemplate = template;
    this.setStart = this.end;
    this.out.writeUInt16BE(template.id, this.end);
    this.end += SET_HEADER_LENGTH;
  }

  private makeRoom(length: number): void {
    if (this.room < length) this.endMessage();
    if (this.end > this.messageStart) return;
    if (this.out.length - this.end < MAX_MESSAGE_LENGTH)
      this.out = Buffer.concat([this.out], 2 * this.out.length);
    this.out.writeUInt16BE(IPFIX_VERSION, this.end);
    this.out.writeUInt32BE(this.exportTime, this.end + 4);
    this.out.writeUInt32BE(this.sequence, this.end + 8);
    this.out.writeUInt32BE(this.settings.observationDomain, this.end + 12);
    this.end += MESSAGE_HEADER_LENGTH;
  }

  private endMessage(): void {
    if (this.end === this.messageStart) return;
    this.out.writeUInt16BE(this.end - this.messageStart, this.messageStart + 2);
    this.lengths.push(this.end - this.messageStart);
    this.messageStart = this.end;
    this.setTemplate = undefined;
  }
}
