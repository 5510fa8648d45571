/** Mamba-2, from "Transformers are SSMs: Generalized Models and Efficient Algorithms Through Structured State Space Duality". */

import * as f from '../../tensor/differentiable';
import { withoutErasing } from '../../tensor/recurrent';
import type { Tensor } from '../../tensor/tensor';
import { outputsOf } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, NEGATED_EXP, type Ops, throughInner, withoutHeads } from './mixer';

export interface Mamba2Options {
  heads: number;
  headDim: number;
  /** Neighbouring heads share their B and C, and are normed together. */
  groups: number;
  stateSize: number;
  /** Of the causal convolution. */
  taps: number;
  hasConvBias: boolean;
  activation: f.Activation;
  leastTimeStep: number;
}

export function mamba2(scope: Scope, options: Mamba2Options): Mixer {
  const { heads, headDim, groups, stateSize, taps, activation, leastTimeStep } = options;
  const { hiddenSize } = scope;
  const inner = heads * headDim;
  const stateWidth = groups * stateSize;
  const convWidth = inner + 2 * stateWidth;

  const input = scope.fromStream('in_proj', 'ssm_in', inner + convWidth + heads);
  const conv = scope.parameter('conv1d.weight', 'ssm_conv1d.weight', [convWidth, 1, taps]);
  const convBias = options.hasConvBias
    ? scope.parameter('conv1d.bias', 'ssm_conv1d.bias', [convWidth])
    : undefined;
  const dtBias = scope.parameter('dt_bias', 'ssm_dt.bias', [heads]);
  const aLog = scope.parameter('A_log', 'ssm_a', [heads], { dimensions: [heads, 1], values: NEGATED_EXP });
  const skip = scope.parameter('D', 'ssm_d', [heads], { dimensions: [heads, 1] });
  const norm = scope.groupedNorm('norm', 'ssm_norm', groups, inner / groups);
  const output = scope.linear('out_proj', 'ssm_out', { rows: hiddenSize, columns: inner });

  /** `factors` is [tokens, heads]. */
  const timesEachHead = (x: Tensor, factors: Tensor): Tensor =>
    f.reshape(f.multiply(f.reshape(x, headDim), f.reshape(factors, 1)), inner);

  /** [tokens, hiddenSize] to [tokens, heads × headDim] */
  function scan(ops: Ops, x: Tensor): Tensor {
    const projected = ops.linear(input, x);
    const gate = f.sliceColumns(projected, 0, inner);
    const convolved = ops.context.convolve(
      conv,
      f.sliceColumns(projected, inner, convWidth),
      ops.weight(conv),
    );
    const mixed = f.activate(convBias ? f.add(convolved, ops.weight(convBias)) : convolved, activation);
    const rawStep = f.add(f.sliceColumns(projected, inner + convWidth, heads), ops.weight(dtBias));
    const timeStep = f.atLeast(f.activate(rawStep, 'softplus'), leastTimeStep); // [tokens, heads]
    const values = f.sliceColumns(mixed, 0, inner);
    const inputs = {
      k: f.sliceColumns(mixed, inner, stateWidth), // B
      q: f.sliceColumns(mixed, inner + stateWidth, stateWidth), // C
      v: timesEachHead(values, timeStep),
      logDecay: f.multiply(timeStep, f.scale(f.exp(ops.weight(aLog)), -1)),
    };
    const read = ops.costly(`${output.name} input`, (known) =>
      ops.context.deltaRule(output, withoutErasing(inputs), { keyHeads: groups, valueHeads: heads }, known),
    );
    const skipped = timesEachHead(values, f.gatherRows(ops.weight(skip), new Uint32Array(x.shape.rows)));
    return ops.norm(norm, f.gate(gate, 'silu', f.add(read, skipped)));
  }

  return {
    title: 'Mamba-2',
    modules: [input, conv, convBias, dtBias, aLog, skip, norm, output].filter((module) => !!module),
    ...throughInner(
      [input],
      { kind: 'hidden', heads: withoutHeads(inner), folds: { scale: outputsOf(norm) }, activation: scan },
      output,
    ),
    recurrentState: { convolution: (taps - 1) * convWidth, recurrence: stateSize * inner },
    hyperparameters: {
      'ssm.conv_kernel': taps,
      'ssm.state_size': stateSize,
      'ssm.group_count': groups,
      'ssm.time_step_rank': heads,
      'ssm.inner_size': inner,
    },
    traits: { 'activation function': activation },
  };
}
