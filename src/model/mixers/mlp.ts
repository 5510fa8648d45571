/** A feed-forward network, gated as in Llama or plain as in GPT-2. */

import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import { modulesOf, type Outputs, outputsOf } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, type Ops, throughInner, withoutHeads } from './mixer';

/** Nemotron-H squares its ReLU, and gpt-oss clamps both factors of its SwiGLU. */
export type MlpActivation = f.Activation | 'relu2' | 'clamped SwiGLU';

export interface MlpOptions {
  intermediateSize: number;
  activation: MlpActivation;
  /** Of its projections. Without a gate's, it has none. */
  names?: { gate?: string; up: string; down: string };
  /** The name of one projection that holds gate and up. */
  fused?: string;
}

export interface Mlp extends Mixer {
  /** As an expert, it gets only some `tokens` of a sequence. */
  forward(ops: Ops, x: Tensor, tokens?: Uint32Array): Tensor;
}

export const USUAL_NAMES = { gate: 'gate_proj', up: 'up_proj', down: 'down_proj' };
/** As in Meta's and Mistral's own code. */
export const NUMBERED_NAMES = { gate: 'w1', up: 'w3', down: 'w2' };

const SWIGLU_LIMIT = 7;
/** x sigmoid(1.702 x) is close to GELU. */
const SWIGLU_SLOPE = 1.702;

export function mlp(scope: Scope, options: MlpOptions): Mlp {
  const { intermediateSize, activation, names = USUAL_NAMES } = options;
  const { gate, up } = declareInputs(scope, { ...options, names });
  const inputs = gate ? [gate, up] : [up];
  const down = scope.linear(names.down, 'ffn_down', { rows: scope.hiddenSize, columns: intermediateSize });

  /** [tokens, hiddenSize] to [tokens, intermediateSize] */
  function expand(ops: Ops, x: Tensor, tokens?: Uint32Array): Tensor {
    if (!gate) return activate(ops.linear(up.module, x, tokens), activation);
    const [gates, values] = ops.project([gate, up], x, tokens);
    if (activation === 'relu2') return f.multiply(activate(gates, activation), values);
    if (activation !== 'clamped SwiGLU') return f.gate(gates, activation, values);
    const clamped = f.atLeast(f.atMost(values, SWIGLU_LIMIT), -SWIGLU_LIMIT);
    return f.multiply(activate(gates, activation), f.shift(clamped, 1));
  }

  const scalePasses = gate ? activation !== 'clamped SwiGLU' : activation === 'relu';
  const obstacle = `its input comes straight from ${activation}, which no factor passes through`;
  const { sites } = throughInner(
    modulesOf(inputs),
    {
      kind: 'hidden',
      heads: withoutHeads(intermediateSize),
      folds: { scale: scalePasses ? up : obstacle, permutation: inputs },
      activation: expand,
    },
    down,
  );
  return {
    title: 'MLP',
    modules: [...modulesOf(inputs), down],
    sites,
    forward: (ops, x, tokens) => ops.linear(down, expand(ops, x, tokens), tokens),
    hyperparameters: { feed_forward_length: intermediateSize },
    traits: { 'activation function': activation },
  };
}

function activate(x: Tensor, activation: MlpActivation): Tensor {
  if (activation === 'relu2') return f.gate(x, 'relu', x);
  if (activation !== 'clamped SwiGLU') return f.activate(x, activation);
  const clamped = f.atMost(x, SWIGLU_LIMIT);
  return f.gate(f.scale(clamped, SWIGLU_SLOPE), 'sigmoid', clamped);
}

function declareInputs(
  scope: Scope,
  { intermediateSize: count, fused, names }: MlpOptions & Required<Pick<MlpOptions, 'names'>>,
): { gate?: Outputs; up: Outputs } {
  if (!names.gate) return { up: outputsOf(scope.fromStream(names.up, 'ffn_up', count)) };
  if (fused) {
    const module = scope.fromStream(fused, 'ffn_up', 2 * count);
    return { gate: { module, start: 0, count }, up: { module, start: count, count } };
  }
  return {
    gate: outputsOf(scope.fromStream(names.gate, 'ffn_gate', count, { fusedSet: 'gate_up_proj' })),
    up: outputsOf(scope.fromStream(names.up, 'ffn_up', count, { fusedSet: 'gate_up_proj' })),
  };
}
