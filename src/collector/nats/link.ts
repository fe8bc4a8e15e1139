import { EventEmitter } from 'node:events';
import { type JetStreamClient, jetstreamManager, type StreamAPI, type StreamInfo } from '@nats-io/jetstream';
import { type KV, Kvm } from '@nats-io/kv';
import { type ObjectStore, Objm } from '@nats-io/obj';
import type { NatsConnection } from '@nats-io/transport-node';
import { NAMES } from './wire';

/** One connection, and all that ends with it. */
export interface Link {
  host: string;
  connection: NatsConnection;
  jetstream: JetStreamClient;
  streams: StreamAPI;
  workers: KV;
  checkpoints: ObjectStore;
  /** Emits a subject, with the error, when the server refuses or withdraws a subscription to it. */
  refusals: EventEmitter;
}

/** During an election any replica may answer, with a state that is out of date. */
export function fromLeader(stream: StreamInfo): StreamInfo {
  if (stream.cluster?.replicas?.length && !stream.cluster.leader)
    throw new Error(`${stream.config.name} has no leader`);
  return stream;
}

/** Asks the server nothing, so it works while JetStream has no leader. */
export async function linkOver(host: string, connection: NatsConnection): Promise<Link> {
  const manager = await jetstreamManager(connection, { checkAPI: false });
  const jetstream = manager.jetstream();
  return {
    host,
    connection,
    jetstream,
    streams: manager.streams,
    workers: await new Kvm(jetstream).open(NAMES.workers),
    checkpoints: await new Objm(jetstream).open(NAMES.checkpoints, false),
    refusals: new EventEmitter(),
  };
}
