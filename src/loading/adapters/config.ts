/** adapter_config.json, as PEFT reads it for a LoRA. */

import * as z from 'zod/mini';

import type { Json } from '../../checkpoint/checkpoint';
import { isJsonObject } from '../../checkpoint/files';
import { badInput } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { someOf } from '../../protocol/wording';

export const ADAPTER_CONFIG = 'adapter_config.json';

export const MERGE_WITH_PEFT = "Merge it with PEFT's merge_and_unload, and give Quantlens the result.";

const rank = z.int().check(z.positive());
const names = z.nullish(z.array(z.string()));

/** The defaults are PEFT's. */
const LORA = z.object({
  base_model_name_or_path: z.nullish(z.string()),
  r: z._default(rank, 8),
  lora_alpha: z._default(z.number(), 8),
  rank_pattern: z.nullish(z.record(z.string(), rank)),
  alpha_pattern: z.nullish(z.record(z.string(), z.number())),
  use_rslora: z.nullish(z.boolean()),
  use_dora: z.nullish(z.boolean()),
  lora_bias: z.nullish(z.boolean()),
  fan_in_fan_out: z.nullish(z.boolean()),
  modules_to_save: names,
  target_parameters: names,
  ensure_weight_tying: z.nullish(z.boolean()),
  trainable_token_indices: z.nullish(z.union([z.array(z.int()), z.record(z.string(), z.array(z.int()))])),
  init_lora_weights: z.nullish(z.union([z.boolean(), z.string()])),
});

export type LoraConfig = z.infer<typeof LORA> & { file: string };

/** Variants whose change is not a scaled B·A, or that change the model's structure. */
const VARIANTS: Record<string, string> = {
  alora_invocation_tokens: 'Activated LoRA',
  arrow_config: 'Arrow',
  kasa_config: 'KaSA',
  layer_replication: 'replicated layers',
  megatron_config: "Megatron's parallel layers",
  monteclora_config: 'MonteCLoRA',
  use_bdlora: 'BD-LoRA',
  use_qalora: 'QA-LoRA',
  velora_config: 'VeLoRA',
};

/** These leave the base alone. PiSSA, OLoRA, CorDA, LoftQ and others rewrite it whenever the adapter is loaded. */
const PLAIN_INITIALIZATIONS = ['gaussian', 'eva', 'orthogonal', 'mica', 'nora'];

/** They matter only in training, or the saved tensors show what they chose. */
const WITHOUT_EFFECT =
  /^(peft_(type|version)|task_type|auto_mapping|revision|inference_mode|bias|lora_dropout|(target|exclude)_modules|(target_)?modules_to_tie|layers_(to_transform|pattern)|megatron_core|qalora_group_size|(loftq|eva|corda|astra|lora_ga|runtime)_config)$/;

const isSet = (value: unknown): boolean =>
  Array.isArray(value) || isJsonObject(value) ? Object.keys(value).length > 0 : !!value;

export function readLoraConfig(json: Json, file: string): { config: LoraConfig; problems: Problem[] } {
  if (json.peft_type !== 'LORA')
    throw badInput(
      typeof json.peft_type === 'string'
        ? `${file} is of the PEFT method ${json.peft_type}, and Quantlens merges only LORA. ${MERGE_WITH_PEFT}`
        : `${file} has no "peft_type", so PEFT did not write it. Give an adapter that PEFT saved.`,
    );
  for (const [key, variant] of Object.entries(VARIANTS))
    if (isSet(json[key]))
      throw badInput(
        `${file} uses ${variant} ("${key}"), which Quantlens does not merge. If PEFT's merge_and_unload can, give Quantlens its result.`,
      );
  const { data, error } = LORA.safeParse(json);
  if (!data) {
    const key = String(error.issues[0]?.path[0]);
    throw badInput(`${file}: "${key}" cannot be ${JSON.stringify(json[key])}. Mend it.`);
  }
  const initialization = data.init_lora_weights;
  if (typeof initialization === 'string' && !PLAIN_INITIALIZATIONS.includes(initialization.toLowerCase()))
    throw badInput(
      `${file} has "init_lora_weights": "${initialization}", by which PEFT rewrites the base before it adds the adapter. ${MERGE_WITH_PEFT} If the base is rewritten already, set that key to true.`,
    );

  const unknown = Object.keys(json).filter(
    (key) => isSet(json[key]) && !Object.hasOwn(LORA.shape, key) && !WITHOUT_EFFECT.test(key),
  );
  const message = `${file} sets ${someOf(unknown)}, which Quantlens does not know and does not apply. Check that PEFT merges it as a plain LoRA.`;
  return {
    config: { ...data, file },
    problems: unknown.length > 0 ? [{ severity: 'warning', message }] : [],
  };
}

/** Of a module, or of a parameter that is targeted by its own name. */
export function rankAndScale(config: LoraConfig, target: string): { rank: number; scale: number } {
  const firstMatch = (patterns?: Record<string, number> | null): number | undefined =>
    Object.entries(patterns ?? {}).find(([pattern]) => compile(pattern, config.file).test(target))?.[1];
  const own = firstMatch(config.rank_pattern) ?? config.r;
  const alpha = firstMatch(config.alpha_pattern) ?? config.lora_alpha;
  return { rank: own, scale: alpha / (config.use_rslora ? Math.sqrt(own) : own) };
}

/** A pattern matches the end of a name, from a dot on. */
function compile(pattern: string, file: string): RegExp {
  // Python's anchors would pass for letters here.
  const source = pattern.replaceAll('\\A', '^').replaceAll('\\Z', '$');
  try {
    return new RegExp(`^(?:.*\\.)?(?:${source})$`);
  } catch {
    throw badInput(
      `${file}: Quantlens cannot read the pattern "${pattern}". Give the modules' names instead.`,
    );
  }
}
