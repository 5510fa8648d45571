import type { Config } from '../config';
import type { Family } from './family';
import { gemma2, gemma3 } from './gemma';
import { gpt2 } from './gpt2';
import { llama, mistral, phi3 } from './llama';
import { opt } from './opt';
import { qwen2, qwen3, qwen3Moe } from './qwen';
import { qwen35, qwen35Moe } from './qwen35';

const FAMILIES: Family[] = [
  llama,
  mistral,
  qwen2,
  qwen3,
  qwen3Moe,
  qwen35,
  qwen35Moe,
  gemma2,
  gemma3,
  phi3,
  gpt2,
  opt,
];

const BY_MODEL_TYPE = Object.fromEntries(
  FAMILIES.flatMap((family) => family.modelTypes.map((type) => [type, family])),
);

/** Throws if the config's `model_type` is of no family. */
export const familyOf = (config: Config): Family => config.choice('model_type', BY_MODEL_TYPE);

export const familyOfGguf = (name: unknown): Family | undefined =>
  FAMILIES.find(({ gguf }) => gguf && gguf.name === name);
