/** A module holds one weight of a model, and says everything that the rest of Quantlens knows of that weight. */

import type { Shape } from '../protocol/geometry';
import type { Tensor } from '../tensor/tensor';

/** How llama.cpp stores a weight, which its converter renames and sometimes rearranges. */
export interface GgufMapping {
  /** Such as `blk.3.attn_q.weight`. The experts of a layer share one, as a stack. */
  name: string;
  /** The same without layer and suffix, such as `attn_q`. */
  kind: string;
  /** Stored row i is row `rowOrder[i]`, in each run of that many rows. In a vector, each number counts as a row. */
  rowOrder?: Uint32Array;
  /** Stored column i is column `columnOrder[i]`. Blocks lie along a row, so this comes before rounding. */
  columnOrder?: Uint32Array;
  /** If they are not the module's. */
  dimensions?: number[];
  /** For a weight that is stored as several tensors. Older files have it whole, under `name`. */
  pieces?: GgufPiece[];
  /** For a weight that is stored as a function of its values. Call these within a scope. */
  values?: { toGguf: (x: Tensor) => Tensor; fromGguf: (x: Tensor) => Tensor };
}

export interface GgufPiece {
  name: string;
  /** Those of the weight that it holds. */
  rows: Uint32Array;
  /** Makes it a stack with a matrix for each head, which may be transposed. */
  heads?: number;
  isTransposed?: boolean;
}

interface Declaration {
  /** Its path in transformers, without a wrapper's prefix. */
  name: string;
  /** The names of its parameters. Whether the bias exists is the checkpoint's to say. */
  weight: string;
  bias?: string;
  shape: Shape;
  /** Of the weight, as transformers has it. */
  dimensions: number[];
  /** Draft layers count on from the decoder's. The embedding and the head have none. */
  layer?: number;
  /** Its place in a stack of experts. */
  expert?: number;
  gguf: GgufMapping;
}

/** y = x Wᵀ + b */
export interface Linear extends Declaration {
  kind: 'linear';
  bias: string;
  /**
   * Projections hold nearly all the weights. A gate gives one number for each head, and a router one
   * for each expert, so they are small and their errors count for much.
   */
  role: 'projection' | 'gate' | 'router';
  /** What the model map calls it. */
  label: string;
  /** Equal for the weights that vLLM fuses into one matrix. */
  fusedSet?: string;
  /** Whether some of its outputs are queries or keys. */
  makesScores?: boolean;
  /** For an expert: the share of the tokens that it gets, on average. */
  tokenShare?: number;
  /** Whether transformers stores it as [in, out], as GPT-2's Conv1D does. */
  isTransposed?: boolean;
}

export interface NormStyle {
  epsilon: number;
  /** LayerNorm, rather than RMSNorm. */
  centred?: boolean;
  /** Gemma and Qwen3.5 store their gains less one. */
  gainOffset: number;
}

export interface Norm extends Declaration, NormStyle {
  kind: 'norm';
  bias: string;
  /** Each run of this many channels is normed apart. */
  groupWidth: number;
}

export interface Embedding extends Declaration {
  kind: 'embedding';
}

/** Whatever else a mixer learns, such as a convolution's taps. It is never quantized. */
export interface Parameter extends Declaration {
  kind: 'parameter';
}

export type Module = Linear | Norm | Embedding | Parameter;

/** A run of a module's output channels. A fused projection has several. */
export interface Outputs<Of extends Module = Linear> {
  module: Of;
  start: number;
  count: number;
}

/** Those in a decoder's layers are what a format is for, unless the user says otherwise. */
export const isProjection = (module: Module): boolean =>
  module.kind === 'linear' && module.role === 'projection';

export const outputsOf = <Of extends Linear | Norm>(module: Of): Outputs<Of> => ({
  module,
  start: 0,
  count: module.kind === 'norm' ? module.shape.columns : module.shape.rows,
});

/** Each once, in order. */
export const modulesOf = (outputs: readonly Outputs[]): Linear[] => [
  ...new Set(outputs.map(({ module }) => module)),
];

export const parameterNames = ({ weight, bias }: Module): string[] => (bias ? [weight, bias] : [weight]);

export const biasShapeOf = ({ kind, shape }: Module): Shape => ({
  rows: 1,
  columns: kind === 'norm' ? shape.columns : shape.rows,
});

/** A bias follows the rows of its weight. */
export function ggufMappingOf({ weight, gguf }: Module, parameter: string): GgufMapping {
  const { name, kind, rowOrder } = gguf;
  return parameter === weight ? gguf : { name: name.replace(/weight$/, 'bias'), kind, rowOrder };
}
