/** What llama.cpp means by the name of a file type: a main type, and better ones where it matters most. */

import { GGML_TYPES, ggmlFormat, type GgmlName } from './ggml';

/** A tensor's place in its model. */
export interface TensorPosition {
  /** As in GGUF, without layer or suffix. The head is `output`, even if it is the embedding too. */
  kind: string;
  layer: number;
  layers: number;
  /** Query heads per key head. */
  sharing: number;
  experts: number;
  hasImportance: boolean;
}

export interface Mix {
  /** `general.file_type` */
  id: number;
  type: GgmlName;
  /** Of the head, if that is not Q6_K. */
  head?: GgmlName;
  /** The type of some kinds of tensor, nearly always a wider one. */
  raises?: Record<string, (tensor: TensorPosition) => GgmlName | false>;
}

const inFirst = ({ layer, layers }: TensorPosition, parts: number): boolean =>
  layer < Math.floor(layers / parts);

/** The first and last eighth, and every third layer between. */
function isFavoured(tensor: TensorPosition): boolean {
  const { layer, layers } = tensor;
  return (
    inFirst(tensor, 8) || layer >= Math.floor((7 * layers) / 8) || (layer - Math.floor(layers / 8)) % 3 === 2
  );
}

const MEDIUM: Mix['raises'] = {
  attn_v: (tensor) => isFavoured(tensor) && 'q6_k',
  ffn_down: (tensor) => isFavoured(tensor) && 'q6_k',
};

const withMinimum = (type: GgmlName): Mix['raises'] => ({
  ffn_down: (tensor) => tensor.hasImportance && inFirst(tensor, 8) && type,
});

const IQ4: Mix['raises'] = {
  attn_v: ({ sharing }) => sharing >= 4 && 'q5_k',
  ffn_down: (tensor) => !tensor.hasImportance && inFirst(tensor, 8) && 'q5_k',
};

/** The mixes of one and two bits. `wider` is for the tensors that matter most. */
const narrow = (id: number, type: GgmlName, wider: GgmlName, output?: GgmlName): Mix => ({
  id,
  type,
  head: 'q5_k',
  raises: {
    token_embd: () => wider,
    attn_v: ({ sharing, experts }) => (sharing >= 4 || experts >= 4 ? 'q4_k' : wider),
    attn_k: ({ experts }) => experts === 8 && 'q4_k',
    attn_output: ({ experts }) => (experts === 8 ? 'q5_k' : (output ?? false)),
    ffn_down: (tensor) => inFirst(tensor, 8) && wider,
  },
});

const widelySharedValues = ({ sharing }: TensorPosition): GgmlName | false => sharing >= 4 && 'q4_k';
const inMiddle = ({ layer, layers }: TensorPosition): GgmlName | false =>
  layer >= Math.floor(layers / 8) && layer < Math.floor((7 * layers) / 8) && 'iq3_xxs';

