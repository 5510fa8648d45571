/** A mixer is what a branch computes: attention, an MLP, a recurrence. It declares its modules and its input sites. */

import type { Span } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { indices } from '../../tensor/algebra';
import { type Attention, sliceColumns } from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import type { Context } from '../context';
import type { GgufMapping, Linear, Module, Norm, Outputs } from '../modules';
import type { Rope } from '../rope';
import type { Slot } from '../state';

/** What a mixer computes with. Everything that watches or alters a run sits behind these. */
export interface Ops {
  /** Whatever looks at a token's position or at other tokens goes through this. */
  readonly context: Context;
  /** Several projections of one input. An expert's input holds only some `tokens` of the sequence. */
  project<const Parts extends readonly Outputs[]>(
    parts: Parts,
    x: Tensor,
    tokens?: Uint32Array,
  ): { [Index in keyof Parts]: Tensor };
  linear(module: Linear, x: Tensor, tokens?: Uint32Array): Tensor;
  norm(module: Norm, x: Tensor): Tensor;
  weight(module: Module): Tensor;
  /** Keys or values, as a runtime's KV cache gives them back. */
  cached(x: Tensor, entry: CacheEntry): Tensor;
  /** A step that is worth keeping from the way forward. `compute` is given that result, if it was kept. */
  costly(step: string, compute: (known?: Tensor) => Tensor): Tensor;
}

export interface CacheEntry {
  kind: 'keys' | 'values';
  headDim: number;
  /** Those of the attention's input site. */
  weights: string[];
}

/** Where a change of an input's channels can be undone, leaving the model's function as it is. */
export interface Folds {
  /** What a per-channel scale folds into, or why none folds. Fewer channels than the site has are shared by its heads. */
  scale: Outputs<Linear | Norm> | string;
  /** What must be put in the same order as the channels. */
  permutation?: Outputs[];
  /** What a matrix on each head folds into. */
  rotation?: Outputs;
}

/** One activation that some linear weights read. */
export interface InputSite {
  /** The normed residual stream, the outputs of all heads side by side, or any other, such as the hidden layer of an MLP. */
  kind: 'stream' | 'heads' | 'hidden';
  width: number;
  /** An activation that has no heads counts as one. Neighbouring heads share their keys, in `groups`. */
  heads: { count: number; groups: number; headDim: number };
  readers: Linear[];
  /** Whether its readers' outputs are added to the residual stream. */
  writesStream?: boolean;
  /** Set if only the tokens that are routed to this expert reach it. */
  expert?: number;
  /** A stream site that leaves them open folds into the norm of its branch. */
  folds?: Folds;
  /** From the mixer's input to this activation, [tokens, width]. */
  activation(ops: Ops, x: Tensor): Tensor;
  /** From this activation on to the output of the mixer or of its expert, or as far as it goes with no other input. */
  output(ops: Ops, activation: Tensor): Tensor;
}

/** GGUF metadata, without the architecture's name before each key. A plain number is a whole one. */
export type Hyperparameters = Record<
  string,
  string | number | boolean | { float: number } | { flags: boolean[] } | Int32Array | undefined
>;

/** A mixture's routed experts. */
export interface Experts {
  count: number;
  perToken: number;
  /** The tokens that each gets. One with fewer than `least` also gets those that came nearest to choosing it. */
  tokensFor: (ops: Ops, x: Tensor, least: number) => Uint32Array[];
  /** What some of them add to the mixer's output. A shared expert goes with the first. Call it within a scope. */
  forward: (ops: Ops, x: Tensor, experts: Span) => Tensor;
}

/** What a mixer keeps of each token for the later ones. */
export interface KvCache {
  heads: number;
  keyDim: number;
  /** 0 if the values are a part of the keys, as a latent's are. */
  valueDim: number;
  /** It needs only the last so many tokens. */
  window?: number;
  /** Where runtimes keep a latent: the numbers of all heads' keys and values, which Quantlens keeps in its place. */
  expanded?: number;
}

/** The numbers that a mixer keeps of a sequence, however long that is. */
export interface RecurrentState {
  /** The last inputs of its convolution. */
  convolution: number;
  recurrence: number;
}

export interface Mixer {
  /** What the model map calls it. */
  title: string;
  modules: Module[];
  /** In the order that they become available. */
  sites: InputSite[];
  /** From [tokens, hiddenSize], followed by the slot that it reads, to [tokens, hiddenSize]. Call it within a scope. */
  forward(ops: Ops, x: Tensor): Tensor;
  reads?: Slot;
  /** For a mixer that leaves something in a slot: `forward` in two steps, of which the first gives that. */
  lending?: { slot: Slot; begin: (ops: Ops, x: Tensor) => { lent: Tensor; finish: () => Tensor } };
  /** Modules that a checkpoint may store, and that nothing reads. */
  unused?: Module[];
  experts?: Experts;
  /** For a mixer with a KV cache. */
  attention?: Attention & { heads: number; kvHeads: number; rope?: Rope };
  /** A mixer that borrows its keys and values has none. */
  kvCache?: KvCache;
  recurrentState?: RecurrentState;
  /** The numbers that a runtime holds for each token at once, if they are not what its projections give. */
  activationWidth?: number;
  hyperparameters: Hyperparameters;
  /** By name, whatever else decides what it computes. A GGUF must bring these back unchanged. */
  traits: Record<string, unknown>;
}

export const withoutHeads = (width: number): InputSite['heads'] => ({ count: 1, groups: 1, headDim: width });

/** `count` channels of each head, from its channel `first` on. A head has `stride` in all. */
export const ofEachHead = (heads: number, stride: number, first: number, count: number): Uint32Array =>
  indices(heads * count).map((index) => Math.floor(index / count) * stride + first + (index % count));

/** How a GGUF stores the logarithm of a rate of decay. */
export const NEGATED_EXP: GgufMapping['values'] = {
  toGguf: (x) => x.map('exp').multiply(-1),
  fromGguf: (x) => x.multiply(-1).map('log'),
};

/** A mixer's input, as the normed stream and the slot that follows it. */
export function splitInput(input: Tensor, hiddenSize: number): { x: Tensor; beside?: Tensor } {
  const rest = input.shape.columns - hiddenSize;
  if (rest === 0) return { x: input };
  return { x: sliceColumns(input, 0, hiddenSize), beside: sliceColumns(input, hiddenSize, rest) };
}

/** The normed stream, as the mixer gets it. */
export function streamSite(readers: Linear[], width: number, output: InputSite['output']): InputSite {
  return {
    kind: 'stream',
    width,
    heads: withoutHeads(width),
    readers,
    activation: (_, input) => splitInput(input, width).x,
    output,
  };
}

/** The sites and the forward pass of a mixer that widens the stream to one inner activation, and projects that back. */
export function throughInner(
  readers: Linear[],
  inner: Pick<InputSite, 'kind' | 'heads' | 'folds' | 'activation'>,
  projection: Linear,
  reads?: Slot,
): Pick<Mixer, 'sites' | 'forward' | 'reads'> {
  const output: InputSite['output'] = (ops, activation) => ops.linear(projection, activation);
  const forward: Mixer['forward'] = (ops, x) => output(ops, inner.activation(ops, x));
  const firstReader: InputSite['output'] = (ops, x) => ops.linear(itemAt(readers, 0), x);
  return {
    forward,
    reads,
    sites: [
      streamSite(readers, projection.shape.rows, reads ? firstReader : forward),
      { ...inner, width: projection.shape.columns, readers: [projection], writesStream: true, output },
    ],
  };
}
