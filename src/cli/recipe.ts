/** The options that make up a recipe. */

import { type Command, Option } from 'commander';

import { EFFORTS, type RecipeRequest } from '../protocol/recipe';
import { addLengthOptions, type LengthOptions, positive, repeated, size, SKIP_UNFIT } from './options';

export type RecipeOptions = LengthOptions & Omit<RecipeRequest, 'calibration'> & { calibration?: string };

export function addRecipeOptions(command: Command): Command {
  return addLengthOptions(command)
    .option('--format <format>', 'name[:option=value,...] (default: uint4, or q4_k_m for GGUF)')
    .option('--method <method>', 'one of "quantlens list methods" (default: rtn)')
    .addOption(
      new Option('--bits <bits>', 'the most true bits per quantized weight')
        .argParser(positive)
        .conflicts('size'),
    )
    .addOption(
      new Option('--effort <effort>', 'how much time the method auto takes (default: normal)').choices(
        EFFORTS,
      ),
    )
    .option('--size <bytes>', 'the most that the weight files may take, such as 4GB', size)
    .option('--recipe <file>', 'a .quantlens.json file; the other options outrank it')
    .option('--set <key=value>', 'a field of the recipe, or an option of a stage; may be repeated', repeated)
    .option(
      '--calibration <file>',
      'a text or an imatrix (default: the bundled text, if the method needs one)',
    )
    .option('--activations <format>', 'round the inputs of the quantized layers too')
    .option('--static-activations', 'fix their scale by calibration')
    .option('--kv <format>', 'round keys and values too')
    .option('--pure', 'give every tensor of a GGUF the main type, the head too')
    .option(...SKIP_UNFIT);
}

export function toRecipe({ calibration: file, sequences, length, ...fields }: RecipeOptions): RecipeRequest {
  return {
    ...fields,
    calibration: (file ?? sequences ?? length) === undefined ? undefined : { file, sequences, length },
  };
}
