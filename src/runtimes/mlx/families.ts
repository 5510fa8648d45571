/** The families that both Quantlens and mlx-lm 0.32 have, and where mlx-lm's differ from transformers'. */

import type { Json } from '../../checkpoint/checkpoint';
import { architectureOf, canRun, type Model } from '../../loading/model';
import { type Architecture, attentionsOf, branchesOf, isTied } from '../../model/architecture';
import { itemAt } from '../../protocol/lists';

export interface MlxFamily {
  /** mlx-lm has this text model only inside a wrapper of that `model_type`. */
  wrapper?: string;
  /** If it builds the head one way, whatever the config says. */
  head?: 'tied' | 'own';
  /** Whether a router is a bare matrix there, which cannot be quantized. */
  hasBareRouters?: boolean;
  /** Whether layers can slide, provided that some do not. */
  hasWindows?: boolean;
  ignoresRopeScaling?: boolean;
  /** Most read only `rope_theta` and `rope_scaling`. */
  readsRopeParameters?: boolean;
  /** What it takes for a missing `rope_theta`, if it does not fail. */
  usualTheta?: number;
  /** Whether it takes `gate_up_proj` in floats, as transformers stacks it. */
  readsFusedStacks?: boolean;
  /** Of compressed-tensors and block FP8, those that it converts as it loads them. */
  converts?: string[];
  /** What it takes for granted and this model lacks, such as "heads that add up to the hidden size". */
  assumes?: (config: Json, architecture: Architecture) => string | undefined;
  /** Keys that it needs, or has another default for, and a config may lack. */
  keys?: (text: Json, architecture: Architecture) => Json;
}

const expertsOf = (architecture: Architecture): number | undefined =>
  branchesOf(architecture).find(({ mixer }) => mixer.experts)?.mixer.experts?.count;

const ropeWidthOf = (architecture: Architecture): number | undefined =>
  attentionsOf(architecture)[0]?.rope?.basis.width;

/** Of each head, the share that turns. */
function rotaryShare(architecture: Architecture): Json {
  const [attention] = attentionsOf(architecture);
  return { partial_rotary_factor: attention?.rope && attention.rope.basis.width / attention.headDim };
}

const headsFillWidth: MlxFamily['assumes'] = (_, architecture) =>
  attentionsOf(architecture).every(({ heads, headDim }) => heads * headDim === architecture.hiddenSize)
    ? undefined
    : 'heads that add up to the hidden size';

const qwenExperts: MlxFamily['keys'] = (_, architecture) => ({
  num_experts: expertsOf(architecture),
  decoder_sparse_step: 1,
  mlp_only_layers: [],
});

const fullAttentionInterval = ({ hyperparameters }: Architecture): Json => ({
  full_attention_interval: hyperparameters?.full_attention_interval,
});

const mistral3: MlxFamily = { hasWindows: true, readsRopeParameters: true, converts: ['fp8'] };

const qwen3Moe: MlxFamily = {
  ignoresRopeScaling: true,
  keys: (text, architecture) => ({ ...qwenExperts(text, architecture), norm_topk_prob: false }),
};

const qwen3VlMoe: MlxFamily = {
  readsFusedStacks: true,
  ignoresRopeScaling: true,
  head: 'own',
  keys: (text, architecture) => ({ ...qwenExperts(text, architecture), norm_topk_prob: true }),
};

const qwen35: MlxFamily = {
  readsFusedStacks: true,
  readsRopeParameters: true,
  keys: (_, architecture) => ({
    ...fullAttentionInterval(architecture),
    ...rotaryShare(architecture),
    num_experts: expertsOf(architecture),
  }),
};

const gemma3: MlxFamily = {
  usualTheta: 1e6,
  hasWindows: true,
  keys: (_, architecture) => ({
    sliding_window: attentionsOf(architecture).find(({ window }) => window)?.window,
    sliding_window_pattern: architecture.hyperparameters?.['attention.sliding_window_pattern'],
    rope_local_base_freq: attentionsOf(architecture).find(({ window }) => window)?.rope?.basis.theta,
  }),
};

const gemma4: MlxFamily = {
  readsFusedStacks: true,
  hasWindows: true,
  readsRopeParameters: true,
  keys(_, architecture) {
    // The last layer always has full attention.
    const attentions = attentionsOf(architecture);
    const full = itemAt(attentions, attentions.length - 1);
    return {
      layer_types: attentions.map(({ window }) => (window ? 'sliding_attention' : 'full_attention')),
      global_head_dim: full.headDim,
      num_global_key_value_heads: full.kvHeads,
      num_kv_shared_layers: 0,
      use_double_wide_mlp: false,
      final_logit_softcapping: null,
    };
  },
};

const GROUPED_ROUTER = {
  n_group: 1,
  topk_group: 1,
  routed_scaling_factor: 1,
  norm_topk_prob: true,
  n_shared_experts: 1,
  first_k_dense_replace: 1,
};

const latent: MlxFamily = {
  head: 'own',
  hasBareRouters: true,
  assumes: ({ rope_interleave: interleaves }) => (interleaves === false ? 'interleaved RoPE' : undefined),
  keys: ({ num_attention_heads: heads }) => ({
    ...GROUPED_ROUTER,
    q_lora_rank: null,
    // The architecture has those of the latent.
    head_dim: undefined,
    num_key_value_heads: heads,
  }),
};

