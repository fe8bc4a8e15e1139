/** The suspensions that the agent writes. Each is a lease, which runs out by itself if the agent dies. */
import {
  backOffMs,
  monotonicNow,
  type SuspensionTable,
  type WholeTunnel,
} from '../node/state/suspension-table';

/** Longer than the time between two calls, so that no packet enters the tunnel between two suspensions. */
const TAKE_OVER_MS = 1500;
/** The datapath's clock moves by the kernel's tick, and so lags by less than this. */
const CLOCK_LAG_MS = 20;

/** Starts or extends the suspension. One of the datapath's says more, and is left until it is nearly over. */
export function suspendSilentTunnel(table: SuspensionTable, tunnel: WholeTunnel): void {
  const now = monotonicNow();
  const last = table.ofTunnel(tunnel);
  if (last && last.cause !== 'silent' && now + TAKE_OVER_MS < last.until) return;
  const { since, times } =
    last?.cause === 'silent' && now < last.until
      ? last
      : { since: now, times: last && now < last.forgotten ? last.times + 1 : 1 };
  table.putTunnel(tunnel, { cause: 'silent', since, times, until: now + backOffMs(times) });
}

/** The entry stays, so that the next suspension counts as a repeat. */
export function resumeSilentTunnel(table: SuspensionTable, tunnel: WholeTunnel): void {
  const now = monotonicNow();
  const last = table.ofTunnel(tunnel);
  if (last?.cause === 'silent' && now < last.until)
    table.putTunnel(tunnel, { ...last, cause: 'silent', until: now - CLOCK_LAG_MS });
}
