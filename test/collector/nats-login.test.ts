import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { nkeys } from '@nats-io/transport-node';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { CLI } from '../support/cli';
import { until } from '../support/wait';
import { natsWorker, startNats } from './nats-servers';

const PASSWORD = 'authorization { timeout: 30, user: ioam, password: "s3cret:é #1" }';
const LOGIN = 'ioam:s3cret:é #1';

function fileWith(content: string | Buffer) {
  const path = join(scratchDirectory(), 'login');
  writeFileSync(path, content);
  return path;
}

/** Runs the command until it is ready or has failed. */
async function collect(flags: string, credentials = '') {
  const child = spawn(process.execPath, [CLI, ...`collect --http 127.0.0.1:0 ${flags}`.split(' ')], {
    env: { ...process.env, IOAMCTL_NATS_CREDENTIALS: credentials },
  });
  afterTest(() => child.kill('SIGKILL'));
  let stderr = '';
  child.stderr.on('data', (text) => {
    stderr += text;
    if (stderr.includes('collector ready')) child.kill();
  });
  const [status] = await once(child, 'close');
  expect(stderr).not.toContain('s3cret');
  return { status, stderr };
}

const READY = { status: 0, stderr: expect.stringContaining('collector ready') };

/** An operator, an account with JetStream, and `.creds` files for its users. */
function operatorMode() {
  const [operator, system, account] = [nkeys.createOperator(), nkeys.createAccount(), nkeys.createAccount()];
  const encoded = (part: object) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const jwt = (issuer, subject, nats: object, exp?: number) => {
    const claims = {
      iss: issuer.getPublicKey(),
      sub: subject.getPublicKey(),
      exp,
      nats: { version: 2, ...nats },
    };
    const signed = `${encoded({ typ: 'JWT', alg: 'ed25519-nkey' })}.${encoded(claims)}`;
    return `${signed}.${Buffer.from(issuer.sign(Buffer.from(signed))).toString('base64url')}`;
  };
  const unlimited = { subs: -1, data: -1, payload: -1 };
  const limits = { ...unlimited, conn: -1, disk_storage: -1, mem_storage: -1, streams: -1, consumer: -1 };
  const config = `
    operator: "${jwt(operator, operator, { type: 'operator' })}"
    system_account: ${system.getPublicKey()}
    authorization { timeout: 30 }
    resolver: MEMORY
    resolver_preload: {
      ${system.getPublicKey()}: "${jwt(operator, system, { type: 'account' })}"
      ${account.getPublicKey()}: "${jwt(operator, account, { type: 'account', limits })}"
    }`;
  const creds = (expires?: number) => {
    const user = nkeys.createUser();
    return [
      '-----BEGIN NATS USER JWT-----',
      jwt(account, user, { type: 'user', ...unlimited }, expires),
      '------END NATS USER JWT------\n',
      '************************* IMPORTANT *************************\n',
      '-----BEGIN USER NKEY SEED-----',
      Buffer.from(user.getSeed()),
      '------END USER NKEY SEED------',
    ].join('\n');
  };
  return { config, creds };
}

test('the command takes its login from the file, else the URL, else the environment', async () => {
  const { url, host } = await startNats(PASSWORD);
  const fromWindows = fileWith(Buffer.from(`\uFEFF${LOGIN}\r\n`, 'utf16le'));
  const inUrl = `nats://ioam:${encodeURIComponent('s3cret:é #1')}@${host}`;
  const results = await Promise.all([
    collect(`--nats nats://a:b@${host} --nats-credentials-file ${fromWindows}`, 'wrong'),
    collect(`--nats ${inUrl}`, 'wrong'),
    collect(`--nats ${url}`, LOGIN),
  ]);
  expect(results).toEqual([READY, READY, READY]);
});

