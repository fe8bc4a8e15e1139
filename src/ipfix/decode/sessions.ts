import type { Template } from './template';

/** What one observation domain of one transport session has told the decoder. */
export class Session {
  readonly templates = new Map<number, Template>();
  /** The sequence number that the next message should have; undefined if records could not be counted. */
  expected: number | undefined = 0;
  /** The exporter's count of events that it lost, as last reported. */
  losses = 0;
  /** Whether it has announced our format, whose sequence numbers can be trusted. */
  ours = false;
  /** NEWS that has not been passed on, which waits until the format is known. */
  news = 0;
  /** Whether it has given its counts yet. */
  hasCounted = false;

  /** `exporter` names the sender across its sessions. */
  constructor(readonly exporter: number) {}
}

/** Sessions up to a limit, past which the one that has been quiet longest goes. */
export class SessionTable {
  private readonly sessions = new Map<string, Session>();
  private newest?: string;

  constructor(private readonly limit: number) {}

  get(key: string): Session | undefined {
    const session = this.sessions.get(key);
    if (session && key !== this.newest) {
      this.sessions.delete(key);
      this.sessions.set(key, session);
      this.newest = key;
    }
    return session;
  }

  /** Returns the session that had to go. */
  add(key: string, session: Session): Session | undefined {
    this.sessions.set(key, session);
    this.newest = key;
    if (this.sessions.size <= this.limit) return undefined;
    const [[oldestKey, oldest]] = this.sessions;
    this.sessions.delete(oldestKey);
    return oldest;
  }

  clear(): Session[] {
    const all = [...this.sessions.values()];
    this.sessions.clear();
    return all;
  }
}
