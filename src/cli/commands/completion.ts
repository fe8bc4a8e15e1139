import { parseChoice } from '../../protocol/values';
import { defineCommand } from '../command';
import { print } from '../output';

export const completionCommand = defineCommand({
  usage: 'completion [shell]',
  describe: 'Print a script that makes the shell complete commands, options and values',
  examples: [
    ['completion bash >> ~/.bashrc', 'For every new bash'],
    ['completion zsh >> ~/.zshrc', 'For every new zsh, after compinit'],
  ],
  options: (yargs) => yargs.positional('shell', { type: 'string', describe: 'bash (default) or zsh' }),
  run: async ({ shell = 'bash' }) => {
    const { SCRIPTS } = require('../completion') as typeof import('../completion');
    print(SCRIPTS[parseChoice(shell, 'the shell', Object.keys(SCRIPTS) as (keyof typeof SCRIPTS)[])]);
  },
});
