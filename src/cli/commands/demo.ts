import { HOOKS } from '../../node/config/types';
import { parseChoice } from '../../protocol/values';
import { defineCommand, stopSignal, valueOption } from '../command';
import { print, say } from '../output';

export const demoCommand = defineCommand({
  usage: 'demo',
  describe: 'Send marked packets across four routers, in network namespaces of its own',
  examples: [['demo --hook xdp-forward', 'With the fastest hook']],
  options: (yargs) => yargs.options({ hook: valueOption(`${HOOKS.join(', ')} (default tc)`) }),
  run: async (args) => {
    const hook = parseChoice(args.hook ?? 'tc', 'the hook', HOOKS);
    const { runDemo } = require('../../lab/demo') as typeof import('../../lab/demo');
    await runDemo({ hook, signal: stopSignal(), print, say });
  },
});
