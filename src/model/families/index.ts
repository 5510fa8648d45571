import { type Architecture, hasExperts } from '../architecture';
import type { Config } from '../config';
import { deepseekV3, glm4Moe, glm4MoeLite } from './deepseek';
import type { Family, Stacking } from './family';
import { gemma2, gemma3 } from './gemma';
import { gemma4 } from './gemma4';
import { gptOss } from './gpt-oss';
import { gpt2 } from './gpt2';
import { granite } from './granite';
import { lfm2 } from './lfm2';
import { llama, mistral, phi3 } from './llama';
import { mistral3 } from './mistral3';
import { minimaxM2, mixtral } from './mixtral';
import { nemotronH } from './nemotron-h';
import { opt } from './opt';
import { qwen2, qwen3, qwen3Moe } from './qwen';
import { qwen3Vl, qwen3VlMoe } from './qwen-vl';
import { qwen35, qwen35Moe, qwen3Next } from './qwen35';
import { smollm3 } from './smollm3';

/** Of those that share a name in a GGUF, the first reads it. */
export const FAMILIES: Family[] = [
  llama,
  mistral,
  mixtral,
  mistral3,
  qwen2,
  qwen3,
  qwen3Moe,
  qwen3Vl,
  qwen3VlMoe,
  qwen3Next,
  qwen35,
  qwen35Moe,
  gemma2,
  gemma3,
  gemma4,
  gptOss,
  deepseekV3,
  glm4Moe,
  glm4MoeLite,
  minimaxM2,
  nemotronH,
  lfm2,
  granite,
  smollm3,
  phi3,
  gpt2,
  opt,
];

const BY_MODEL_TYPE = Object.fromEntries(
  FAMILIES.flatMap((family) => family.modelTypes.map((type) => [type, family])),
);

/** Throws if the config's `model_type` is of no family. */
export const familyOf = (config: Config): Family => config.choice('model_type', BY_MODEL_TYPE);

/** Models of no family here still open and round, so their stacks are taken apart too. These are as in transformers 5.17. */
const OTHER_STACKINGS: [modelType: RegExp, Stacking][] = [
  [/^(deepseek_v4|kimi_linear|lfm2_moe|minimax|minimax_m3_vl|phimoe)$/, { isNumbered: true }],
  [/^openai_privacy_filter/, { isRequired: true, isInterleaved: true }],
  [
    /^(aria|diffusion_gemma|gemma4_|granitemoe|hy_v4|inkling|jetmoe|mistral4|step3p7|zaya)/,
    { isRequired: true },
  ],
];

export const stackingOf = (modelType = ''): Stacking =>
  BY_MODEL_TYPE[modelType]?.stacking ?? OTHER_STACKINGS.find(([types]) => types.test(modelType))?.[1] ?? {};

export const familyOfGguf = (name: unknown): Family | undefined =>
  FAMILIES.find(
    ({ gguf }) => gguf && name !== undefined && [gguf.name, gguf.nameWithExperts].includes(name as string),
  );

/** Its `general.architecture`. */
export function ggufNameIn({ gguf }: Family, architecture: Architecture): string | undefined {
  return (hasExperts(architecture) ? gguf?.nameWithExperts : undefined) ?? gguf?.name;
}
