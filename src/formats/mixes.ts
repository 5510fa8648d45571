/** What llama-quantize means by the name of a file type: a main type, and better ones where it matters most. */

import { GGML_TYPES, ggmlFormat, type GgmlName } from './ggml';

/** `head` is the embedding too, if they are tied. `value` includes a fused projection that holds the values. */
export type TensorCategory =
  'head' | 'embedding' | 'query' | 'key' | 'value' | 'attentionOutput' | 'gate' | 'up' | 'down' | 'other';

/** What the rules ask about a tensor and its model. */
export interface TensorPosition {
  category: TensorCategory;
  width: number;
  isStack: boolean;
  /** How many tensors of its category come before it. */
  ordinal: number;
  /** Its depth in the model is `index` of `count`. */
  index: number;
  count: number;
  /** Query heads per key head. */
  sharing: number;
  experts: number;
  is70B: boolean;
  hasImportance: boolean;
}

export interface Mix {
  /** `general.file_type` */
  id: number;
  type: GgmlName;
  /** Of the head, if that is not Q6_K. */
  head?: GgmlName;
  /** Another type for some tensors, nearly always a wider one. */
  raise?: Rule;
  /** For the list of formats, if its type does not say enough. */
  description?: string;
}

type Rule = (tensor: TensorPosition) => GgmlName | false;
type Rules = Partial<Record<TensorCategory, Rule>>;

const byCategory =
  (rules: Rules): Rule =>
  (tensor) =>
    rules[tensor.category]?.(tensor) ?? false;

const inFirst = ({ index, count }: TensorPosition, parts: number): boolean =>
  index < Math.floor(count / parts);
const inLastEighth = ({ index, count }: TensorPosition): boolean => index >= Math.floor((7 * count) / 8);

/** The first and last eighth, and every third layer between. */
const isFavoured = (tensor: TensorPosition): boolean =>
  inFirst(tensor, 8) || inLastEighth(tensor) || (tensor.index - Math.floor(tensor.count / 8)) % 3 === 2;

/** llama-quantize has rules of its own for Mixtral, which it knows by this alone. */
const hasEightExperts = ({ experts }: TensorPosition): boolean => experts === 8;

/** Keys and values are a small share of a 70B model or a Mixtral, so all mixes above two bits widen them. */
function wide(id: number, type: GgmlName, rules: Rules = {}): Mix {
  const own = byCategory(rules);
  const raise: Rule = (tensor) => {
    const { category, is70B } = tensor;
    if (hasEightExperts(tensor) && (category === 'key' || category === 'value')) return 'q8_0';
    const usual = own(tensor) || type;
    return is70B && category === 'value' && (usual === 'q3_k' || usual === 'q4_k') ? 'q5_k' : usual;
  };
  return { id, type, raise };
}

/** The mixes of one and two bits. `wider` is for the tensors that matter most. */
const narrow = (id: number, type: GgmlName, wider: GgmlName, output?: GgmlName): Mix => ({
  id,
  type,
  head: 'q5_k',
  raise: byCategory({
    embedding: () => wider,
    value: ({ sharing, experts }) => (sharing >= 4 || experts >= 4 ? 'q4_k' : wider),
    key: (tensor) => hasEightExperts(tensor) && 'q4_k',
    attentionOutput: outputIn(output),
    // These count tensors and not layers, so a shared expert halves the depth that they reach.
    down: (tensor) => inFirst({ ...tensor, index: tensor.ordinal }, 8) && wider,
  }),
});

const outputIn =
  (type?: GgmlName): Rule =>
  (tensor) =>
    hasEightExperts(tensor) ? 'q5_k' : (type ?? false);

const widelyShared: Rule = ({ sharing }) => sharing >= 4 && 'q4_k';
const inMiddle: Rule = (tensor) => !inFirst(tensor, 8) && !inLastEighth(tensor) && 'iq3_xxs';
const favoured: Rule = (tensor) => isFavoured(tensor) && 'q6_k';

const withMinimum = (type: GgmlName): Rules => ({
  down: (tensor) => tensor.hasImportance && inFirst(tensor, 8) && type,
});

const IQ4: Rules = {
  value: ({ sharing }) => sharing >= 4 && 'q5_k',
  attentionOutput: outputIn(),
  down: (tensor) => !tensor.hasImportance && inFirst(tensor, 8) && 'q5_k',
};

const Q3_K_M = wide(12, 'q3_k', {
  value: ({ index }) => (index < 2 ? 'q5_k' : 'q4_k'),
  attentionOutput: outputIn('q4_k'),
  down: (tensor) => (inFirst(tensor, 16) ? 'q5_k' : 'q4_k'),
});
const Q4_K_M = wide(15, 'q4_k', { value: favoured, attentionOutput: outputIn(), down: favoured });
const Q5_K_M = wide(17, 'q5_k', { value: favoured, down: favoured });

const shortFor = (mix: Mix): Mix => ({
  ...mix,
  description: `Short for ${mix.type}_m. With --pure, in an override or on a menu, the type alone`,
});

