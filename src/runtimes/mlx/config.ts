/**
 * config.json for mlx-lm. Its families have defaults of their own, and most do not read `rope_parameters`:
 * they would take another base for RoPE without a word. So whatever the source leaves unsaid is said here.
 */

import type { Json } from '../../checkpoint/checkpoint';
import { isJsonObject } from '../../checkpoint/files';
import { architectureOf, type Model } from '../../loading/model';
import { type Architecture, attentionsOf, isTied } from '../../model/architecture';
import type { Rope } from '../../model/rope';
import type { Problem } from '../../protocol/inspection';
import { unquantizedConfig } from '../folder/unquantized';
import type { MlxFamily } from './families';

/** Apps load a folder that has one of these as a model that sees or hears. */
const NO_TOWERS = { vision_config: undefined, audio_config: undefined };
const DRAFT_COUNTS = ['mtp_num_hidden_layers', 'num_nextn_predict_layers'];

export function mlxConfig(model: Model, family: MlxFamily, quantization?: Json): Json {
  const architecture = architectureOf(model);
  const config: Json = { ...unquantizedConfig(model.config ?? {}), ...NO_TOWERS };
  const nested = isJsonObject(config.text_config) ? unquantizedConfig(config.text_config) : undefined;
  const text = textConfig(nested ?? config, architecture, family);
  const ofQuantization = { quantization, quantization_config: quantization };
  if (!nested && !family.wrapper) return { ...text, ...ofQuantization };

  const { dtype, torch_dtype, eos_token_id } = config;
  return {
    ...(nested ? config : { model_type: family.wrapper, dtype, torch_dtype, eos_token_id }),
    text_config: text,
    // Gemma's wrappers overwrite the text model's size with their own.
    vocab_size: architecture.vocabSize,
    tie_word_embeddings: isTied(architecture),
    ...ofQuantization,
  };
}

function textConfig(given: Json, architecture: Architecture, family: MlxFamily): Json {
  const stated = Object.entries(given).filter(([, value]) => value !== undefined);
  const defaults = { ...usualKeys(architecture), ...family.keys?.(given, architecture) };
  const filled = {
    ...defaults,
    ...Object.fromEntries(stated.map(([key, value]) => [key, value ?? defaults[key] ?? null])),
  };
  return {
    ...filled,
    ...ropeKeys(filled, architecture, family),
    ...Object.fromEntries(DRAFT_COUNTS.filter((key) => key in given).map((key) => [key, 0])),
    tie_word_embeddings: isTied(architecture),
  };
}

function usualKeys(architecture: Architecture): Json {
  const { vocabSize, maxPositions, finalNorm } = architecture;
  const [attention] = attentionsOf(architecture);
  if (!attention?.rope) return { vocab_size: vocabSize };
  return {
    vocab_size: vocabSize,
    max_position_embeddings: maxPositions,
    rms_norm_eps: finalNorm?.epsilon,
    num_attention_heads: attention.heads,
    num_key_value_heads: attention.kvHeads,
    head_dim: attention.headDim,
  };
}

/** That of the layers of full attention. */
export function mainRope(architecture: Architecture): Rope | undefined {
  const attentions = attentionsOf(architecture);
  return (attentions.find(({ window }) => !window) ?? attentions[0])?.rope;
}

function ropeKeys(given: Json, architecture: Architecture, { readsRopeParameters }: MlxFamily): Json {
  const rope = mainRope(architecture);
  const isByLayerType = isJsonObject(given.rope_parameters) && 'full_attention' in given.rope_parameters;
  if (!rope || (readsRopeParameters && isByLayerType)) return {};

  const { settings, basis, type } = rope;
  const isScaled = type !== 'default';
  const hasOriginalLength = ['yarn', 'longrope', 'llama3'].includes(type);
  const share = settings.optionalNumber('partial_rotary_factor') ?? given.partial_rotary_factor;
  const parameters = {
    ...Object.fromEntries(settings.keys.map((key) => [key, settings.raw(key)])),
    ...(isScaled && { type }),
    rope_type: type,
    ...(hasOriginalLength && { original_max_position_embeddings: basis.originalPositions }),
  };
  return {
    rope_theta: basis.theta,
    rope_scaling: isScaled ? parameters : (given.rope_scaling ?? null),
    partial_rotary_factor: share,
    ...(type === 'longrope' && { original_max_position_embeddings: basis.originalPositions }),
    ...(readsRopeParameters && {
      rope_parameters: { ...parameters, rope_theta: basis.theta, partial_rotary_factor: share },
    }),
  };
}

/** Where mlx-lm computes the model otherwise than transformers does, whoever has converted it. */
export function departuresOf(model: Model, { hasWindows, ignoresRopeScaling }: MlxFamily): Problem[] {
  const architecture = architectureOf(model);
  const { path, modelType } = model;
  const attentions = attentionsOf(architecture);
  const window = attentions.find((own) => own.window)?.window ?? Infinity;
  const keepsWindows = hasWindows && attentions.some((own) => !own.window);
  const type = mainRope(architecture)?.type ?? 'default';
  const messages = [
    !keepsWindows &&
      window < architecture.maxPositions &&
      `mlx-lm has no sliding window in ${modelType}, so its answers differ from those of ${path} beyond ${window} tokens.`,
    ignoresRopeScaling &&
      type !== 'default' &&
      `mlx-lm does not scale RoPE in ${modelType}, and ${path} has ${type}. Its answers will differ, most of all in long texts.`,
  ];
  return messages.flatMap((message): Problem[] => (message ? [{ severity: 'warning', message }] : []));
}
