/** The timestamp formats of RFC 9197, section 5. The datapath knows them by their position here. */
export const TIMESTAMP_FORMATS = ['posix', 'ptp', 'ntp'] as const;
export type TimestampFormat = (typeof TIMESTAMP_FORMATS)[number];

/** Seconds from 1900, where NTP counts from, to 1970. */
export const NTP_EPOCH_OFFSET = 2_208_988_800;

/** TAI minus UTC since 2017, for a kernel that was never told the offset. */
export const DEFAULT_TAI_OFFSET = 37;

export function timestampSeconds(format: TimestampFormat, utcSeconds: number, taiOffset: number): number {
  if (format === 'posix') return utcSeconds;
  return (utcSeconds + (format === 'ptp' ? taiOffset : NTP_EPOCH_OFFSET)) >>> 0;
}

export function timestampFraction(format: TimestampFormat, nanoseconds: number): number {
  if (format === 'posix') return (nanoseconds / 1000) >>> 0;
  return format === 'ptp' ? nanoseconds : Math.ceil(nanoseconds * (2 ** 32 / 1e9)) >>> 0;
}

const THREE_DIGITS = Array.from({ length: 1000 }, (_, number) => String(number).padStart(3, '0'));
const LAST_THREE_DIGITS = THREE_DIGITS.map((digits) => `${digits}Z`);

// Events come in order of time, so the text up to the millisecond rarely changes.
let knownSeconds = -1;
let knownMilliseconds = -1;
let knownText = '';

/** RFC 3339 text with nine decimals. */
export function formatTime(seconds: number, nanoseconds: number): string {
  const milliseconds = (nanoseconds / 1e6) | 0;
  if (seconds !== knownSeconds || milliseconds !== knownMilliseconds) {
    knownText = new Date(seconds * 1000 + milliseconds).toISOString().slice(0, -1);
    knownSeconds = seconds;
    knownMilliseconds = milliseconds;
  }
  const rest = nanoseconds - milliseconds * 1e6;
  return knownText + (THREE_DIGITS[(rest / 1000) | 0] + LAST_THREE_DIGITS[rest % 1000]);
}
