/**
 * What an event costs `agent --summaries` and `top`, from the ring to the output, with 100,000 flows in the table.
 * The datapath's own event builder fills the ring, and the readers are the real commands. The figure is events per
 * second of the command's CPU time, with all its threads and the kernel's share.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { formDomain } from '../src/lab/domain';
import { Lab } from '../src/lab/lab';
import { line } from '../src/lab/topology';
import { cpuSeconds, fileOf, machine, peakMegabytes } from './support/tools';

const FLOWS = 100_000;
const EVENTS = 60_000_000;
const BURST = 10_000;
const COLLECTOR_PORT = 2055;
const COLLECTOR = `[::1]:${COLLECTOR_PORT}`;
/** For the command to read what the ring still holds. */
const DRAIN_MS = 500;

const CASES: Record<string, string> = {
  agent: `agent --summaries udp://${COLLECTOR}`,
  'agent-every-second': `agent --summaries udp://${COLLECTOR} --summary-interval 1`,
  top: 'top --json --interval 10',
  'top-every-second': 'top --json',
};

async function measure(lab: Lab, name: string): Promise<object> {
  let bytes = 0;
  let records = 0;
  let packets = 0;
  lab.udpSocket('r1', COLLECTOR_PORT).on('message', (message) => (bytes += message.length));
  const reader = lab.spawn('r1', process.execPath, [fileOf('dist/cli/main.js'), ...CASES[name].split(' ')]);
  const chunks: Buffer[] = [];
  reader.stdout.on('data', (chunk) => chunks.push(chunk));
  await once(reader.stderr, 'data');

  const before = cpuSeconds(reader);
  const filling = [`${__dirname}/events/filler.js`, lab.netns('r1'), EVENTS, BURST, 0, FLOWS].map(String);
  await once(spawn(process.execPath, filling, { stdio: 'inherit' }), 'close');
  await sleep(DRAIN_MS);
  const seconds = cpuSeconds(reader) - before;
  const peak = peakMegabytes(reader);
  reader.kill();
  await once(reader, 'close');

  const output = Buffer.concat(chunks);
  for (let start = 0, end = 0; start < output.length; start = end + 1) {
    end = output.indexOf('\n', start);
    for (const flow of JSON.parse(output.toString('latin1', start, end)).flows) {
      records++;
      packets += flow.packets;
      if (flow.missing > 0) throw new Error(`${name}: a flow without loss has missing packets`);
    }
  }
  const { exported, lost } = (await lab.node('r1').stats()).events;
  if (lost > 0 || (records > 0 ? packets : exported) !== EVENTS || bytes + records === 0)
    throw new Error(`${name}: not every event was summed up, so the run does not count`);
  return {
    case: name,
    'million per CPU second': Number((EVENTS / seconds / 1e6).toFixed(2)),
    'peak MB': peak,
    'output MB': Math.round((bytes + output.length) / 1e6),
  };
}

async function main(args: string[]): Promise<void> {
  const unknown = args.find((name) => !Object.hasOwn(CASES, name));
  if (unknown) throw new Error(`there is no case ${unknown}; give any of ${Object.keys(CASES).join(', ')}`);
  console.log(machine());
  const results: object[] = [];
  for (const name of args.length > 0 ? args : Object.keys(CASES)) {
    const lab = await Lab.create(line(1));
    try {
      await formDomain(lab, 'tc');
      await lab.node('r1').set({ eventRateLimit: 0 });
      results.push(await measure(lab, name));
    } finally {
      await lab.close();
    }
  }
  console.table(results);
}

void main(process.argv.slice(2));