const deepseekV3: MlxFamily = { ...latent, usualTheta: 1e4, converts: ['compressed-tensors', 'fp8'] };

/** By `model_type`. */
const FAMILIES: Record<string, MlxFamily> = {
  llama: { usualTheta: 1e4 },
  mistral: { usualTheta: 1e4, hasWindows: true },
  mixtral: { usualTheta: 1e6, ignoresRopeScaling: true, assumes: headsFillWidth },
  ministral3: mistral3,
  mistral3,
  qwen2: { usualTheta: 1e6, assumes: headsFillWidth },
  qwen3: { readsRopeParameters: true },
  qwen3_moe: qwen3Moe,
  qwen3_vl: { readsRopeParameters: true },
  qwen3_vl_text: { wrapper: 'qwen3_vl' },
  qwen3_vl_moe: qwen3VlMoe,
  qwen3_vl_moe_text: { ...qwen3VlMoe, wrapper: 'qwen3_vl_moe' },
  qwen3_next: {
    keys: (text, architecture) => ({
      ...qwenExperts(text, architecture),
      ...fullAttentionInterval(architecture),
      ...rotaryShare(architecture),
      norm_topk_prob: true,
    }),
  },
  qwen3_5: qwen35,
  qwen3_5_text: { ...qwen35, wrapper: 'qwen3_5' },
  qwen3_5_moe: qwen35,
  qwen3_5_moe_text: { ...qwen35, wrapper: 'qwen3_5_moe' },
  gemma2: {
    usualTheta: 1e4,
    head: 'tied',
    ignoresRopeScaling: true,
    keys: () => ({ query_pre_attn_scalar: 256 }),
  },
  gemma3,
  gemma3_text: gemma3,
  gemma4,
  gemma4_text: gemma4,
  gpt_oss: {
    usualTheta: 150000,
    head: 'own',
    hasWindows: true,
    keys: (_, architecture) => ({ num_local_experts: expertsOf(architecture) }),
  },
  deepseek_v3: deepseekV3,
  kimi_k2: deepseekV3,
  glm4_moe_lite: { ...latent, usualTheta: 1e6 },
  glm4_moe: {
    head: 'own',
    hasBareRouters: true,
    ignoresRopeScaling: true,
    keys: (_, architecture) => ({
      ...GROUPED_ROUTER,
      ...rotaryShare(architecture),
      use_qk_norm: false,
      attention_bias: false,
    }),
  },
  minimax_m2: {
    converts: ['fp8'],
    ignoresRopeScaling: true,
    keys: (_, architecture) => ({ rotary_dim: ropeWidthOf(architecture), shared_intermediate_size: 0 }),
  },
  nemotron_h: {
    head: 'own',
    hasBareRouters: true,
    keys: ({ rms_norm_eps: epsilon = 1e-5 }) => ({
      layer_norm_epsilon: epsilon,
      n_shared_experts: 1,
      attention_bias: false,
      mamba_proj_bias: false,
      mlp_bias: false,
      use_bias: false,
      use_conv_bias: true,
    }),
  },
  lfm2: {
    readsRopeParameters: true,
    head: 'tied',
    ignoresRopeScaling: true,
    assumes: headsFillWidth,
    keys: ({ rms_norm_eps: epsilon = 1e-5 }, { hiddenSize }) => ({
      norm_eps: epsilon,
      conv_bias: false,
      block_dim: hiddenSize,
      block_multiple_of: 256,
      block_ffn_dim_multiplier: 1,
      block_auto_adjust_ff_dim: true,
    }),
  },
  granite: { assumes: headsFillWidth, keys: () => ({ attention_bias: false, mlp_bias: false }) },
  smollm3: { usualTheta: 1e4 },
  phi3: { usualTheta: 1e4, assumes: headsFillWidth },
  gpt2: {
    head: 'tied',
    assumes: ({ n_inner: inner }, { hiddenSize }) =>
      (inner ?? 4 * hiddenSize) === 4 * hiddenSize ? undefined : 'MLPs of four times the hidden size',
    keys: (_, { maxPositions }) => ({ n_ctx: maxPositions }),
  },
};

const HEADS = { tied: 'a head that is tied to the embedding', own: 'a head of its own' };

export const mlxFamilyOf = ({ modelType = '' }: Model): MlxFamily | undefined =>
  Object.hasOwn(FAMILIES, modelType) ? FAMILIES[modelType] : undefined;

/** Why mlx-lm cannot build the model in any format. It follows "MLX, which". */
export function whyNoMlxModel(model: Model): string | undefined {
  if (!canRun(model)) return 'has no family that Quantlens can write this model as';
  const { modelType, config = {} } = model;
  const family = mlxFamilyOf(model);
  if (!family) return `has no model of the type ${modelType}`;

  const architecture = architectureOf(model);
  const head = isTied(architecture) ? 'tied' : 'own';
  const assumed =
    family.head && family.head !== head ? HEADS[family.head] : family.assumes?.(config, architecture);
  return assumed && `builds ${modelType} only with ${assumed}`;
}
