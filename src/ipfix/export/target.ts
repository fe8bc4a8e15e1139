import type { Messages } from '../wire';

/** One transport session. It ends when the controller that it was dialled with aborts. */
export interface Connection {
  /** Resolves once the kernel has every message. */
  write(messages: Messages): Promise<void>;
  /** Whether what was written has gone since the last call, and the templates with it. */
  wasEmptied?(): boolean;
  /** Says goodbye, where the transport has a way to. */
  end?(): Promise<void>;
}

/** A connection that fails aborts `life`, with the error as the reason. */
export type Dial = (life: AbortController) => Promise<Connection>;

/** Where messages go: a collector or a file. */
export interface Target {
  readonly name: string;
  readonly transport: 'udp' | 'tcp' | 'tls' | 'file';
  readonly messageLength: number;
  /** The ways to reach it now, such as one for each address of a name. */
  resolve(): Promise<Dial[]>;
  /** Whether its name now means something else than what is open, as after log rotation. */
  hasMoved?(): boolean;
}

/** A collector or a file. The counts are of events, since the agent took it on. */
export interface DestinationStatus {
  name: string;
  /** Set if it is sent summaries. The counts are then of those. */
  summaries?: true;
  state: 'connecting' | 'up' | 'down';
  /** Why it is down. */
  error?: string;
  sent: number;
  dropped: number;
  queued: number;
  messages: number;
  bytes: number;
}
