/** The commands that write llama-quantize's two inputs. */

import type { Command } from 'commander';

import type { Destination } from '../protocol/jobs';
import type { ImatrixResult, TensorTypesResult } from '../protocol/llama-quantize';
import { formatBytes, plural } from '../protocol/wording';
import { addAdapterOption } from './adapter';
import { addLengthOptions, CHECKPOINT, FORCE, type LengthOptions } from './options';
import { addRecipeOptions, type RecipeOptions, toRecipe } from './recipe';
import type { Session } from './session';

type ImatrixOptions = LengthOptions & Destination & { calibration?: string; processOutput?: boolean };

const imatrixLines = ({ out, bytes, entries, tokens }: ImatrixResult): string[] => [
  `Wrote ${out}`,
  `  Inputs   of ${plural(entries, 'tensor')}, over ${plural(tokens, 'token')}`,
  `  Size     ${formatBytes(bytes)}`,
];

const typeLines = ({ out, entries }: TensorTypesResult): string[] => (out ? [`Wrote ${out}`] : entries);

export function addLlamaQuantizeCommands(program: Command, start: () => Session): void {
  addLengthOptions(addAdapterOption(program.command('imatrix')).argument(...CHECKPOINT))
    .description('write an importance matrix for llama-quantize')
    .requiredOption('--out <file>', 'a .gguf file, or .dat for the older format')
    .option('--calibration <file>', 'the text to run the model on (default: the bundled text)')
    .option('--process-output', 'include the head, which llama-imatrix too leaves out by default')
    .option(...FORCE)
    .action(async (path: string, options: ImatrixOptions) => {
      const { calibration: file, sequences, length, processOutput, out, force } = options;
      const request = { path, calibration: { file, sequences, length }, processOutput, out, force };
      using session = start();
      session.print(await session.run('imatrix', request), imatrixLines);
    });

  addRecipeOptions(addAdapterOption(program.command('tensor-types')).argument(...CHECKPOINT))
    .description("list a GGUF's types, or those of a recipe, for llama-quantize's --tensor-type-file")
    .option('--out <file>', 'where to write the list (default: print it)')
    .option(...FORCE)
    .action(async (path: string, options: RecipeOptions & Partial<Destination>) => {
      const { out, force, ...recipe } = options;
      using session = start();
      session.print(await session.run('tensorTypes', { ...toRecipe(recipe), path, out, force }), typeLines);
    });
}
