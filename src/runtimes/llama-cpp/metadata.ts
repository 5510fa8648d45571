/** From an architecture to GGUF's metadata, and what llama.cpp would then do differently. */

import type { Metadata } from '../../checkpoint/containers/gguf/values';
import type { Architecture, Layer } from '../../model/architecture';
import { geometric, type Rope } from '../../model/rope';
import type { GgufFacts } from '../../model/gguf/config';

const float = (value?: number): { float: number } | undefined =>
  value === undefined ? undefined : { float: value };

export function describeArchitecture(
  architecture: Architecture,
  family: string,
): { metadata: Metadata; ropeFactors: GgufFacts['ropeFactors'] } {
  const { layers, norm, logitCap } = architecture;
  const [first, sliding] = [layers[0], layers.find(({ attention }) => attention.window)];
  const full = layers.findIndex(({ attention }) => !attention.window);
  const [mlp, rope] = [first?.mlp, (layers[full] ?? first)?.rope];
  const experts = mlp && 'router' in mlp ? mlp : undefined;
  const width = mlp && ('router' in mlp ? mlp.experts[0]?.width : mlp.width);
  const { scaling = {}, ropeFactors = {} } = rope ? describeRope(rope, family) : {};
  const own: Metadata = {
    block_count: layers.length,
    context_length: architecture.positions,
    embedding_length: architecture.width,
    feed_forward_length: width,
    vocab_size: architecture.vocabulary,
    'attention.head_count': architecture.heads,
    'attention.head_count_kv': architecture.keyValueHeads,
    'attention.key_length': first?.attention.headDim,
    'attention.value_length': first?.attention.headDim,
    [norm.centred ? 'attention.layer_norm_epsilon' : 'attention.layer_norm_rms_epsilon']: float(norm.epsilon),
    'rope.dimension_count': rope?.basis.width,
    'rope.freq_base': float(rope?.basis.theta),
    ...scaling,
    ...(experts && {
      expert_count: experts.experts.length,
      expert_used_count: experts.perToken,
      expert_feed_forward_length: width,
    }),
    ...(family.startsWith('gemma') && {
      'attention.sliding_window': sliding?.attention.window,
      'attention.sliding_window_pattern': full < 0 ? layers.length + 1 : full + 1,
      'rope.freq_base_swa': float(sliding?.rope?.basis.theta),
      attn_logit_softcapping: float(first?.attention.cap),
      final_logit_softcapping: float(logitCap),
    }),
  };
  const prefixed = Object.entries(own).map(([key, value]) => [`${family}.${key}`, value] as const);
  return { metadata: { 'general.architecture': family, ...Object.fromEntries(prefixed) }, ropeFactors };
}

function describeRope(
  rope: Rope,
  family: string,
): { scaling?: Metadata; ropeFactors?: GgufFacts['ropeFactors'] } {
  const { type, settings, basis } = rope;
  const original = { 'rope.scaling.original_context_length': basis.originalPositions };
  const factorsAt = (length: number): number[] =>
    rope(length).frequencies.map((frequency, pair) => (geometric(basis)[pair] ?? 0) / frequency);
  const [short, long, { amplitude }] = [factorsAt(1), factorsAt(basis.originalPositions + 1), rope(1)];
  if (type === 'linear' || type === 'yarn') {
    return {
      scaling: {
        'rope.scaling.type': type,
        'rope.scaling.factor': float(settings.number('factor', basis.positions / basis.originalPositions)),
        ...(type === 'yarn' && original),
      },
    };
  }
  if (
    family === 'llama' &&
    (type === 'llama3' || type === 'longrope') &&
    amplitude === 1 &&
    String(short) === String(long)
  )
    return { ropeFactors: { 'rope_freqs.weight': short } };
  if (type !== 'longrope' || !['llama', 'phi3'].includes(family)) return {};
  return {
    scaling: {
      ...(family === 'llama' && { 'rope.scaling.type': type }),
      'rope.scaling.attn_factor': float(amplitude),
      ...original,
    },
    ropeFactors: { 'rope_factors_short.weight': short, 'rope_factors_long.weight': long },
  };
}

const rounded = (value = 0): number => Number(value.toPrecision(4));

const TRAITS: Record<string, (architecture: Architecture, layer: Layer) => unknown> = {
  'activation function': ({ activation }) => activation,
  'attention scale': (_, { attention }) => rounded(attention.scale),
  'cap on attention scores': (_, { attention }) => rounded(attention.cap),
  'rope scaling': ({ positions }, { rope }) =>
    [1, positions].map(
      (length) => rope && [rope(length).amplitude, ...rope(length).frequencies].map(rounded),
    ),
  'mix of experts': (_, { mlp }) => 'router' in mlp && mlp.renormalize,
  'untied head': ({ head, embedding }) => head === embedding.module,
  'sliding window': ({ positions }, { attention }) => Math.min(positions, attention.window ?? positions),
};

/** The traits in which two architectures differ. */
export function differences(a: Architecture, b: Architecture): string[] {
  const describe = (architecture: Architecture, trait: (typeof TRAITS)[string]): string =>
    JSON.stringify(architecture.layers.map((layer) => trait(architecture, layer)));
  return Object.entries(TRAITS).flatMap(([name, trait]) =>
    describe(a, trait) === describe(b, trait) ? [] : name,
  );
}
