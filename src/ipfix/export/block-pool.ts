import { BLOCK_BYTES, RecordBlock } from './block';

/** The block that is being filled. Full ones are reused, or the garbage collector would let hundreds of megabytes pile up. */
export class BlockPool {
  open = new RecordBlock();
  private readonly spare: RecordBlock[] = [];

  /** Gives the records so far, and starts an empty block. */
  seal(): RecordBlock {
    const { open } = this;
    if (open.isFull) {
      this.open = this.spare.pop() ?? new RecordBlock();
      return open;
    }
    const sealed = open.trimmed();
    open.clear();
    return sealed;
  }

  recycle(block: RecordBlock): void {
    if (block.bytes.length < BLOCK_BYTES) return;
    block.clear();
    this.spare.push(block);
  }
}
