/** Rounding what flows through a model, as a runtime would. Gradients pass straight through. */

import { type Basis, fromBasis, toBasis } from '../formats/basis';
import { blockOf } from '../formats/catalogue';
import { type Format, hasGlobalScale } from '../formats/format';
import type { InputRounding, Intake } from '../formats/quantized';
import type { Hooks } from '../model/forward';
import { stackRows } from '../tensor/algebra';
import { straightThrough } from '../tensor/differentiable';
import { scoped } from '../tensor/scope';
import { ALL, COLUMN, Tensor } from '../tensor/tensor';
import { roundedValues } from './rounding/nearest';
import { fitByMoments, fitGlobalScale } from './scales/moments';

export function simulateRounding(
  x: Tensor,
  { format, scale, scales, zero, globalScale }: InputRounding,
): Tensor {
  return scoped(() => {
    if (scales)
      return roundedValues(
        x,
        { ...format, block: { ...format.block, rows: Infinity } },
        { scales: Tensor.of(scales) },
      );
    const fixed =
      scale === undefined
        ? undefined
        : {
            scales: Tensor.of([scale]),
            zeros: zero === undefined ? undefined : Tensor.of([zero]),
            globalScale,
          };
    return roundedValues(x, format, fixed ?? fitByMoments(x, format, globalScale));
  });
}

/** What calibration fixes, from the least and the greatest input that it saw. */
export function fixInput(format: Format, isStatic: boolean, range: number[]): InputRounding {
  return scoped(() => {
    const [ends, whole] = [Tensor.of(range), { ...format, block: ALL }];
    const globalScale = hasGlobalScale(format) ? fitGlobalScale(ends, whole) : undefined;
    const fixed = isStatic ? fitByMoments(ends, whole, globalScale) : undefined;
    return { format, scale: fixed?.scales.reduce('first'), zero: fixed?.zeros?.reduce('first'), globalScale };
  });
}

/** The same for a scale per block, from the peak of each channel in the order that the weight is stored in. */
export function fixBlockScales(format: Format, inputs: readonly Tensor[], basis: Basis): InputRounding {
  const peaksOf = (x: Tensor): Tensor => scoped(() => toBasis(x, basis).pool(COLUMN, 'extreme'));
  return {
    format,
    scales: scoped(() =>
      fitByMoments(stackRows(inputs.map(peaksOf)).pool(COLUMN, 'extreme'), format).scales.toArray(),
    ),
  };
}

/** Weights are run as what they amount to, so an input that is rounded in a basis is turned back from it. */
export function runningHooks(intakeOf: (weight: string) => Intake | undefined, kv?: Format): Hooks {
  return {
    input(weights, x) {
      const { basis = [], input } = weights.map(intakeOf).find((intake) => intake?.input) ?? {};
      // A runtime reorders its inputs only if their scales were fixed in that order.
      const steps = basis.filter(({ kind }) => input?.scales ?? kind !== 'permutation');
      return input
        ? straightThrough(
            x,
            scoped(() => fromBasis(simulateRounding(toBasis(x, steps), input), steps)),
          )
        : x;
    },
    // Runtimes cache each head apart, so here a row is one head of one token.
    cached:
      kv &&
      ((x, headWidth) =>
        straightThrough(
          x,
          simulateRounding(x, {
            format:
              kv.block.rows === 1 && kv.block.columns === Infinity
                ? { ...kv, block: blockOf(headWidth) }
                : kv,
          }),
        )),
  };
}
