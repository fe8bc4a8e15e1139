/** What one check found. */
export interface DoctorFinding {
  /** Later releases may add checks. */
  check:
    | 'kernel'
    | 'privileges'
    | 'state'
    | 'boundary'
    | 'order'
    | 'ids'
    | 'xdp'
    | 'mtu'
    | 'offloads'
    | 'firewall'
    | 'routing'
    | 'filters'
    | 'ecmp'
    | 'clock';
  /**
   * `problem`: ioamctl cannot work, IOAM can leak or get in, or marking breaks connections or gets past the node's
   * rules. `warning`: traffic, results or speed may suffer.
   */
  level: 'ok' | 'warning' | 'problem';
  message: string;
  /** Absent if the level is `ok`. */
  fix?: string;
}

export interface DoctorReport {
  /** Whether no finding is a problem. */
  ok: boolean;
  findings: DoctorFinding[];
}

export function fine(check: DoctorFinding['check'], message: string): DoctorFinding {
  return { check, level: 'ok', message };
}

export function warning(check: DoctorFinding['check'], message: string, fix: string): DoctorFinding {
  return { check, level: 'warning', message, fix };
}

export function problem(check: DoctorFinding['check'], message: string, fix: string): DoctorFinding {
  return { check, level: 'problem', message, fix };
}

const LISTED_NAMES = 4;

/** For a message, which must stay short however many there are. */
export function listed(names: readonly string[]): string {
  const distinct = [...new Set(names)];
  const more = distinct.length - LISTED_NAMES;
  return distinct.slice(0, LISTED_NAMES).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

/** Takes a verb in the singular: "the rule 1", or "each of the rules 1, 2". */
export function each(noun: string, names: readonly string[]): string {
  return new Set(names).size > 1 ? `each of the ${noun}s ${listed(names)}` : `the ${noun} ${listed(names)}`;
}

/** Our errors name the cause, and after a semicolon outside brackets the remedy. */
export function problemOf(check: DoctorFinding['check'], { message }: Error): DoctorFinding {
  const [cause, ...remedy] = message.split(/; (?![^(]*\))/);
  return problem(check, cause, remedy.join('; ') || 'run "ioamctl refresh --verbose" to see the cause');
}
