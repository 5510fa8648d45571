/**
 * NVFP4's global scale is a tensor `x.scale` beside `x.weight`. llama.cpp loads such a tensor for most weights,
 * but multiplies by it only where an architecture's graph says so, and otherwise ignores it without a word.
 */

import type { Format } from '../../formats/format';
import { ggmlFormat, ggmlNameOf } from '../../formats/ggml';
import type { Architecture } from '../../model/architecture';
import type { Module } from '../../model/modules';
import type { Problem } from '../../protocol/inspection';
import { plural, someOf } from '../../protocol/wording';
import type { TensorPlan } from '../writer';

const ATTENTION = ['attn_q', 'attn_k', 'attn_v', 'attn_output'];
const MLP = ['ffn_gate', 'ffn_up', 'ffn_down'];
const EXPERTS = MLP.map((kind) => `${kind}_exps`);
const SHARED_EXPERT = MLP.map((kind) => `${kind}_shexp`);
const DELTA_NET = ['attn_qkv', 'attn_gate', 'ssm_alpha', 'ssm_beta', 'ssm_out'];
const NEMOTRON = [...ATTENTION, ...MLP, ...EXPERTS, ...SHARED_EXPERT, 'ssm_in', 'ssm_out'];

/** The kinds of tensor in a layer that are scaled, by `general.architecture`. An untied head is too, except in deepseek2. */
const SCALED: Record<string, string[]> = {
  deepseek2: ['attn_output'],
  gemma2: ATTENTION,
  gemma3: ATTENTION,
  gemma4: [...ATTENTION, ...MLP, ...EXPERTS],
  glm4moe: ATTENTION,
  gpt2: ['attn_qkv', 'attn_output'],
  'gpt-oss': ATTENTION,
  granite: ATTENTION,
  lfm2: ATTENTION,
  llama: [...ATTENTION, ...MLP, ...EXPERTS],
  'minimax-m2': ['attn_output'],
  mistral3: [...ATTENTION, ...MLP, ...EXPERTS],
  nemotron_h: NEMOTRON,
  nemotron_h_moe: NEMOTRON,
  phi3: ['attn_qkv', 'attn_output'],
  qwen2: ATTENTION,
  qwen3: [...ATTENTION, ...MLP],
  qwen35: [...ATTENTION, ...MLP, ...DELTA_NET],
  qwen35moe: [...ATTENTION, ...EXPERTS, ...SHARED_EXPERT, ...DELTA_NET],
  qwen3moe: [...ATTENTION, ...EXPERTS],
  qwen3next: [...ATTENTION, ...EXPERTS, ...SHARED_EXPERT],
  qwen3vl: ATTENTION,
  qwen3vlmoe: ATTENTION,
  smollm3: ATTENTION,
};

export const scaleNameOf = (name: string): string => name.replace(/\.weight$/, '.scale');

export function scaleUseOf(
  { gguf: { kind }, layer }: Module,
  { layers }: Architecture,
  family: string,
  hasBias: boolean,
): TensorPlan['scaleUse'] {
  // Its router keeps a gain for each expert under that name.
  if (family === 'gemma4' && kind === 'ffn_down_exps') return 'taken';
  if (layer === undefined) return kind === 'output' && family !== 'deepseek2' ? 'applied' : 'ignored';
  const isDraft = layer >= layers.length;
  // An MLP would scale its bias too, so llama.cpp aborts on it.
  const scalesBias = hasBias && kind.startsWith('ffn_');
  return SCALED[family]?.includes(kind) && !isDraft && !scalesBias ? 'applied' : 'ignored';
}

const UNSCALED = ggmlFormat('nvfp4');
const WITH_SCALE: Format = { ...UNSCALED, hasScaleTensor: true };

/** What a type comes to for one tensor. Only NVFP4 depends on that. IQ4_NL has as many bytes. */
export function formatUnder(scaleUse: TensorPlan['scaleUse'], format: Format): Format {
  if (ggmlNameOf(format) !== 'nvfp4') return format;
  if (scaleUse === 'taken') return ggmlFormat('iq4_nl');
  return scaleUse === 'applied' ? WITH_SCALE : UNSCALED;
}

export const hasScaleTensor = ({ outline }: TensorPlan): boolean =>
  !!outline?.parts[0]?.format.hasScaleTensor;

export function unscaledProblems(items: readonly TensorPlan[], family: string): Problem[] {
  const unscaled = items.filter(({ outline }) => outline?.parts[0]?.format === UNSCALED);
  const names = new Set(unscaled.flatMap(({ gguf }) => gguf?.name ?? []));
  const kinds = new Set(unscaled.flatMap(({ gguf }) => gguf?.kind ?? []));
  const message = `In a ${family} model, llama.cpp applies no NVFP4 global scale to ${plural(names.size, 'tensor')} (${someOf([...kinds])}). They are written without one, so their smallest blocks are coarser. An override such as q4_k gives them another type of that size.`;
  return names.size > 0 ? [{ severity: 'warning', message, tensor: unscaled[0]?.name }] : [];
}