/** Of the names that share an id, the first is the one that a file is known by. */
export const MIXES: Record<string, Mix> = {
  iq1_s: narrow(24, 'iq1_s', 'q2_k', 'iq2_xxs'),
  iq1_m: narrow(31, 'iq1_m', 'q2_k', 'iq2_xxs'),
  iq2_xxs: narrow(19, 'iq2_xxs', 'q2_k'),
  iq2_xs: narrow(20, 'iq2_xs', 'q2_k'),
  // As in llama-quantize, the mix IQ2_S is of the type IQ2_XS, and the mix of the type IQ2_S is IQ2_M.
  iq2_s: narrow(28, 'iq2_xs', 'iq3_s', 'iq3_s'),
  iq2_m: narrow(29, 'iq2_s', 'iq3_s', 'iq3_s'),
  iq3_xxs: {
    ...wide(23, 'iq3_xxs', {
      embedding: () => 'iq3_s',
      query: () => 'iq2_s',
      key: () => 'iq2_s',
      value: (tensor) => widelyShared(tensor) || (!tensor.hasImportance && 'iq3_s'),
      attentionOutput: outputIn('iq3_s'),
      down: (tensor) => !tensor.hasImportance && (inFirst(tensor, 8) ? 'q4_k' : 'q3_k'),
    }),
    head: 'q5_k',
  },
  iq3_xs: wide(22, 'iq3_s', {
    query: () => 'iq3_xxs',
    key: () => 'iq3_xxs',
    value: widelyShared,
    attentionOutput: outputIn(),
    gate: inMiddle,
    up: inMiddle,
  }),
  iq3_s: wide(26, 'iq3_s', { value: widelyShared, attentionOutput: outputIn() }),
  iq3_m: wide(27, 'iq3_s', {
    value: () => 'q4_k',
    attentionOutput: outputIn('q4_k'),
    down: (tensor) => (hasEightExperts(tensor) ? isFavoured(tensor) : inFirst(tensor, 8)) && 'q4_k',
  }),
  q2_k: wide(10, 'q2_k', {
    value: (tensor) => widelyShared(tensor) || 'q3_k',
    attentionOutput: outputIn('q3_k'),
    down: () => 'q3_k',
  }),
  q2_k_s: wide(21, 'q2_k', { value: widelyShared, down: (tensor) => inFirst(tensor, 8) && 'q4_k' }),
  q3_k_s: wide(11, 'q3_k', { attentionOutput: outputIn() }),
  q3_k_m: Q3_K_M,
  q3_k: shortFor(Q3_K_M),
  q3_k_l: wide(13, 'q3_k', {
    value: () => 'q5_k',
    attentionOutput: (tensor) => !hasEightExperts(tensor) && 'q5_k',
    down: () => 'q5_k',
  }),
  iq4_xs: wide(30, 'iq4_xs', IQ4),
  iq4_nl: wide(25, 'iq4_nl', IQ4),
  mxfp4_moe: {
    id: 38,
    type: 'mxfp4',
    head: 'q8_0',
    raise: ({ isStack }) => !isStack && 'q8_0',
    description: "GGUF's MXFP4 for the experts, and Q8_0 for the rest",
  },
  // These two are ours. llama-quantize has no mix that gives FP4 to every layer.
  mxfp4: { id: 38, type: 'mxfp4', head: 'q8_0' },
  // llama.cpp applies no scale to an embedding.
  nvfp4: { id: 39, type: 'nvfp4', raise: byCategory({ embedding: () => 'iq4_nl' }) },
  q4_0: wide(2, 'q4_0', withMinimum('q4_1')),
  q4_1: wide(3, 'q4_1'),
  q4_k_s: wide(14, 'q4_k', {
    value: ({ index }) => index < 4 && 'q5_k',
    attentionOutput: outputIn(),
    down: (tensor) => inFirst(tensor, 8) && 'q5_k',
  }),
  q4_k_m: Q4_K_M,
  q4_k: shortFor(Q4_K_M),
  q5_0: wide(8, 'q5_0', withMinimum('q5_1')),
  q5_1: wide(9, 'q5_1'),
  q5_k_s: wide(16, 'q5_k'),
  q5_k_m: Q5_K_M,
  q5_k: shortFor(Q5_K_M),
  q6_k: wide(18, 'q6_k'),
  q8_0: { id: 7, type: 'q8_0', head: 'q8_0' },
};

export const mixNamed = (name: string): Mix | undefined =>
  Object.hasOwn(MIXES, name) ? MIXES[name] : undefined;

/** `mxfp4` and `nvfp4` name formats of a folder too. */
export const isGgufOnly = (name: string): boolean => name !== 'mxfp4' && name !== 'nvfp4' && !!mixNamed(name);

export function typeInMix({ type, head = 'q6_k', raise }: Mix, tensor: TensorPosition): GgmlName {
  if (tensor.category !== 'head') return raise?.(tensor) || type;
  return tensor.width % GGML_TYPES[type].weights === 0 ? head : 'q8_0';
}

const NARROWER: Partial<Record<GgmlName, GgmlName>> = {
  q2_k: 'q4_0',
  q3_k: 'q4_0',
  iq4_xs: 'iq4_nl',
  nvfp4: 'iq4_nl',
  q4_k: 'q5_0',
  q5_k: 'q5_1',
  q6_k: 'q8_0',
};

/** The type itself, or the one of short records that stands in where its own do not divide the width. */
export function typeThatFits(type: GgmlName, width: number): GgmlName | undefined {
  const narrower = ggmlFormat(type).lattice ? 'iq4_nl' : NARROWER[type];
  return [type, narrower].find((own) => own && width % GGML_TYPES[own].weights === 0);
}
