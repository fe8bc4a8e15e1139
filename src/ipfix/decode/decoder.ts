import { createHash } from 'node:crypto';
import { DEFAULT_ENTERPRISE_NUMBER } from '../elements';
import {
  FIRST_TEMPLATE_ID,
  isFramed,
  MESSAGE_HEADER_LENGTH,
  OPTIONS_TEMPLATE_SET_ID,
  SET_HEADER_LENGTH,
  TEMPLATE_SET_ID,
} from '../wire';
import { type NameRecord, readName } from './names';
import { Session, SessionTable } from './sessions';
import { readSuspension, type SuspensionRecord } from './suspensions';
import { FIELD, readTemplates, type Template, type TemplateRecord } from './template';

export const MAX_SESSIONS = 4096;
/** An agent can have 384 for its events. */
export const MAX_SESSION_TEMPLATES = 512;
const MAX_TEMPLATES = 1 << 17;

/** What a message reveals about its exporter. */
export const NEWS = {
  /** It gave its counts, so every loss up to now is known. */
  counted: 1,
  /** Some of its events were lost: on the node, in the agent or on the way. */
  lostEvents: 2,
  newSession: 4,
  /** Its node had events before this session began, which may have gone elsewhere or nowhere. */
  resumed: 8,
  /** It sent records before their template, as when the collector has just started. It may be no agent. */
  unreadable: 16,
} as const;

/** What is known of a record from the message that holds it. */
export interface Envelope {
  exporter: number;
  domain: number;
  /** In seconds since 1970, by the exporter's clock. */
  exportTime: number;
  /** Whether its sequence number counts the records of one session, which the paper's exporter's does not. */
  inSequence: boolean;
}

export interface RecordSink {
  /** Returns false if the record's values make no sense. Both arguments are valid during the call. */
  event(record: Template, envelope: Envelope): boolean;
  news?(exporter: number, news: number): void;
  suspension?(record: SuspensionRecord): void;
  name?(record: NameRecord): void;
}

export interface DecoderCounts {
  messages: number;
  events: number;
  /** Messages, sets and records that were skipped as malformed. */
  malformed: number;
  /** Data sets that came before their template. */
  withoutTemplate: number;
  /** Records that are no IOAM events, or are under another enterprise number. */
  foreignRecords: number;
  /** Times that an exporter's sequence number jumped. */
  sequenceGaps: number;
  templatesRefused: number;
  sessionsEvicted: number;
}

/** Turns IPFIX messages, in our format or the paper's, into calls to a sink. No input makes it throw. */
export class Decoder {
  readonly counts: DecoderCounts = {
    messages: 0,
    events: 0,
    malformed: 0,
    withoutTemplate: 0,
    foreignRecords: 0,
    sequenceGaps: 0,
    templatesRefused: 0,
    sessionsEvicted: 0,
  };
  private readonly agents = new SessionTable(MAX_SESSIONS);
  // The paper's exporter opens a session for every message, which must not push out those of agents.
  private readonly strangers = new SessionTable(MAX_SESSIONS);
  private templateCount = 0;

  constructor(
    private readonly sink: RecordSink,
    private readonly enterpriseNumber: number = DEFAULT_ENTERPRISE_NUMBER,
  ) {}

  datagram(message: Uint8Array, address: string, port: number): void {
    this.decode(message, address, port);
  }

  /** A connection or a file, which has templates of its own until it is closed. */
  stream(origin: string): { decode(message: Uint8Array): void; close(): void } {
    const sessions = new SessionTable(MAX_SESSIONS);
    return {
      decode: (message) => this.decode(message, origin, 0, sessions),
      close: () => {
        for (const session of sessions.clear()) this.templateCount -= session.templates.size;
      },
    };
  }

