/** All namespaces share one clock, so each node's events get their error on the way to the collector. */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { Decoder } from '../../src/ipfix/decode/decoder';
import { FIELD, type Template } from '../../src/ipfix/decode/template';
import { nanosecondsOf, secondsOf } from '../../src/ipfix/decode/time';
import type { Dice } from '../../test/support/dice';

const DRIFT_PPM = 30;
const NTP_UNITS_PER_NS = 2 ** 32 / 1e9;
const BUFFER_BYTES = 1 << 22;

/** A clock as NTP leaves it: it drifts away, and is steered back at the same rate. */
export class SkewedClock {
  /** Added to its wandering. */
  stepNs = 0;
  private readonly periodMs: number;
  private readonly phase: number;

  constructor(dice: Dice) {
    this.periodMs = dice.between(120_000, 300_000);
    this.phase = dice.between(0, this.periodMs);
  }

  /** For how many milliseconds it has kept its present rate. */
  steadyFor(time: number): number {
    return (time + this.phase) % (this.periodMs / 2);
  }

  /** In nanoseconds, at a true time in milliseconds. */
  errorAt(time: number): number {
    const { periodMs } = this;
    return (
      this.stepNs + DRIFT_PPM * (Math.abs(((time + this.phase) % periodMs) - periodMs / 2) - periodMs / 4)
    );
  }
}

/** Passes one agent's datagrams on to the collector's port, with the times that its clock would have given. */
export async function openRelay(clock: SkewedClock, collectorPort: number): Promise<Socket> {
  const skew = (record: Template): boolean => {
    const at = record.offset(FIELD.time);
    const error = Math.round(
      clock.errorAt(1000 * secondsOf(record) + nanosecondsOf(record) / 1e6) * NTP_UNITS_PER_NS,
    );
    record.view.setBigUint64(at, record.view.getBigUint64(at) + BigInt(error));
    return true;
  };
  const decoder = new Decoder({ event: skew });
  const socket = createSocket({ type: 'udp4', recvBufferSize: BUFFER_BYTES });
  socket.on('message', (message, { address, port }) => {
    decoder.datagram(message, address, port);
    socket.send(message, collectorPort, '127.0.0.1', () => {});
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  return socket;
}
