import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { CLI, ioamctl } from '../support/cli';
import { keepReceiveQueue } from '../support/network';
import { startDomain } from './domain';

test('what config prints brings a node back, and applying it again changes nothing', async () => {
  const { node, netns } = await startDomain();
  await node.namespace.add(7, { wide: 0xfedcba9876543211n });
  const before = await node.config();
  const [yaml, json] = ['', ' --json'].map((flag) => ioamctl(`config --netns ${netns}${flag}`).stdout);
  await node.reset();

  expect(ioamctl(`apply - --netns ${netns}`, { input: yaml })).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/6 changes made\n$/),
  });
  expect(await node.config()).toEqual(before);
  expect(JSON.parse(ioamctl(`apply - --json --netns ${netns}`, { input: json }).stdout)).toEqual({
    changes: [],
    warnings: [],
  });
});

test('a dry run shows the difference, an error shows the line, and neither changes anything', async () => {
  const { node, netns, save } = await startDomain();
  const before = await node.config();
  const changes = {
    interfaces: before.interfaces.slice(1),
    namespaces: [{ id: 123 }, { id: 5, data: 1 }],
    routes: [{ ...before.routes[0], freq: '1/100' }],
  };
  expect(ioamctl(`apply ${await save(changes)} --dry-run --netns ${netns}`).stdout.split('\n')).toEqual([
    '- interface to-source',
    '+ namespace 5: data 1, timestamp posix',
    '~ route fd00:3::2/128 dport 7000: freq 1/1 -> 1/100',
    '3 changes to make; this was a dry run',
    '',
  ]);
  const bad = await save({ ...changes, interfaces: [{ name: 'absent' }] });
  expect(ioamctl(`apply ${bad} --netns ${netns}`)).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(/node.json:10: interfaces\[0\].name: .*absent/),
  });
  expect(await node.config()).toEqual(before);
});

test('no packet is lost or left unmarked while files are applied', async () => {
  const { lab, node, netns, send, save } = await startDomain();
  const { routes, interfaces } = await node.config();
  keepReceiveQueue(lab, 'r1', 'to-source');
  let applying = true;
  let sent = 0;
  const traffic = (async () => {
    for (; applying && sent < 50_000; sent += 20) await send(20);
  })();
  for (const [hook, traceType] of [
    ['xdp', 0xfef002],
    ['tc', 0x800000],
  ]) {
    const path = await save({
      interfaces: interfaces.map((item) => ({ ...item, hook })),
      routes: [{ ...routes[0], traceType }],
    });
    await promisify(execFile)(process.execPath, [CLI, 'apply', path, '--netns', netns]);
  }
  applying = false;
  await traffic;
  expect((await node.stats()).packets.marked).toBe(sent);
});
