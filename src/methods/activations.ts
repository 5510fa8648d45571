/** Rounding what flows through a model, as a runtime would. Gradients pass straight through. */

import { type Basis, fromBasis, inputsFromBasis, inputsToBasis } from '../formats/basis';
import { blockOf } from '../formats/catalogue';
import { type Format, hasGlobalScale, narrowedTo } from '../formats/format';
import type { InputRounding, InputTransform, QuantizedWeight } from '../formats/quantized';
import { type Band, widthOf } from '../formats/split';
import type { Hooks } from '../model/forward';
import { sameShape } from '../protocol/geometry';
import { matmul, OVER_COLUMNS, stackRows } from '../tensor/algebra';
import { straightThrough } from '../tensor/differentiable';
import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { ALL, COLUMN, ROW, Tensor } from '../tensor/tensor';
import { roundedValues } from './rounding/nearest';
import { fitByMoments, fitGlobalScale } from './scales/moments';

export function fakeQuantize(
  x: Tensor,
  { format, scale, scales, zero, globalScale, bands }: InputRounding,
): Tensor {
  return scoped(() => {
    if (bands) return roundBands(x, bands);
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

function roundBands(x: Tensor, bands: readonly Band[]): Tensor {
  const runs = x.reshape(widthOf(bands));
  const rounded = Tensor.zeros(runs.shape);
  let end = 0;
  for (const { format, count } of bands) {
    const start = (end += count) - count;
    rounded.paste(fakeQuantize(runs.sliceColumns({ start, end }), { format }), { row: 0, column: start });
  }
  return rounded.reshape(x.shape.columns);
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
  const peaksOf = (x: Tensor): Tensor => scoped(() => inputsToBasis(x, basis).pool(COLUMN, 'extreme'));
  return {
    format,
    scales: scoped(() =>
      fitByMoments(stackRows(inputs.map(peaksOf)).pool(COLUMN, 'extreme'), format).scales.toArray(),
    ),
  };
}

/** What a runtime does around a weight's product. Unlike the weight, it needs no freeing. */
export interface OnlineOps extends InputTransform {
  /** The factors of a low-rank pair, for inputs as they come. What passes between them is rounded too. */
  pair?: { rank: number; up: Float32Array; down: Float32Array };
}

export function onlineOpsOf({
  inputTransform,
  basis,
  extras: { residual: [up, down] = [] },
}: QuantizedWeight): OnlineOps {
  if (!up || !down) return inputTransform;
  const pair = scoped(() => ({
    rank: up.shape.columns,
    up: up.decode(allRows(up.shape)).toArray(),
    down: fromBasis(down.decode(allRows(down.shape)), basis).toArray(),
  }));
  return { ...inputTransform, pair };
}

/** A rotated weight is run with its rotation folded in. So its input is rotated, quantized, and rotated back. */
export function roundInput(x: Tensor, { basis = [], input }: InputTransform): Tensor {
  if (!input) return x.share();
  // An order that only says how a weight is stored leaves the inputs alone, unless their scales were fixed in it.
  const steps = basis.filter((step) => input.scales ?? (step.kind !== 'permutation' || step.sortsInputs));
  return scoped(() => inputsFromBasis(fakeQuantize(inputsToBasis(x, steps), input), steps));
}

/** Each scale serves an equal share of the channels. */
const fixedCache = (format: Format, scales: Float32Array, width: number): InputRounding => ({
  format: { ...format, block: blockOf(width / scales.length) },
  scales,
});

export function activationHooks(onlineOpsFor: (weight: string) => OnlineOps | undefined, kv?: Format): Hooks {
  return {
    input(weights, x) {
      const running = weights.map(onlineOpsFor).find((own) => own?.input);
      return running ? straightThrough(x, roundInput(x, running)) : x;
    },
    output(weight, x, y) {
      const { pair, input } = onlineOpsFor(weight) ?? {};
      if (!pair || !input) return y;
      const rounded = scoped(() => {
        const between = matmul(
          x,
          Tensor.of(pair.down, { rows: pair.rank, columns: x.shape.columns }),
          OVER_COLUMNS,
        );
        const error = fakeQuantize(between, { format: narrowedTo(input.format, pair.rank) }).subtract(
          between,
        );
        return y.add(
          matmul(error, Tensor.of(pair.up, { rows: y.shape.columns, columns: pair.rank }), OVER_COLUMNS),
        );
      });
      return straightThrough(y, rounded);
    },
    // Runtimes cache each head apart, so no block spans two.
    cached:
      kv &&
      ((x, { kind, headDim, weights }) => {
        const { bands, keys, scales } =
          weights.map((weight) => onlineOpsFor(weight)?.cache).find(Boolean) ?? {};
        if (scales) return straightThrough(x, fakeQuantize(x, fixedCache(kv, scales[kind], x.shape.columns)));
        const format = sameShape(kv.block, ROW) ? { ...kv, block: blockOf(headDim) } : kv;
        return straightThrough(
          x,
          roundInput(x, { basis: keys && kind === 'keys' ? [keys] : [], input: { format, bands } }),
        );
      }),
  };
}
