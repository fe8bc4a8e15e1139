// exercise.js PACKAGE NETNS SCENE: uses the addon as roughly as a program may. Packets must be flowing.
const assert = require('node:assert');
const { once } = require('node:events');
const { closeSync, mkdtempSync, rmdirSync } = require('node:fs');
const { setTimeout: sleep } = require('node:timers/promises');
const { Worker, isMainThread, parentPort, workerData } = require('node:worker_threads');

const [root, netns, scene] = isMainThread ? process.argv.slice(2) : workerData;
const { IoamNode } = require(root);
const { addon } = require(`${root}/dist/node/kernel/addon`);
const { UdpSocket } = require(`${root}/dist/ipfix/udp-socket`);

const start = (name) => new Worker(__filename, { workerData: [root, netns, name] });

async function readSome(node, options) {
  let count = 0;
  for await (const batch of node.batches(options)) if (batch.at(0).kind && ++count === 3) break;
}

/** Sends to itself on loopback, and leaves both sockets open. */
async function exchangeDatagrams(signal) {
  const receiver = await UdpSocket.bind('::1', 0, {});
  const sender = await UdpSocket.connect('::1', receiver.socket.address().port, signal);
  let left = 40;
  const received = new Promise((resolve) => receiver.receive(() => --left || resolve()));
  await sender.send({ bytes: Buffer.alloc(4000), lengths: Array(left).fill(100) });
  await received;
  return receiver.socket;
}

/** Nothing ever comes to this ring. */
function watchEmptyRing(directory, onNews = assert.fail) {
  const rings = new (addon().RingReader)([addon().createRing(1 << 16)]);
  rings.watch(1, onNews, directory);
  return rings;
}

const rootDirectory = addon().open('/');

const scenes = {
  async everything(node) {
    await node.attach('to-r2', { hook: 'xdp' });
    await Promise.all([
      readSome(node),
      readSome(node, { consume: true }),
      node.doctor(),
      node.status(),
      node.stats(),
    ]);
    assert((await node.flows()).length > 0);
    const life = new AbortController();
    (await exchangeDatagrams(life.signal)).close();
    life.abort();
    await node.import({ dryRun: true });
    await node.attach('to-r2');
    await node.close();
  },

  async misuse(node) {
    const maps = node.store.openMaps();
    const rings = new (addon().RingReader)([maps.ring0]);
    const dump = addon().mapDump(maps.path_mtus);
    assert.throws(() => addon().mapUpdate(maps.ledger, Buffer.alloc(3), Buffer.alloc(1)));
    assert.throws(() => addon().mapLookup({}, Buffer.alloc(4)));
    assert.throws(() => new (addon().RingReader)([maps.path_mtus]));
    assert.throws(() => rings.watch(1, assert.fail, rootDirectory, maps.path_mtus, 0));
    assert.equal(rings.read(Buffer.alloc(8), new Uint32Array(1), 0), 0);
    for (const map of [...Object.values(maps), maps.path_mtus]) map.close();
    assert.throws(() => addon().mapLookup(maps.ledger, Buffer.alloc(4)));
    rings.read(Buffer.alloc(4096), new Uint32Array(1), 0);
    rings.close();
    rings.close();
    assert.equal(rings.read(Buffer.alloc(4096), new Uint32Array(1), 0), 0);
    const { descriptor, fd } = addon().udpSocket(6);
    assert.throws(() => addon().bindUdp(descriptor, 'no address', 0));
    assert.throws(() => addon().sendDatagrams(descriptor, Buffer.alloc(8), 4, 9, 1));
    assert.throws(() => addon().sendDatagrams(descriptor, Buffer.alloc(8), 5, 4, 1));
    for (const slots of [0, 1000])
      assert.deepEqual(addon().receiveDatagrams(descriptor, Buffer.alloc(8), new Uint32Array(slots)), []);
    closeSync(fd);
    descriptor.close();
    descriptor.close();
    assert.throws(() => addon().sendDatagrams(descriptor, Buffer.alloc(8), 0, 8, 1));
    assert.throws(() => addon().discardNotices(descriptor));
    const watched = watchEmptyRing(rootDirectory);
    assert.throws(() => watched.watch(1, 'no function', rootDirectory));
    watched.watch(1, assert.fail, rootDirectory);
    watched.close();
    watched.unwatch();
    const directory = mkdtempSync(`${root}/watched-`);
    const opened = addon().open(directory);
    let kept;
    await new Promise((resolve) => {
      kept = watchEmptyRing(opened, () => resolve(kept.close()));
      rmdirSync(directory);
    });
    opened.close();
    await Promise.all([dump, assert.rejects(addon().load(__filename, {}, true))]);
    await node.close();
  },

  /** Never ends by itself. */
  async busy(node) {
    void (async () => {
      for await (const _event of node.events());
    })();
    globalThis.kept = [watchEmptyRing(rootDirectory), await exchangeDatagrams(new AbortController().signal)];
    parentPort?.postMessage('started');
    for (let id = 1; ; id++) await Promise.all([node.set({ id }), node.flows(), id % 2 && node.doctor()]);
  },

  async workers(node) {
    const ends = await Promise.all(
      ['misuse', 'misuse', 'everything'].map((name) => once(start(name), 'exit')),
    );
    assert.deepEqual(ends.flat(), [0, 0, 0]);
    for (const delay of [0, 15, 150]) {
      const worker = start('busy');
      await once(worker, 'message');
      await sleep(delay);
      await worker.terminate();
      // A lock that the worker had kept would stop this.
      await node.set({ id: 1 });
    }
    await node.close();
  },

  async exit(node) {
    await once(start('busy'), 'message');
    void scenes.busy(node);
    await sleep(100);
    process.exit();
  },
};

IoamNode.open({ netns }).then(scenes[scene]);
