/** Linear attention with a decaying state, from "Gated Delta Networks: Improving Mamba2 with Delta Rule". */

import { indices } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import { type Linear, outputsOf } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, NEGATED_EXP, ofEachHead, type Ops, throughInner } from './mixer';

export interface GatedDeltaNetOptions {
  keyHeads: number;
  valueHeads: number;
  keyDim: number;
  valueDim: number;
  /** Of the causal convolution. */
  taps: number;
  activation: f.Activation;
  /** Qwen3-Next has one projection for q, k, v and z, and one for b and a. Each goes key head by key head. */
  isFused?: boolean;
}

const L2_EPSILON = 1e-6;

export function gatedDeltaNet(scope: Scope, options: GatedDeltaNetOptions): Mixer {
  const { keyHeads, valueHeads, keyDim, valueDim, taps, activation } = options;
  const keyWidth = keyHeads * keyDim;
  const valueWidth = valueHeads * valueDim;
  const qkvWidth = 2 * keyWidth + valueWidth;
  const { byHead, byValue, byQkv } = ggufOrders(options);
  const { readers, project } = (options.isFused ? fusedProjections : separateProjections)(scope, options);
  const conv = scope.parameter('conv1d.weight', 'ssm_conv1d.weight', [qkvWidth, 1, taps], {
    rowOrder: byQkv,
  });
  const dtBias = scope.parameter('dt_bias', 'ssm_dt.bias', [valueHeads], { rowOrder: byHead });
  const aLog = scope.parameter('A_log', 'ssm_a', [valueHeads], {
    rowOrder: byHead,
    values: NEGATED_EXP,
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
    const { qkv, z, b, a } = project(ops, x);
    const mixed = f.activate(ops.context.convolve(conv, qkv, ops.weight(conv)), activation);
    const timeStep = f.activate(f.add(a, ops.weight(dtBias)), 'softplus');
    const inputs = {
      q: f.scale(l2Norm(f.sliceColumns(mixed, 0, keyWidth)), keyDim ** -0.5),
      k: l2Norm(f.sliceColumns(mixed, keyWidth, keyWidth)),
      v: f.sliceColumns(mixed, 2 * keyWidth, valueWidth),
      logDecay: f.multiply(timeStep, f.scale(f.exp(ops.weight(aLog)), -1)),
      beta: f.activate(b, 'sigmoid'),
    };
    const read = ops.costly(`${output.name} input`, (known) =>
      ops.context.deltaRule(output, inputs, { keyHeads, valueHeads }, known),
    );
    return f.gate(z, 'silu', ops.norm(norm, read));
  }

  return {
    title: 'Gated DeltaNet',
    modules: [...readers, conv, dtBias, aLog, norm, output],
    ...throughInner(
      readers,
      {
        kind: 'heads',
        heads: { count: valueHeads, groups: keyHeads, headDim: valueDim },
        // The norm would undo a scale on the values, so it folds into the gain that all heads share.
        folds: { scale: outputsOf(norm) },
        activation: recur,
      },
      output,
    ),
    recurrentState: { convolution: (taps - 1) * qkvWidth, recurrence: keyDim * valueWidth },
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

interface Projections {
  readers: Linear[];
  /** `z` gates the output. `b` and `a` are [tokens, valueHeads], and say how much is written and forgotten. */
  project: (ops: Ops, x: Tensor) => Record<'qkv' | 'z' | 'b' | 'a', Tensor>;
}

function separateProjections(scope: Scope, options: GatedDeltaNetOptions): Projections {
  const { keyHeads, valueHeads, keyDim, valueDim } = options;
  const { byHead, byValue, byQkv } = ggufOrders(options);
  const valueWidth = valueHeads * valueDim;
  const wide = { fusedSet: 'in_proj_qkvz' };
  const narrow = { fusedSet: 'in_proj_ba', role: 'gate', rowOrder: byHead } as const;
  const toQkv = scope.fromStream('in_proj_qkv', 'attn_qkv', 2 * keyHeads * keyDim + valueWidth, {
    ...wide,
    rowOrder: byQkv,
    makesScores: true,
  });
  const toZ = scope.fromStream('in_proj_z', 'attn_gate', valueWidth, { ...wide, rowOrder: byValue });
  const toB = scope.fromStream('in_proj_b', 'ssm_beta', valueHeads, narrow);
  const toA = scope.fromStream('in_proj_a', 'ssm_alpha', valueHeads, narrow);
  return {
    readers: [toQkv, toZ, toB, toA],
    project(ops, x) {
      const [qkv, z] = ops.project([outputsOf(toQkv), outputsOf(toZ)], x);
      const [b, a] = ops.project([outputsOf(toB), outputsOf(toA)], x);
      return { qkv, z, b, a };
    },
  };
}

function fusedProjections(
  scope: Scope,
  { keyHeads, valueHeads, keyDim, valueDim }: GatedDeltaNetOptions,
): Projections {
  const sharing = valueHeads / keyHeads;
  const values = sharing * valueDim;
  const stride = 2 * (keyDim + values);
  const rowsOf = (first: number, count: number): Uint32Array => ofEachHead(keyHeads, stride, first, count);
  const qkvRows = Uint32Array.from([
    ...rowsOf(0, keyDim),
    ...rowsOf(keyDim, keyDim),
    ...rowsOf(2 * keyDim, values),
  ]);
  const zRows = rowsOf(2 * keyDim + values, values);
  const bRows = ofEachHead(keyHeads, 2 * sharing, 0, sharing);
  const aRows = ofEachHead(keyHeads, 2 * sharing, sharing, sharing);
  const pieces = [
    { name: scope.ggufName('attn_qkv'), rows: qkvRows },
    { name: scope.ggufName('attn_gate'), rows: zRows },
  ];
  const toQkvz = scope.fromStream('in_proj_qkvz', 'ssm_in', keyHeads * stride, {
    pieces,
    makesScores: true,
  });
  const toBa = scope.fromStream('in_proj_ba', 'ssm_ba', 2 * valueHeads, { role: 'gate' });
  return {
    readers: [toQkvz, toBa],
    project(ops, x) {
      const qkvz = ops.linear(toQkvz, x);
      const ba = ops.linear(toBa, x);
      return {
        qkv: f.gatherColumns(qkvz, qkvRows),
        z: f.gatherColumns(qkvz, zRows),
        b: f.gatherColumns(ba, bRows),
        a: f.gatherColumns(ba, aRows),
      };
    },
  };
}

/**
 * transformers keeps the value heads of each key head together, and llama.cpp deals them out in turn.
 * With two key heads and four value heads, it stores heads 0, 2, 1, 3. For Qwen3-Next it keeps transformers' order.
 */
function ggufOrders({
  keyHeads,
  valueHeads,
  keyDim,
  valueDim,
  isFused,
}: GatedDeltaNetOptions): Partial<Record<'byHead' | 'byValue' | 'byQkv', Uint32Array>> {
  if (isFused || valueHeads === keyHeads || keyHeads === 1) return {};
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
