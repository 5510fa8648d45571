/** How mlx-lm names and arranges a model's parameters: what each family's `sanitize` makes of transformers'. */

import type { Module } from '../model/modules';

export interface MlxMapping {
  /** The experts of a layer share one, as a stack. */
  name: string;
  /** Of one matrix or vector. */
  dimensions: number[];
  /** What mlx-lm stores, less what transformers does. */
  shift: number;
}

/** Their text model lies under `language_model`, even if it was saved alone. */
const WRAPPED = /^(mistral3$|gemma[34]$|qwen3_vl|qwen3_5)/;

/** Gemma keeps its gains less one there, as in transformers. These do not. */
const WHOLE_GAINS = /^(qwen3_next|qwen3_5)/;

const GATED: Record<string, string> = { w1: 'gate_proj', w3: 'up_proj', w2: 'down_proj' };
const UNGATED: Record<string, string> = { up_proj: 'fc1', down_proj: 'fc2' };

function stackNameOf(modelType: string, projection: string): string {
  if (modelType === 'gpt_oss') return `experts.${projection}`;
  if (modelType.startsWith('gemma4')) return `experts.switch_glu.${projection}`;
  return `switch_mlp.${(modelType === 'nemotron_h' ? UNGATED : GATED)[projection] ?? projection}`;
}

function withRoot(modelType: string, name: string): string {
  if (modelType === 'nemotron_h') return name.replace(/^model\./, 'backbone.');
  if (modelType === 'gpt2') return name.replace(/^transformer\./, 'model.');
  return WRAPPED.test(modelType) ? `language_model.${name}` : name;
}

export function mlxMappingOf(modelType: string, module: Module, parameter: string): MlxMapping {
  const stacked = parameter.replace(/experts\.\d+\.(\w+)/, (_, projection: string) =>
    stackNameOf(modelType, projection),
  );
  const name = withRoot(modelType, stacked);
  const { kind, shape, dimensions } = module;
  if (parameter !== module.weight)
    return { name, dimensions: [kind === 'norm' ? shape.columns : shape.rows], shift: 0 };
  if (kind === 'linear') return { name, dimensions: [shape.rows, shape.columns], shift: 0 };
  // A convolution is [channels, taps, 1] in place of [channels, 1, taps], which moves no number.
  if (dimensions.length === 3) return { name, dimensions: [shape.rows, shape.columns, 1], shift: 0 };
  return { name, dimensions, shift: kind === 'norm' && WHOLE_GAINS.test(modelType) ? module.gainOffset : 0 };
}
