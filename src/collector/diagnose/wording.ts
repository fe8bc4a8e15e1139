/** Shared with the web page, so it must not need Node. */

/** To three digits, in the unit that suits. */
export function durationText(nanoseconds: number): string {
  const rounded = Number(nanoseconds.toPrecision(3));
  const power = Math.max(0, Math.min(3, Math.floor(Math.log10(rounded) / 3)));
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${['ns', 'µs', 'ms', 's'][power]}`;
}

/** A share that is neither none nor all is never rounded to either. */
export function shareText(part: number, whole: number): string {
  const percent = part > 0 ? (100 * part) / Math.max(part, whole) : 0;
  if (percent > 0 && percent < 0.01) return '<0.01%';
  if (percent > 99.9 && percent < 100) return '>99.9%';
  return `${Number(percent.toPrecision(percent < 10 ? 2 : 3))}%`;
}

export function countText(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

export function timeText(milliseconds: number): string {
  return new Date(milliseconds).toISOString();
}

/** `[address]:port`, without the brackets for IPv4, or as much of it as is known. */
export function socketText(address: string | undefined, port: number | undefined): string | undefined {
  if (port === undefined) return address;
  return address?.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
}

export function nodeText(id: number, name?: string | null): string {
  return name ? `${name} (${id})` : `node ${id}`;
}

/** Undefined if nothing is known of the port. */
export function portText({ id, name }: { id: number | null; name: string | null }): string | undefined {
  if (id === null) return name ?? undefined;
  return name === null ? `interface ${id}` : `${name} (ID ${id})`;
}

/** With the estimated true count, where a route samples. */
export function packetsText(count: number, estimate: number): string {
  const all = Math.round(estimate);
  return all > count
    ? `${countText(count, 'sampled packet')} (about ${all.toLocaleString('en-US')} in all)`
    : countText(count, 'packet');
}

/** As in "a, b and c". */
export function listText(items: readonly string[]): string {
  return items.length < 2
    ? items.join('')
    : `${items.slice(0, -1).join(', ')} and ${items[items.length - 1]}`;
}
