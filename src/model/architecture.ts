/** Everything that sets one decoder apart from another. One forward pass reads it. */

import type { Activation, Attention } from '../tensor/differentiable';
import type { Rope } from './rope';

/** Modules within a layer, without their `.weight`. */
export interface LayerModules {
  attentionNorm: string;
  /** Three projections, or one that holds all three. */
  qkv: string[];
  queryNorm?: string;
  keyNorm?: string;
  output: string;
  attentionOutputNorm?: string;
  mlpNorm: string;
  mlpOutputNorm?: string;
}

export interface Mlp {
  width: number;
  /** Gate and up, one projection that holds both, or an up projection with no gate. */
  inputs: string[];
  gated: boolean;
  output: string;
}

export interface Experts {
  router: string;
  experts: Mlp[];
  perToken: number;
  /** Whether the chosen experts' shares are scaled to add up to one. */
  renormalize: boolean;
}

export interface Layer {
  /** Precedes the name of each of its modules. */
  prefix: string;
  modules: LayerModules;
  attention: Attention;
  rope?: Rope;
  mlp: Mlp | Experts;
}

export interface Architecture {
  vocabulary: number;
  width: number;
  heads: number;
  keyValueHeads: number;
  /** The longest sequence that it was made for. */
  positions: number;
  norm: {
    centred: boolean;
    epsilon: number;
    /** Gemma stores its gains less one. */
    gainOffset: number;
    /** Whether a norm follows each residual sum, rather than precedes each branch. */
    afterResidual: boolean;
  };
  activation: Activation;
  embedding: { module: string; width: number; scale: number };
  /** Positions that are learned, starting at some row of their table. */
  positionTable?: { module: string; offset: number };
  /** Between an embedding of another width and the layers. */
  projections?: { input: string; output: string };
  layers: Layer[];
  finalNorm?: string;
  /** The embedding's module, if they are tied. */
  head: string;
  logitCap?: number;
  /** For models that were trained to need one at the start of every sequence. */
  bos?: number;
}