test('a refusal at the start ends the command with the cause and the remedy', async () => {
  const [{ url }, stopped] = [await startNats(PASSWORD), await startNats()];
  const denying = await startNats(
    'authorization { timeout: 30, users: [{ user: a, password: s3cret, permissions: { publish: { deny: "$JS.>" } } }] }',
  );
  await stopped.stop();
  const results = await Promise.all([
    collect(`--nats ${stopped.url} --nats ${url},${stopped.url}`, 'ioam:not-s3cret'),
    collect(`--nats ${url}`),
    collect(`--nats ${denying.url}`, 'a:s3cret'),
  ]);
  expect(results).toEqual(
    [
      /login was refused.*check the login in IOAMCTL_NATS_CREDENTIALS/,
      /login was refused.*give a login with --nats-credentials-file/,
      /Permissions Violation.*\$JS\.API.*allow/,
    ].map((message) => ({ status: 1, stderr: expect.stringMatching(message) })),
  );
});

test('a server that never greets does not keep the command from ending', async () => {
  const server = await startNats();
  server.signal('SIGSTOP');
  expect(await collect(`--nats ${server.url}`)).toEqual({
    status: 1,
    stderr: expect.stringContaining('timeout'),
  });
});

test('a token is a login, after a colon if it has one', async () => {
  const [plain, withColon] = await Promise.all(
    ['s3cret', 's3:cret'].map((token) => startNats(`authorization { timeout: 30, token: "${token}" }`)),
  );
  for (const options of [
    { nats: plain.url, natsCredentialsFile: fileWith('\uFEFFs3cret\r\n') },
    { nats: `nats://s3cret@${plain.host}` },
    { nats: withColon.url, natsCredentials: ':s3:cret' },
  ]) {
    await (await natsWorker(options)).close();
  }
});

test('a .creds file is a login, and an expired one can be replaced', async () => {
  const { config, creds } = operatorMode();
  const server = await startNats(config);
  const natsCredentialsFile = fileWith(creds().replaceAll('\n', '\r\n'));
  const collector = await natsWorker({ nats: server.url, natsCredentialsFile });
  writeFileSync(natsCredentialsFile, creds(1));
  await server.stop();
  await server.start(config);
  await collector.says(/login was refused/);
  writeFileSync(natsCredentialsFile, creds());
  await until(collector.isBack);
  await collector.status();
});

test('bad credentials and addresses are refused without being shown', async () => {
  const { url: nats } = await startNats();
  const seed = Buffer.from(nkeys.createUser().getSeed()).toString();
  const damaged = operatorMode()
    .creds()
    .replace(/^SU\w+$/m, 'SUs3cret');
  for (const [options, message] of [
    [{ natsCredentialsFile: '/nonexistent' }, /cannot read the credentials file.*ENOENT/],
    [{ natsCredentialsFile: scratchDirectory() }, /not a regular file/],
    [{ natsCredentialsFile: fileWith('s3cret'.repeat(11_000)) }, /64 KiB/],
    [{ natsCredentialsFile: fileWith(Buffer.from('s3creté', 'latin1')) }, /save the file as UTF-8/],
    [{ natsCredentialsFile: fileWith('s3cret'), nats: undefined }, /give --nats/],
    [{ natsCredentials: 'ioam\ns3cret' }, /several lines/],
    [{ natsCredentials: damaged }, /missing or damaged/],
    [{ natsCredentials: seed }, /missing or damaged/],
    [{ natsCredentials: 7 }, /must be a string/],
    [{ nats: nats.replace('//', '//ioam:s3cret%@') }, /%25/],
    [{ nats: 'nats://127.0.0.1:1/s3cret@127.0.0.1' }, /use a credentials file/],
    [{ nats: [] }, /empty/],
    [{ nats: Array(17).fill(nats) }, /at most 16/],
  ] as const) {
    const error = await natsWorker({ nats, ...options }).catch((error) => error);
    expect(error.message).toMatch(message);
    expect(error.message).not.toContain('s3cret');
  }
});
