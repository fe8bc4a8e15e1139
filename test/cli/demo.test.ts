import { execFileSync } from 'node:child_process';
import { afterTest } from '../support/cleanup';
import { startIoamctl } from '../support/cli';
import { until } from '../support/wait';

const namespacesOf = ({ pid }) =>
  execFileSync('ip', ['netns', 'list'], { encoding: 'utf8' })
    .split('\n')
    .filter((name) => name.startsWith(`ioam-${pid}-`));

test('the demo finds its faults, and leaves nothing behind', async () => {
  const { child, ended } = await startIoamctl('demo');
  const { status, stdout } = (await ended) as { status: number; stdout: string };
  expect(status).toBe(0);
  expect(stdout).toMatch(
    /node 1 +encap.*\n +node 2 +transit.*µs\n +node 4 +transit.*µs\n +node 5 +decap.*µs/,
  );
  expect(stdout).toMatch(
    /r3 \(3\) dropped \d+ packets on the way out of to-r4 .*: queue full[\s\S]*r4 \(4\) dropped \d+ packets: firewall rule[\s\S]*link r3 .* → r4 .* is slow/,
  );
  expect(namespacesOf(child)).toEqual([]);
});

test('it serves until it is stopped, and under xdp-forward says why it finds no fault', async () => {
  const { child, output, stop } = await startIoamctl('demo --hook xdp-forward --serve --http 127.0.0.1:0');
  afterTest(() => stop());
  const [, url] = await until(() => /Watch it at (\S+)/.exec(output.stderr));
  expect(await (await fetch(`${url}api/v1/flows`)).json()).toMatchObject({ total: 5 });
  expect(namespacesOf(child)).toHaveLength(7);
  expect(await stop()).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('skips qdiscs and netfilter'),
  });
  expect(output.stdout).not.toContain('firewall rule');
  expect(namespacesOf(child)).toEqual([]);
});