export const MIXES: Record<string, Mix> = {
  iq1_s: narrow(24, 'iq1_s', 'q2_k', 'iq2_xxs'),
  iq1_m: narrow(31, 'iq1_m', 'q2_k', 'iq2_xxs'),
  iq2_xxs: narrow(19, 'iq2_xxs', 'q2_k'),
  iq2_xs: narrow(20, 'iq2_xs', 'q2_k'),
  // As in llama-quantize, the mix IQ2_S is of the type IQ2_XS, and the mix of the type IQ2_S is IQ2_M.
  iq2_s: narrow(28, 'iq2_xs', 'iq3_s', 'iq3_s'),
  iq2_m: narrow(29, 'iq2_s', 'iq3_s', 'iq3_s'),
  iq3_xxs: {
    id: 23,
    type: 'iq3_xxs',
    head: 'q5_k',
    raises: {
      token_embd: () => 'iq3_s',
      attn_q: () => 'iq2_s',
      attn_k: () => 'iq2_s',
      attn_v: (tensor) => widelySharedValues(tensor) || (!tensor.hasImportance && 'iq3_s'),
      attn_output: () => 'iq3_s',
      ffn_down: (tensor) => !tensor.hasImportance && (inFirst(tensor, 8) ? 'q4_k' : 'q3_k'),
    },
  },
  iq3_xs: {
    id: 22,
    type: 'iq3_s',
    raises: {
      attn_q: () => 'iq3_xxs',
      attn_k: () => 'iq3_xxs',
      attn_v: widelySharedValues,
      ffn_gate: inMiddle,
      ffn_up: inMiddle,
    },
  },
  iq3_s: { id: 26, type: 'iq3_s', raises: { attn_v: widelySharedValues } },
  iq3_m: {
    id: 27,
    type: 'iq3_s',
    raises: {
      attn_v: () => 'q4_k',
      attn_output: () => 'q4_k',
      ffn_down: (tensor) => inFirst(tensor, 8) && 'q4_k',
    },
  },
  q2_k: {
    id: 10,
    type: 'q2_k',
    raises: {
      attn_v: ({ sharing }) => (sharing >= 4 ? 'q4_k' : 'q3_k'),
      attn_output: () => 'q3_k',
      ffn_down: () => 'q3_k',
    },
  },
  q2_k_s: {
    id: 21,
    type: 'q2_k',
    raises: {
      attn_v: ({ sharing }) => sharing >= 4 && 'q4_k',
      ffn_down: (tensor) => inFirst(tensor, 8) && 'q4_k',
    },
  },
  q3_k_s: { id: 11, type: 'q3_k' },
  q3_k: { id: 11, type: 'q3_k' },
  q3_k_m: {
    id: 12,
    type: 'q3_k',
    raises: {
      attn_v: ({ layer }) => (layer < 2 ? 'q5_k' : 'q4_k'),
      attn_output: () => 'q4_k',
      ffn_down: (tensor) => (inFirst(tensor, 16) ? 'q5_k' : 'q4_k'),
    },
  },
  q3_k_l: {
    id: 13,
    type: 'q3_k',
    raises: { attn_v: () => 'q5_k', attn_output: () => 'q5_k', ffn_down: () => 'q5_k' },
  },
  iq4_xs: { id: 30, type: 'iq4_xs', raises: IQ4 },
  iq4_nl: { id: 25, type: 'iq4_nl', raises: IQ4 },
  mxfp4: { id: 38, type: 'mxfp4' },
  q4_0: { id: 2, type: 'q4_0', raises: withMinimum('q4_1') },
  q4_1: { id: 3, type: 'q4_1' },
  q4_k_s: {
    id: 14,
    type: 'q4_k',
    raises: {
      attn_v: ({ layer }) => layer < 4 && 'q5_k',
      ffn_down: (tensor) => inFirst(tensor, 8) && 'q5_k',
    },
  },
  q4_k: { id: 14, type: 'q4_k' },
  q4_k_m: { id: 15, type: 'q4_k', raises: MEDIUM },
  q5_0: { id: 8, type: 'q5_0', raises: withMinimum('q5_1') },
  q5_1: { id: 9, type: 'q5_1' },
  q5_k_s: { id: 16, type: 'q5_k' },
  q5_k: { id: 16, type: 'q5_k' },
  q5_k_m: { id: 17, type: 'q5_k', raises: MEDIUM },
  q6_k: { id: 18, type: 'q6_k' },
  q8_0: { id: 7, type: 'q8_0' },
};

export const mixNamed = (name: string): Mix | undefined =>
  Object.hasOwn(MIXES, name) ? MIXES[name] : undefined;

export function typeInMix({ type, head = 'q6_k', raises }: Mix, tensor: TensorPosition): GgmlName {
  if (tensor.kind === 'output') return type === 'q8_0' || type === 'mxfp4' ? 'q8_0' : head;
  // A fused projection holds the values too.
  return raises?.[tensor.kind.replace('attn_qkv', 'attn_v').replace(/_(exps|shexp)$/, '')]?.(tensor) || type;
}

const NARROWER: Partial<Record<GgmlName, GgmlName>> = {
  q2_k: 'q4_0',
  q3_k: 'q4_0',
  iq4_xs: 'iq4_nl',
  q4_k: 'q5_0',
  q5_k: 'q5_1',
  q6_k: 'q8_0',
};

/** The type itself, or the one of short records that stands in where its own do not divide the width. */
export function typeThatFits(type: GgmlName, width: number): GgmlName | undefined {
  const narrower = ggmlFormat(type).lattice ? 'iq4_nl' : NARROWER[type];
  return [type, narrower].find((own) => own && width % GGML_TYPES[own].weights === 0);
}
