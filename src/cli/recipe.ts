/** The options that make up a recipe. */

import { type Command, InvalidArgumentError, Option } from 'commander';

import { LONGEST_CONTEXT, parseContext, USUAL_CONTEXT } from '../protocol/fit';
import { EFFORTS, type RecipeRequest } from '../protocol/recipe';
import { RUNTIME_NAMES } from '../protocol/runtimes';
import type { SetRequest } from '../protocol/sets';
import { addLengthOptions, type LengthOptions, positive, repeated, size, SKIP_UNFIT } from './options';

type Lists = SetRequest['lists'];

export type RecipeOptions = LengthOptions &
  Omit<RecipeRequest, 'calibration' | keyof Lists> &
  Partial<Lists> & { calibration?: string; tensorTypeFile?: string };

/** Values with commas between them. If the option is repeated the last wins, so that a script can override its own default. */
const listOf =
  <Value>(parse: (text: string) => Value, separator = /,/) =>
  (text: string, earlier?: Value[]): Value[] => {
    if (earlier)
      process.stderr.write(
        `warning: "${text}" takes the place of "${earlier.join()}". To write both, part them with a comma.\n`,
      );
    return [...new Set(text.split(separator).map(parse))];
  };

/** In "int4:block=64,scale=f32,fp8", what follows the first comma is an option, and what follows the second a format. */
const BEFORE_FORMAT = /,(?![^,:]*=)/;

function formatName(text: string): string {
  if (!text.trim()) throw new InvalidArgumentError('Give a format, or several as in q4_k_m,q5_k_m.');
  return text;
}

/** It is checked, and kept as it was typed. */
function sizeText(text: string): string {
  size(text);
  return text;
}

function context(text: string): number {
  const tokens = parseContext(text);
  if (tokens && tokens <= LONGEST_CONTEXT) return tokens;
  throw new InvalidArgumentError(`Give a number of tokens, such as 8192 or 32k, up to ${LONGEST_CONTEXT}.`);
}

export function addRecipeOptions(command: Command): Command {
  return addLengthOptions(command)
    .addOption(new Option('--runtime <name>', 'where the result must load').choices(RUNTIME_NAMES))
    .option(
      '--format <format>',
      'name[:option=value,...], or a list (default: uint4, or q4_k_m for GGUF)',
      listOf(formatName, BEFORE_FORMAT),
    )
    .option('--method <method>', 'one of "quantlens list methods" (default: rtn, or auto with --fit)')
    .addOption(
      new Option('--bits <bits>', 'the most true bits per quantized weight, or a list')
        .argParser(listOf(positive))
        .conflicts('size'),
    )
    .addOption(
      new Option('--effort <effort>', 'how much time the method auto takes (default: normal)').choices(
        EFFORTS,
      ),
    )
    .option(
      '--size <bytes>',
      'the most that the weight files may take, such as 4GB, or a list',
      listOf(sizeText),
    )
    .addOption(
      new Option('--fit <bytes>', 'the memory for weights, KV cache and buffers together, or a list')
        .argParser(listOf(sizeText))
        .conflicts(['bits', 'size']),
    )
    .option(
      '--context <tokens>',
      `what the KV cache must hold, such as 32k (default: ${USUAL_CONTEXT})`,
      context,
    )
    .option(
      '--kv-type <type>',
      "of the runtime's KV cache, as in -ctk and -ctv, such as q8_0 (default: 16 bits)",
    )
    .option('--recipe <file>', 'a .quantlens.json file; the other options outrank it')
    .option('--set <key=value>', 'a field of the recipe, or an option of a stage; may be repeated', repeated)
    .option(
      '--calibration <file>',
      'a text or an imatrix (default: the bundled text, if the method needs one)',
    )
    .option('--activations <format>', 'round the inputs of the quantized layers too')
    .option('--static-activations', 'fix their scale by calibration')
    .option('--kv <format>', 'round keys and values too')
    .option('--no-iq', "leave IQ types, which run slower on some processors, off the allocator's menu")
    .option('--pure', 'give every tensor of a GGUF the main type, the head too')
    .option(
      '--tensor-types <file>',
      "take a GGUF's types from a list for llama-quantize's --tensor-type-file, or from another GGUF",
    )
    .addOption(new Option('--tensor-type-file <file>', 'the same as --tensor-types').conflicts('tensorTypes'))
    .option(...SKIP_UNFIT);
}

/** It has the first value of each list. */
export function toRecipe({
  calibration: file,
  sequences,
  length,
  format,
  bits,
  size: sizes,
  iq,
  fit,
  tensorTypeFile,
  ...fields
}: RecipeOptions): RecipeRequest {
  return {
    ...fields,
    // Without the flag this is true, which must not outrank a recipe file.
    ...(iq === false && { iq }),
    ...(tensorTypeFile !== undefined && { tensorTypes: tensorTypeFile }),
    format: format?.[0],
    bits: bits?.[0],
    size: sizes?.map(size)[0],
    fit: fit?.map(size)[0],
    calibration: (file ?? sequences ?? length) === undefined ? undefined : { file, sequences, length },
  };
}
