import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { afterTest } from '../support/cleanup';
import { listOf, SILENT } from '../support/suspension-lists';
import { eventually } from '../support/wait';
import { Exporter } from './domain';
import { messagesFor, namesOfNode2, running, sendMessages, traffic } from './live';

test('the page shows the topology, flows, charts and a journey, and asks nobody else', async () => {
  const token = 'a-token-of-some-length';
  const collector = await running({ token });
  const executablePath =
    process.env.CHROMIUM ?? execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim();
  const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
  afterTest(() => browser.close());
  const page = await browser.newPage({ httpCredentials: { username: '', password: token } });
  const faults = [];
  page.on('pageerror', (error) => faults.push(error));
  page.on('console', (message) => faults.push(message.text()));
  page.on('request', (request) => request.url().startsWith(collector.url) || faults.push(request.url()));
  const shows = (selector: string, text: string) => page.locator(selector, { hasText: text }).waitFor();
  const rows = (count: number, which = 'tr') =>
    eventually(async () => expect(await page.locator(`.flows tbody ${which}`).count()).toBe(count));

  await page.goto(collector.url);
  await shows('.topology', 'No events yet');
  await sendMessages(collector.ipfix[0], new Exporter(1).counts(Date.now(), listOf(SILENT)));
  await shows('.findings', 'Node 1 has suspended marking in the tunnel to fd00:4::2');
  await sendMessages(collector.ipfix[0], [...namesOfNode2(), ...messagesFor(traffic())]);
  await shows('.node.bad', 'firewall');
  await shows('[data-link="2-3"]', 'no loss');
  await shows('.findings', 'The link <b>"r2"</b> (2) east (ID 103) → node 3 interface 102 is slow');
  await shows('.links', '<b>"r2"</b> east (ID 103)');
  // The table is polled by itself, and its order changes as losses settle.
  await rows(5, 'tr:has(.bad)');
  await rows(25);
  await page.getByRole('button', { name: 'Next' }).click();
  await rows(15);
  await page.getByRole('searchbox').fill('firewall 7002');
  await rows(1);
  await page.locator('.flows tbody a').click();
  await shows('.waterfall', '+5.01 ms');
  expect(await page.locator('.flow canvas').count()).toBe(2);
  await page.getByTitle('Packet 0: dropped').click();
  await shows('.waterfall', 'dropped: firewall rule');
  expect(faults).toEqual([]);

  await page.getByRole('searchbox').fill('<b>x</b>');
  await shows('.flows p.warn', '"<b>x</b>"');
  await collector.close();
  await shows('[role="alert"]', 'does not answer');
});
