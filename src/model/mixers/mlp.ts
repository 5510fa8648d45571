/** A feed-forward network, gated as in Llama or plain as in GPT-2. */

import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import { type Linear, modulesOf, type Outputs, outputsOf } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, type Ops, throughInner, withoutHeads } from './mixer';

export interface MlpOptions {
  intermediateSize: number;
  activation: f.Activation;
  /** The name of one projection that holds gate and up. */
  fused?: string;
  /** The names of its two projections, if it has no gate. */
  ungated?: { up: string; down: string };
}

export interface Mlp extends Mixer {
  /** As an expert, it gets only some `tokens` of a sequence. */
  forward(ops: Ops, x: Tensor, tokens?: Uint32Array): Tensor;
}

export function mlp(scope: Scope, options: MlpOptions): Mlp {
  const { intermediateSize, activation, ungated } = options;
  const { gate, up } = declareInputs(scope, options);
  const inputs = gate ? [gate, up] : [up];
  const down = scope.linear(ungated?.down ?? 'down_proj', 'ffn_down', {
    rows: scope.hiddenSize,
    columns: intermediateSize,
  });

  /** [tokens, hiddenSize] to [tokens, intermediateSize] */
  function expand(ops: Ops, x: Tensor, tokens?: Uint32Array): Tensor {
    if (!gate) return f.activate(ops.linear(up.module, x, tokens), activation);
    const [gates, values] = ops.project([gate, up], x, tokens);
    return f.gate(gates, activation, values);
  }

  const scalePasses = gate ?? activation === 'relu';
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

function declareInputs(
  scope: Scope,
  { intermediateSize: count, fused, ungated }: MlpOptions,
): { gate?: Outputs; up: Outputs } {
  const declare = (path: string, kind: string, rows: number, fusedSet?: string): Linear =>
    scope.linear(path, kind, { rows, columns: scope.hiddenSize }, { fusedSet });

  if (ungated) return { up: outputsOf(declare(ungated.up, 'ffn_up', count)) };
  if (fused) {
    const module = declare(fused, 'ffn_up', 2 * count);
    return { gate: { module, start: 0, count }, up: { module, start: count, count } };
  }
  return {
    gate: outputsOf(declare('gate_proj', 'ffn_gate', count, 'gate_up_proj')),
    up: outputsOf(declare('up_proj', 'ffn_up', count, 'gate_up_proj')),
  };
}
