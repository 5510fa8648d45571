/** --adapter, which becomes part of the model's path before a command sees it. */

import type { Command } from 'commander';

import { withAdapter } from '../protocol/merged';

export const ADAPTER = ['--adapter <folder>', 'a PEFT LoRA to merge into the model'] as const;

/** For a command whose first argument is the model. */
export function addAdapterOption(command: Command): Command {
  return command.option(...ADAPTER).hook('preAction', () => {
    const { adapter } = command.opts<{ adapter?: string }>();
    command.processedArgs[0] = withAdapter(String(command.processedArgs[0]), adapter);
    command.setOptionValue('adapter', undefined);
  });
}