  private decode(message: Uint8Array, origin: string, port: number, stream?: SessionTable): void {
    const view = new DataView(message.buffer, message.byteOffset, message.length);
    this.counts.messages++;
    if (!isFramed(view)) {
      this.counts.malformed++;
      return;
    }
    const domain = view.getUint32(12);
    const key = `${origin} ${port} ${domain}`;
    const known = stream ? stream.get(key) : (this.agents.get(key) ?? this.strangers.get(key));
    const session = known ?? new Session(createHash('sha1').update(origin).digest().readInt32BE() ^ domain);
    if (!known) session.news = NEWS.newSession;

    const sequence = view.getUint32(8);
    const envelope: Envelope = {
      exporter: session.exporter,
      domain,
      exportTime: view.getUint32(4),
      inSequence: sequence === 0 || sequence === session.expected,
    };
    let records = 0;
    for (let at = MESSAGE_HEADER_LENGTH; at < message.length; at += view.getUint16(at + 2)) {
      const id = view.getUint16(at);
      const start = at + SET_HEADER_LENGTH;
      const end = at + view.getUint16(at + 2);
      if (id >= FIRST_TEMPLATE_ID) {
        records += this.readData(view, start, end, session.templates.get(id), session, envelope);
      } else if (id === TEMPLATE_SET_ID || id === OPTIONS_TEMPLATE_SET_ID) {
        const templates = readTemplates(view, start, end, id !== TEMPLATE_SET_ID, this.enterpriseNumber);
        if (!templates) this.counts.malformed++;
        for (const template of templates ?? []) this.learn(session, template, stream !== undefined);
      } else this.counts.malformed++;
    }

    this.follow(session, sequence, records);
    if (session.ours && session.news) {
      this.sink.news?.(session.exporter, session.news);
      session.news = 0;
    } else if (session.templates.size === 0 && Number.isNaN(records)) {
      this.sink.news?.(session.exporter, NEWS.unreadable);
    }
    if (known || session.templates.size === 0) return;
    const evicted = (stream ?? (session.ours ? this.agents : this.strangers)).add(key, session);
    this.templateCount -= evicted?.templates.size ?? 0;
    if (evicted) this.counts.sessionsEvicted++;
  }

  private follow(session: Session, sequence: number, records: number): void {
    if (session.expected !== undefined && sequence !== session.expected) {
      // From 0 it is a new session, as each start of an agent appends to its recording.
      if (session.ours && sequence !== 0) this.counts.sequenceGaps++;
      session.news |= sequence === 0 ? NEWS.lostEvents | NEWS.newSession : NEWS.lostEvents;
    }
    if (Number.isNaN(records)) session.news |= NEWS.lostEvents;
    session.expected = Number.isNaN(records) ? undefined : (sequence + records) >>> 0;
  }

  private learn(session: Session, { id, template, withdrawn }: TemplateRecord, onStream: boolean): void {
    // RFC 7011, 8.4: over UDP a withdrawal is ignored.
    if (withdrawn && !onStream) return;
    const { templates } = session;
    this.templateCount -= templates.size;
    templates.delete(id);
    if (id < FIRST_TEMPLATE_ID) {
      // Withdrawing the set's own ID withdraws every template of its kind.
      for (const [other, { isOptions }] of templates) {
        if (id === (isOptions ? OPTIONS_TEMPLATE_SET_ID : TEMPLATE_SET_ID)) templates.delete(other);
      }
    }
    const hasRoom =
      templates.size < MAX_SESSION_TEMPLATES && this.templateCount + templates.size < MAX_TEMPLATES;
    if (template && hasRoom) {
      templates.set(id, template);
      session.ours ||= template.content === 'ioamctl' || template.content === 'statistics';
    } else if (!withdrawn) this.counts.templatesRefused++;
    this.templateCount += templates.size;
  }

  /** Returns how many records the set holds, or NaN if that cannot be known. */
  private readData(
    view: DataView,
    start: number,
    end: number,
    template: Template | undefined,
    session: Session,
    envelope: Envelope,
  ): number {
    if (!template) {
      this.counts.withoutTemplate++;
      return Number.NaN;
    }
    const { content, minLength } = template;
    let records = 0;
    let at = start;
    for (; at + minLength <= end; records++) {
      at = template.place(view, at, end);
      if (at < 0) break;
      if (content === 'ioamctl' || content === 'paper') {
        if (this.sink.event(template, envelope)) this.counts.events++;
        else this.counts.malformed++;
      } else if (content === 'statistics') {
        const losses = template.uint(FIELD.ignored) + template.uint(FIELD.notSent);
        session.news |= NEWS.counted | (losses === session.losses ? 0 : NEWS.lostEvents);
        if (!session.hasCounted && template.uint(FIELD.emitted) > 0) session.news |= NEWS.resumed;
        session.hasCounted = true;
        session.losses = losses;
      } else if (content === 'suspension') {
        this.sink.suspension?.(readSuspension(template, session.exporter, envelope.domain));
      } else if (content === 'name') {
        this.sink.name?.(readName(template, session.exporter, envelope.domain));
      } else if (content === 'foreign') this.counts.foreignRecords++;
    }
    // Padding is zeros; anything else is the start of a record that was cut short.
    while (at >= 0 && at < end && view.getUint8(at) === 0) at++;
    if (at === end) return records;
    this.counts.malformed++;
    return Number.NaN;
  }
}
