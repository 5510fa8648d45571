/** From an architecture to GGUF's metadata, and what llama.cpp would then do differently. */

import type { Metadata } from '../../checkpoint/containers/gguf/values';
import { type Architecture, attentionsOf, type Branch, branchesOf, isTied } from '../../model/architecture';
import { familyOfGguf } from '../../model/families';
import { float } from '../../model/families/family';
import type { GgufFacts } from '../../model/gguf/config';
import { geometric, type Rope } from '../../model/rope';
import { itemAt } from '../../protocol/lists';

export function describeArchitecture(
  architecture: Architecture,
  family: string,
): { metadata: Metadata; ropeFactors: GgufFacts['ropeFactors'] } {
  const { layers, draft, hiddenSize } = architecture;
  const branches = branchesOf(architecture);
  const { centred, epsilon } = itemAt(branches, 0).norm ?? {};
  const attentions = attentionsOf(architecture);
  const rope = (attentions.find(({ window, rope }) => rope && !window) ?? attentions.find((own) => own.rope))
    ?.rope;
  const { scaling = {}, ropeFactors = {} } = rope ? describeRope(rope, family) : {};
  // Of the mixers that have a key, the first gives its value. Those that disagree show in the traits.
  const ofMixers = branches.toReversed().flatMap(({ mixer }) => Object.entries(mixer.hyperparameters));
  const own: Metadata = {
    block_count: layers.length + (draft?.layers.length ?? 0),
    nextn_predict_layers: draft?.layers.length,
    context_length: architecture.maxPositions,
    embedding_length: hiddenSize,
    vocab_size: architecture.vocabSize,
    ...Object.fromEntries(ofMixers),
    [centred ? 'attention.layer_norm_epsilon' : 'attention.layer_norm_rms_epsilon']: float(epsilon),
    'rope.dimension_count': rope?.basis.width,
    'rope.freq_base': float(rope?.basis.theta),
    ...scaling,
    ...architecture.hyperparameters,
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
  const { ropesAsFactors = [], longRope } = familyOfGguf(family)?.gguf ?? {};
  // A pair that does not turn gets a huge factor.
  if (ropesAsFactors.includes(type) && amplitude === 1 && String(short) === String(long))
    return { ropeFactors: { 'rope_freqs.weight': short.map((factor) => Math.min(factor, 1e30)) } };
  if (type !== 'longrope' || !longRope) return {};
  return {
    scaling: {
      ...(longRope === 'named' && { 'rope.scaling.type': type }),
      'rope.scaling.attn_factor': float(amplitude),
      ...original,
    },
    ropeFactors: { 'rope_factors_short.weight': short, 'rope_factors_long.weight': long },
  };
}

function traitsOf(architecture: Architecture, { mixer }: Branch): Record<string, unknown> {
  const { maxPositions } = architecture;
  const { rope, window = maxPositions } = mixer.attention ?? {};
  return {
    ...mixer.traits,
    'rope scaling': rope && [rope(1), rope(maxPositions)],
    'untied head': isTied(architecture),
    'sliding window': Math.min(maxPositions, window),
  };
}

/** F32 metadata keeps only some digits. */
const spell = (value: unknown): string =>
  JSON.stringify(value, (_, own: unknown) =>
    typeof own === 'number' && !Number.isInteger(own) ? Number(own.toPrecision(4)) : own,
  );

/** The traits in which two architectures differ. */
export function differences(a: Architecture, b: Architecture): string[] {
  const kinds = (architecture: Architecture): string =>
    branchesOf(architecture)
      .map(({ mixer }) => mixer.title)
      .join();
  if (kinds(a) !== kinds(b)) return ['order of the kinds of layer'];
  const others = branchesOf(b).map((branch) => traitsOf(b, branch));
  const differing = branchesOf(a).flatMap((branch, index) =>
    Object.entries(traitsOf(a, branch)).flatMap(([name, value]) =>
      spell(value) === spell(others[index]?.[name]) ? [] : name,
    ),
  );
  return [...new Set(differing)];
}
