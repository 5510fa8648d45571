import type { Architecture } from '../architecture';
import type { Config } from '../config';
import { gemma2, gemma3, gemma3Text } from './gemma';
import { gpt2 } from './gpt2';
import { llamaLike, mistral, phi3 } from './llama';
import { opt } from './opt';
import { qwen2, qwen3, qwen3Moe } from './qwen';

/** By `model_type`. */
const ARCHITECTURES: Record<string, (config: Config) => Architecture> = {
  llama: llamaLike,
  mistral,
  qwen2,
  qwen3,
  qwen3_moe: qwen3Moe,
  gemma2,
  gemma3,
  gemma3_text: gemma3Text,
  phi3,
  gpt2,
  opt,
};

export const readArchitecture = (config: Config): Architecture =>
  config.choice('model_type', ARCHITECTURES)(config);
