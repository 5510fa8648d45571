/** A tensor's figures, and the histogram that shows a format's codepoints over its weights. */

import { histogram } from '../../analysis/statistics';
import { toBasis } from '../../formats/basis';
import { highest, lowest } from '../../formats/elements';
import { type Part, type QuantizedWeight, zeroPointsOf } from '../../formats/quantized';
import type { Histogram, TensorDetail } from '../../protocol/view';
import { mapMatrix, type Matrix } from '../../tensor/matrix';
import { measureFigures } from '../survey';
import type { Shown } from './cache';

const BINS = 161;
const MOST_CODEPOINTS = 256;

export async function detail(name: string, shown: Shown, signal: AbortSignal): Promise<TensorDetail> {
  const { values, original, quantized, format } = shown;
  const figures = await measureFigures(name, values, original?.values, signal);
  // Parts of different formats have no common number line.
  const [part, ...others] = quantized?.parts ?? [];
  if (quantized && part && others.length === 0 && part.format.element.levels.length <= MOST_CODEPOINTS) {
    const scaled = await scaledHistogram((original ?? shown).values, quantized, part, signal);
    return { ...figures, format, histogram: scaled, codepoints: [...part.format.element.levels] };
  }
  const reach = figures.peak || 1;
  return { ...figures, format, histogram: await histogram(values, -reach, reach, BINS, signal) };
}

/** The range goes past the end codepoints, to show what is clipped. */
function scaledHistogram(
  weights: Matrix,
  quantized: QuantizedWeight,
  { format: { element } }: Part,
  signal: AbortSignal,
): Promise<Histogram> {
  const scaled = mapMatrix(weights, (band, rows) =>
    quantized.draw(rows, ({ scaling }) =>
      toBasis(band, quantized.basis)
        .divide(scaling.scales, scaling)
        .add(zeroPointsOf(scaling) ?? 0, (scaling.zeros ?? scaling.offsets) && scaling),
    ),
  );
  const margin = (highest(element) - lowest(element)) / 6;
  return histogram(scaled, lowest(element) - margin, highest(element) + margin, BINS, signal);
}
