/** Each layer of the tensor view is a matrix of the tensor's shape, so one pooling draws them all. */

import { summarize } from '../../analysis/statistics';
import { DTYPES, isDtype } from '../../checkpoint/containers/dtypes';
import { countBits, OUTLIER_BITS } from '../../formats/format';
import { type Part, type PartBand, type QuantizedWeight, zeroPointsOf } from '../../formats/quantized';
import { area } from '../../protocol/geometry';
import type { Absence, LayerName } from '../../protocol/view';
import type { Reducer } from '../../tensor/addon';
import { wordingOf } from '../../tensor/huffman';
import { computed, difference, mapMatrix, type Matrix } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import type { Shown } from './cache';

interface Layer {
  /** The extreme keeps outliers in sight. Where it would always be the top code, a sample says more. */
  reducer: Reducer;
  matrix: (shown: Shown, signal: AbortSignal) => Matrix | Absence | Promise<Matrix>;
}

const notQuantized = ({ format }: Shown, what: string): Absence => ({
  reason: `This tensor is plain ${format}, so it has no ${what}. Compare Formats shows those that a format would give it.`,
});

const perBlock = ({ region, scaling }: PartBand, values: Tensor | number): Tensor =>
  Tensor.zeros(region).add(values, typeof values === 'number' ? undefined : scaling);

export const LAYERS: Record<LayerName, Layer> = {
  weights: { reducer: 'extreme', matrix: ({ values }) => values },
  scales: {
    reducer: 'extreme',
    matrix: (shown) =>
      shown.quantized?.map((band) => perBlock(band, band.scaling.scales)) ??
      notQuantized(shown, 'block scales'),
  },
  zeros: {
    reducer: 'first',
    matrix(shown) {
      if (!shown.quantized) return notQuantized(shown, 'zero points');
      if (!shown.quantized.parts.some(({ zeros, offsets }) => zeros ?? offsets))
        return { reason: `${shown.format} is symmetric, so it has no zero points.` };
      return shown.quantized.map((band) => perBlock(band, zeroPointsOf(band.scaling) ?? 0));
    },
  },
  codes: {
    reducer: 'first',
    matrix: (shown) =>
      shown.quantized?.map(({ part, codes }) => codes.decode(part.format.element.values)) ??
      notQuantized(shown, 'codes'),
  },
  bits: {
    reducer: 'extreme',
    matrix({ quantized, values: { shape }, format }) {
      if (quantized) return bitsOf(quantized);
      const dtype = format.toUpperCase();
      const bits = isDtype(dtype) ? DTYPES[dtype].bits : NaN;
      return computed(shape, ({ start, end }) => Tensor.zeros({ ...shape, rows: end - start }).add(bits));
    },
  },
  outliers: {
    reducer: 'extreme',
    async matrix(shown, signal) {
      const rms = (shown.rms ??= (await summarize(shown.values, signal)).rms);
      return mapMatrix(shown.values, (band) => band.divide(rms || 1));
    },
  },
  activations: { reducer: 'extreme', matrix: ({ values }) => values },
  saliency: {
    reducer: 'extreme',
    matrix: ({ saliency }) =>
      saliency ?? {
        reason:
          'This metric has no data for this tensor: no token reached it as the input of a linear layer.',
      },
  },
  error: {
    reducer: 'extreme',
    matrix: ({ values, original, isTurned, isKept }) =>
      original
        ? difference(values, original.values)
        : {
            reason: isTurned
              ? "A rotation or an order was folded into this tensor, so no weight answers to one of the original's. The model map has its error as a whole."
              : isKept
                ? 'This format leaves the tensor unquantized, so it has no error.'
                : 'Error is measured against an original, and this has none. Compare Formats shows the error of a format or of another checkpoint.',
          },
  },
};

/** On an entropy-coded grid each weight has a word of its own length. An outlier has its value and its place on top. */
function bitsOf(quantized: QuantizedWeight): Matrix {
  const lengths = new Map(quantized.parts.map((part) => [part, part.format.rate && wordBits(part)]));
  const draw = (band: PartBand): Tensor => {
    const [{ format, region }, own] = [band.part, lengths.get(band.part)];
    return own ? band.codes.decode(own) : perBlock(band, countBits(format, region) / area(region));
  };
  return quantized.map(
    draw,
    quantized.extras.outliers?.values.map(() => OUTLIER_BITS),
  );
}

/** By code, with an even share of the scales and the table. */
function wordBits({ format, region, codes }: Part): Float32Array {
  const lengths = Float32Array.from(wordingOf(codes).lengths);
  const overhead =
    (countBits(format, region) - scoped(() => codes.decode(lengths).reduce('sum'))) / area(region);
  return lengths.map((length) => length + overhead);
}
