/** Linear attention with a decaying state, from "Gated Delta Networks: Improving Mamba2 with Delta Rule". */

import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { causalConv1d, gatedDeltaRule } from '../../tensor/recurrent';
import type { Tensor } from '../../tensor/tensor';
import { type Linear, outputsOf } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, type Ops, throughInner } from './mixer';

export interface GatedDeltaNetOptions {
  keyHeads: number;
  valueHeads: number;
  keyDim: number;
  valueDim: number;
  /** Of the causal convolution. */
  taps: number;
  activation: f.Activation;
}

const L2_EPSILON = 1e-6;

export function gatedDeltaNet(scope: Scope, options: GatedDeltaNetOptions): Mixer {
  const { keyHeads, valueHeads, keyDim, valueDim, taps, activation } = options;
  const keyWidth = keyHeads * keyDim;
  const valueWidth = valueHeads * valueDim;
  const qkvWidth = 2 * keyWidth + valueWidth;
  const { byHead, byValue, byQkv } = ggufOrders(options);

  const fromStream = (
    path: string,
    kind: string,
    rows: number,
    more: Parameters<Scope['linear']>[3],
  ): Linear => scope.linear(path, kind, { rows, columns: scope.hiddenSize }, more);
  const wide = { fusedSet: 'in_proj_qkvz' };
  const narrow = { fusedSet: 'in_proj_ba', role: 'gate', rowOrder: byHead } as const;
  const qkv = fromStream('in_proj_qkv', 'attn_qkv', qkvWidth, {
    ...wide,
    rowOrder: byQkv,
    makesScores: true,
  });
  const z = fromStream('in_proj_z', 'attn_gate', valueWidth, { ...wide, rowOrder: byValue });
  const b = fromStream('in_proj_b', 'ssm_beta', valueHeads, narrow);
  const a = fromStream('in_proj_a', 'ssm_alpha', valueHeads, narrow);
  const conv = scope.parameter('conv1d.weight', 'ssm_conv1d.weight', [qkvWidth, 1, taps], {
    rowOrder: byQkv,
  });
  const dtBias = scope.parameter('dt_bias', 'ssm_dt.bias', [valueHeads], { rowOrder: byHead });
  const aLog = scope.parameter('A_log', 'ssm_a', [valueHeads], {
    rowOrder: byHead,
    values: { toGguf: (x) => x.map('exp').multiply(-1), fromGguf: (x) => x.multiply(-1).map('log') },
  });
  const norm = scope.norm('norm', 'ssm_norm', valueDim, { gainOffset: 0 });
  const output = scope.linear(
    'out_proj',
    'ssm_out',
    { rows: scope.hiddenSize, columns: valueWidth },
    { columnOrder: byValue },
  );

  /** Each head to unit length, which is its RMS norm over the root of its width. */
  const l2Norm = (x: Tensor): Tensor => f.scale(f.rmsNorm(x, L2_EPSILON / keyDim, keyDim), keyDim ** -0.5);

  /** [tokens, hiddenSize] to [tokens, valueHeads × valueDim] */
  function recur(ops: Ops, x: Tensor): Tensor {
    const [projected, gate] = ops.project([outputsOf(qkv), outputsOf(z)], x);
    const [writing, forgetting] = ops.project([outputsOf(b), outputsOf(a)], x); // [tokens, valueHeads]
    const mixed = f.activate(causalConv1d(projected, ops.weight(conv)), activation);
    const timeStep = f.activate(f.add(forgetting, ops.weight(dtBias)), 'softplus');
    const inputs = {
      q: f.scale(l2Norm(f.sliceColumns(mixed, 0, keyWidth)), keyDim ** -0.5),
      k: l2Norm(f.sliceColumns(mixed, keyWidth, keyWidth)),
      v: f.sliceColumns(mixed, 2 * keyWidth, valueWidth),
      logDecay: f.multiply(timeStep, f.scale(f.exp(ops.weight(aLog)), -1)),
      beta: f.activate(writing, 'sigmoid'),
    };
    const read = ops.costly(`${output.name} input`, (known) =>
      gatedDeltaRule(inputs, { keyHeads, valueHeads }, known),
    );
    return f.gate(gate, 'silu', ops.norm(norm, read));
  }

  return {
    title: 'Gated DeltaNet',
    modules: [qkv, z, b, a, conv, dtBias, aLog, norm, output],
    ...throughInner(
      [qkv, z, b, a],
      {
        kind: 'heads',
        heads: { count: valueHeads, groups: keyHeads, headDim: valueDim },
        // The norm would undo a scale on the values, so it folds into the gain that all heads share.
        folds: { scale: outputsOf(norm) },
        activation: recur,
      },
      output,
    ),
    hyperparameters: {
      'ssm.conv_kernel': taps,
      'ssm.state_size': keyDim,
      'ssm.group_count': keyHeads,
      'ssm.time_step_rank': valueHeads,
      'ssm.inner_size': valueWidth,
    },
    traits: { 'activation function': activation, 'unequal key and value heads': valueDim / keyDim },
  };
}

/**
 * transformers keeps the value heads of each key head together, and llama.cpp deals them out in turn.
 * With two key heads and four value heads, it stores heads 0, 2, 1, 3.
 */
function ggufOrders({
  keyHeads,
  valueHeads,
  keyDim,
  valueDim,
}: GatedDeltaNetOptions): Partial<Record<'byHead' | 'byValue' | 'byQkv', Uint32Array>> {
  if (valueHeads === keyHeads || keyHeads === 1) return {};
  const headAt = (place: number): number =>
    (place % keyHeads) * (valueHeads / keyHeads) + Math.floor(place / keyHeads);
  const channelAt = (place: number): number =>
    headAt(Math.floor(place / valueDim)) * valueDim + (place % valueDim);
  const firstValue = 2 * keyHeads * keyDim;
  return {
    byHead: indices(valueHeads).map(headAt),
    byValue: indices(valueHeads * valueDim).map(channelAt),
    byQkv: indices(firstValue + valueHeads * valueDim).map((row) =>
      row < firstValue ? row : firstValue + channelAt(row - firstValue),
    ),
  };
}
