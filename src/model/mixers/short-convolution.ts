/** LFM2's mixer: a causal convolution of a few taps, with a gate on each side. */

import * as f from '../../tensor/differentiable';
import type { Tensor } from '../../tensor/tensor';
import type { Outputs } from '../modules';
import type { Scope } from '../scope';
import { type Mixer, type Ops, throughInner, withoutHeads } from './mixer';

export function shortConvolution(scope: Scope, taps: number): Mixer {
  const { hiddenSize: width } = scope;
  const input = scope.fromStream('in_proj', 'shortconv.in_proj', 3 * width);
  const conv = scope.parameter('conv.weight', 'shortconv.conv.weight', [width, 1, taps]);
  const output = scope.linear('out_proj', 'shortconv.out_proj', { rows: width, columns: width });
  const third = (index: number): Outputs => ({ module: input, start: index * width, count: width });

  function convolve(ops: Ops, x: Tensor): Tensor {
    const [inputGate, outputGate, values] = ops.project([third(0), third(1), third(2)], x);
    return f.multiply(
      outputGate,
      ops.context.convolve(conv, f.multiply(inputGate, values), ops.weight(conv)),
    );
  }

  return {
    title: 'Short convolution',
    modules: [input, conv, output],
    ...throughInner(
      [input],
      { kind: 'hidden', heads: withoutHeads(width), folds: { scale: third(1) }, activation: convolve },
      output,
    ),
    recurrentState: { convolution: (taps - 1) * width, recurrence: 0 },
    hyperparameters: { 'shortconv.l_cache': taps },
    traits: {},
  };
}
