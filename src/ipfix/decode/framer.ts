import { IPFIX_VERSION, MESSAGE_HEADER_LENGTH } from '../wire';

/** Cuts a byte stream into IPFIX messages. It holds at most one unfinished message. */
export class Framer {
  /** The stream stopped being IPFIX. Nothing marks where a message starts, so there is no way back. */
  broken = false;
  private rest: Buffer = Buffer.alloc(0);

  /** Whether the stream would end between two messages if it ended now. */
  get clean(): boolean {
    return !this.broken && this.rest.length === 0;
  }

  push(chunk: Buffer): Buffer[] {
    const bytes = this.rest.length > 0 ? Buffer.concat([this.rest, chunk]) : chunk;
    const messages: Buffer[] = [];
    let at = 0;
    while (!this.broken && at + 4 <= bytes.length) {
      const length = bytes.readUInt16BE(at + 2);
      this.broken = bytes.readUInt16BE(at) !== IPFIX_VERSION || length < MESSAGE_HEADER_LENGTH;
      if (this.broken || at + length > bytes.length) break;
      messages.push(bytes.subarray(at, at + length));
      at += length;
    }
    this.rest = bytes.subarray(this.broken ? bytes.length : at);
    return messages;
  }
}
