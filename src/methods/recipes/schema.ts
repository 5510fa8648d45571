/** One schema gives a recipe's validation and the completion in the editor. */

import * as z from 'zod/mini';

import { FORMAT_CATALOGUE } from '../../formats/catalogue';
import { LONGEST_CONTEXT } from '../../protocol/fit';
import { EFFORTS, RECIPE_VERSION } from '../../protocol/recipe';
import { RUNTIME_NAMES } from '../../protocol/runtimes';
import { type Slot, STAGES } from '../catalogue';
import { PRESETS } from '../presets';

const about = <Schema extends z.ZodMiniType>(schema: Schema, description: string, more = {}): Schema => (
  z.globalRegistry.add(schema, { description, ...more }),
  schema
);
const optional = <Schema extends z.ZodMiniType>(
  schema: Schema,
  description: string,
  more = {},
): z.ZodMiniOptional<Schema> => z.optional(about(schema, description, more));
const whole = (least: number): z.ZodMiniInt => z.int().check(z.gte(least));

/** `stage` says what a stage may look like: loosely for reading, since `resolve` has better words, and exactly for completion. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type -- The type is the schema itself.
function recipeSchema<Stage extends z.ZodMiniType>(stage: (slot: Slot) => Stage) {
  const examples = { examples: FORMAT_CATALOGUE.map(({ name }) => name) };
  return z.strictObject({
    $schema: z.optional(z.string()),
    version: optional(z.literal(RECIPE_VERSION), 'The version of the recipe format'),
    model: optional(z.string(), 'The checkpoint that Run quantizes, relative to this file'),
    adapter: optional(z.string(), 'A PEFT LoRA folder to merge into the model, relative to this file'),
    out: optional(z.string(), 'Where Run writes, relative to this file: a folder, or a .gguf file'),
    runtime: optional(z.enum(RUNTIME_NAMES), 'Where the result must load; a plan that would not is refused'),
    method: optional(z.string(), 'A preset, which fills the stages that are not given', {
      examples: PRESETS.map(({ name }) => name),
    }),
    format: optional(z.string(), 'name[:option=value,...]', examples),
    overrides: optional(
      z.array(
        z.strictObject({
          pattern: about(z.string(), "Part of a tensor's name; * stands for anything"),
          format: about(z.string(), 'A format, or "keep"', examples),
        }),
      ),
      'Other formats for some tensors. The last match counts',
    ),
    bits: optional(z.number().check(z.positive()), 'The most true bits per quantized weight'),
    size: optional(
      z.union([whole(1), z.string()]),
      'The most bytes of weight files, or a size such as "4GB"',
    ),
    fit: optional(
      z.union([whole(1), z.string()]),
      'The memory that the weights, the KV cache and the buffers of the runtime may take together, such as "8GB"',
    ),
    context: optional(whole(1).check(z.lte(LONGEST_CONTEXT)), 'The tokens that the KV cache must hold'),
    kvType: optional(z.string(), "The type of the runtime's KV cache, as in llama.cpp's -ctk and -ctv", {
      examples: ['f16', 'q8_0', 'q4_0', 'fp8'],
    }),
    menu: optional(
      z.array(about(z.string(), 'A format', examples)),
      'The formats that the allocator chooses from, narrowest first',
    ),
    iq: optional(
      z.boolean(),
      'Whether the allocator may choose IQ types for a GGUF. They do less damage for their size, and run slower on some processors',
    ),
    pure: optional(z.boolean(), 'Give every tensor of a GGUF the main type, the head too'),
    tensorTypes: optional(
      z.union([z.string(), z.array(z.string())]),
      "A list for llama-quantize's --tensor-type-file or a GGUF to copy the types of, relative to this file; or entries such as ffn_down=q6_k",
    ),
    splitSize: optional(
      z.union([whole(1), z.string()]),
      'The most bytes in each file of a GGUF, or a size such as "50GB"',
    ),
    skipUnfit: optional(z.boolean(), 'Leave tensors as they are where the block does not divide their width'),
    towers: optional(
      z.boolean(),
      "In a folder, round the vision and audio towers beside a language model's decoder too",
    ),
    mmproj: optional(
      z.union([z.boolean(), z.enum(['f32', 'f16', 'bf16'])]),
      'Whether to write the vision and audio towers beside a GGUF, or in which type',
    ),
    activations: optional(z.string(), 'The format of the inputs of quantized layers', examples),
    staticActivations: optional(z.boolean(), "Fix the activations' scales by calibration"),
    kv: optional(z.string(), 'The format of keys and values', examples),
    calibration: optional(
      z.strictObject({
        file: optional(z.string(), 'A text or an imatrix, relative to this file'),
        sequences: optional(whole(1), 'How many runs of tokens'),
        length: optional(whole(2), 'The length of each'),
      }),
      'What the model is run on',
    ),
    effort: optional(z.enum(EFFORTS), 'How much time the method auto takes'),
    schedule: optional(
      z.enum(['quick', 'paper']),
      "Whether to train and calibrate for as long as the method's paper does",
    ),
    transforms: optional(
      z.array(stage('transforms')),
      'Changes that leave the function as it is, and make it easier to round',
    ),
    allocator: optional(stage('allocator'), 'Which weights get more bits, and which fewer'),
    outliers: optional(
      stage('outliers'),
      'Which weights are stored apart, for a format with the option outliers',
    ),
    codebook: optional(stage('codebook'), "How a tensor's codebook is fitted, for a format that stores one"),
    target: optional(stage('target'), 'What each weight is rounded towards'),
    scales: optional(stage('scales'), "How each block's scale is chosen"),
    rounding: optional(stage('rounding'), 'How the codes are chosen'),
    residual: optional(stage('residual'), 'A second, small term beside each weight'),
    tuning: optional(stage('tuning'), 'Training after rounding'),
    specimen: optional(
      z.strictObject({
        pattern: z.optional(z.string()),
        row: z.optional(whole(0)),
        column: z.optional(whole(0)),
      }),
      "The tensor and block that the result's pictures look into",
    ),
  });
}

export const RECIPE = recipeSchema(() =>
  z.union([z.string(), z.looseObject({ name: z.optional(z.string()) })]),
);

export type RecipeFile = z.infer<typeof RECIPE>;

export function recipeJsonSchema(): object {
  const exactly = (slot: Slot): z.ZodMiniType =>
    z.union([
      z.literal('none'),
      ...STAGES[slot].flatMap(({ name, description, options }) => [
        about(z.literal(name), description),
        z.strictObject({ name: z.optional(about(z.literal(name), description)), ...options }),
      ]),
    ]);
  return {
    ...z.toJSONSchema(recipeSchema(exactly), { target: 'draft-7', io: 'input' }),
    title: 'Quantlens recipe',
    allowComments: true,
    allowTrailingCommas: true,
  };
}
