import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { isIP, type Socket } from 'node:net';
import { type ConnectionOptions, connect, type NatsConnection } from '@nats-io/transport-node';
import type { Server } from './access';
import type { Login } from './credentials';

const CONNECT_MS = 5000;
/** A server that freezes or is cut off closes no connection; only unanswered pings reveal it. */
const PING_MS = 2000;
const UNANSWERED_PINGS = 3;
const MAX_ANNOUNCED_SERVERS = 64;
const NEW_SOCKETS = 'net.client.socket';

/** The library leaves its socket open when a server never greets it, which would keep the process from ending. */
async function connectOrHangUp(options: ConnectionOptions, stop: AbortSignal): Promise<NatsConnection> {
  const dialling = new AsyncLocalStorage<true>();
  const sockets: Socket[] = [];
  const note = (message: unknown): void => {
    if (dialling.getStore()) sockets.push((message as { socket: Socket }).socket);
  };
  const hangUp = (): void => {
    for (const socket of sockets) socket.destroy();
  };
  subscribe(NEW_SOCKETS, note);
  stop.addEventListener('abort', hangUp);
  try {
    return await dialling.run(true, () => connect(options));
  } catch (error) {
    hangUp();
    throw error;
  } finally {
    stop.removeEventListener('abort', hangUp);
    unsubscribe(NEW_SOCKETS, note);
    dialling.disable();
  }
}

/** One connection to one server. The library's own reconnecting is off: it hides why it fails, and can give up. */
export function dial(server: Server, { authenticator }: Login, stop: AbortSignal): Promise<NatsConnection> {
  const tls = server.certifiedName ? { servername: server.certifiedName } : {};
  return connectOrHangUp(
    {
      servers: server.host,
      name: 'ioamctl collect',
      authenticator,
      ...(server.tls && { tls: tls as ConnectionOptions['tls'] }),
      timeout: CONNECT_MS,
      reconnect: false,
      ignoreClusterUpdates: true,
      pingInterval: PING_MS,
      maxPingOut: UNANSWERED_PINGS,
    },
    stop,
  );
}

/** The servers of its cluster, as `server` announces them. They get its login, and its name in certificates. */
export function announcedBy(server: Server, { info }: NatsConnection): Server[] {
  const name = server.host.replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
  return (info?.connect_urls ?? []).slice(0, MAX_ANNOUNCED_SERVERS).map((host) => ({
    host,
    login: server.login,
    tls: server.tls || Boolean(info?.tls_required || info?.tls_available),
    certifiedName: /^[\d.]+:|^\[/.test(host)
      ? (server.certifiedName ?? (isIP(name) ? undefined : name))
      : undefined,
  }));
}
