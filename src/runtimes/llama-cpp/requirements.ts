/** What llama.cpp of September 2026 needs of a GGUF, whoever wrote it. */

import type { Model } from '../../loading/model';
import { plural } from '../../protocol/wording';
import type { Breach } from '../runtime';

const ARCHITECTURES = new Set(
  `afmoe apertus arcee arctic arwkv7 baichuan bailingmoe bailingmoe2 bailingmoe3 bert bitnet bloom chameleon
  chatglm clip codeshell cogvlm cohere2 cohere2moe command-r dbrx deci deepseek deepseek2 deepseek2-ocr
  deepseek32 deepseek4 dflash dots1 dots3note dream eagle3 ernie4_5 ernie4_5-moe eurobert exaone exaone-moe
  exaone4 falcon falcon-h1 gemma gemma-embedding gemma2 gemma3 gemma3n gemma4 gemma4-assistant glm-dsa glm4
  glm4moe gpt-oss gpt2 gptj gptneox granite granite_swa granitehybrid granitemoe graniteswitch grok grovemoe
  hunyuan-dense hunyuan-moe hunyuan_vl hy_v3 internlm2 jais jais2 jamba jina-bert-v2 jina-bert-v3 kimi-k3
  kimi-linear laguna lfm2 lfm2moe llada llada-moe llama llama-embed llama4 maincoder mamba mamba2 mellum
  mimo2 minicpm minicpm3 minimax-01 minimax-m2 minimax-m3 mistral3 mistral4 modern-bert mpt muse-glimmer
  nanbeige nemotron nemotron_h nemotron_h_moe neo-bert nomic-bert nomic-bert-moe olmo olmo2 olmoe openelm
  orion paddleocr pangu-embedded phi2 phi3 phimoe plamo plamo2 plamo3 plm pockettts qwen qwen2 qwen2moe
  qwen2vl qwen3 qwen35 qwen35moe qwen3moe qwen3next qwen3tts qwen3vl qwen3vlmoe qwen4exp refact rnd1 rwkv6
  rwkv6qwen2 rwkv7 seed_oss smallthinker smollm3 stablelm starcoder starcoder2 step35 t5 t5encoder talkie
  wavtokenizer-dec xverse`.split(/\s+/),
);

const EVERY_MODEL = ['context_length', 'embedding_length', 'block_count'];
const RMS = 'attention.layer_norm_rms_epsilon';
const SECTIONS = 'rope.dimension_sections';
const EXPERT_WIDTH = 'expert_feed_forward_length';
const WINDOW = 'attention.sliding_window';
const SSM = ['conv_kernel', 'inner_size', 'state_size', 'time_step_rank', 'group_count'].map(
  (key) => `ssm.${key}`,
);

/** The keys that have no default, for the architectures that Quantlens runs. Each follows the architecture's name. */
const REQUIRED = new Map([
  ...`llama mistral3 qwen2 qwen3 qwen3moe gemma2 gemma3 smollm3 phi3`
    .split(' ')
    .map((name): [string, string[]] => [name, [RMS]]),
  ['qwen3vl', [RMS, SECTIONS]],
  ['qwen3vlmoe', [RMS, SECTIONS]],
  ['qwen3next', [RMS, ...SSM]],
  ['qwen35', [RMS, SECTIONS, ...SSM]],
  ['qwen35moe', [RMS, SECTIONS, ...SSM]],
  [
    'gemma4',
    [
      RMS,
      WINDOW,
      `${WINDOW}_pattern`,
      'embedding_length_per_layer_input',
      'attention.key_length_swa',
      'attention.value_length_swa',
    ],
  ],
  ['gpt-oss', [RMS, EXPERT_WIDTH, WINDOW]],
  ['deepseek2', [RMS, EXPERT_WIDTH, 'expert_shared_count', 'attention.kv_lora_rank']],
  ['glm4moe', [RMS, EXPERT_WIDTH, 'expert_shared_count']],
  ['minimax-m2', [RMS, EXPERT_WIDTH]],
  ['nemotron_h', [RMS, ...SSM]],
  ['nemotron_h_moe', [RMS, ...SSM]],
  ['lfm2', [RMS, 'shortconv.l_cache']],
  ['granite', [RMS, 'logit_scale']],
  ['gpt2', ['attention.layer_norm_epsilon']],
]);

function tokenizerKeys(value: (key: string) => unknown): string[] {
  const kind = value('tokenizer.ggml.model');
  if (kind === 'no_vocab' || kind === 'none') return [];
  const hasMerges = kind === 'gemma4' || (kind === 'gpt2' && value('tokenizer.ggml.pre') !== 'kimi-k2');
  return ['model', 'tokens', ...(hasMerges ? ['merges'] : [])].map((key) => `tokenizer.ggml.${key}`);
}

function metadataFault(gguf: NonNullable<Model['gguf']>): Breach | undefined {
  const value = (key: string): unknown => gguf.get(key)?.decode();
  const name = value('general.architecture');
  if (typeof name === 'string' && !ARCHITECTURES.has(name))
    return {
      clause: `had no architecture "${name}" in September 2026`,
      wayOut: 'Try a newer release, or the fork that wrote the file',
    };
  // An mmproj, an adapter and an imatrix are given beside a model, which has these keys.
  if (name === 'clip' || ['adapter', 'imatrix'].includes(value('general.type') as string)) return undefined;
  const own =
    typeof name === 'string'
      ? [...EVERY_MODEL, ...(REQUIRED.get(name) ?? [])].map((key) => `${name}.${key}`)
      : ['general.architecture'];
  const missing = [...own, ...tokenizerKeys(value)].filter((key) => !gguf.has(key));
  return missing.length > 0
    ? {
        clause: `needs ${plural(missing.length, 'key')} that the file lacks: ${missing.join(', ')}`,
        wayOut: 'Add them with "quantlens metadata --set", or convert the original model again',
      }
    : undefined;
}

export function ggufFaults({ gguf, listed }: Model): Breach[] {
  const strange = listed.find(({ entries }) => entries.some(({ unknownType }) => unknownType !== undefined));
  return [
    gguf && metadataFault(gguf),
    strange && {
      clause: `has no GGUF type ${strange.entries[0]?.unknownType}, that of ${strange.name}, unless a release after September 2026 has added it`,
      wayOut: 'Use the fork that wrote the file, such as ik_llama.cpp, or a file in other types',
      tensor: strange.name,
    },
  ].filter((fault) => !!fault);
}
