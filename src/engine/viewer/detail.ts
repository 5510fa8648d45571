/** A tensor's figures, and the histogram that shows a format's codepoints over its weights. */

import { histogram } from '../../analysis/statistics';
import { toBasis } from '../../formats/basis';
import { type Part, type QuantizedWeight, zeroPointsOf } from '../../formats/quantized';
import type { Histogram, TensorDetail } from '../../protocol/view';
import { wordingOf } from '../../tensor/huffman';
import { mapMatrix, type Matrix } from '../../tensor/matrix';
import { measureFigures } from '../checks/scan';
import type { Shown } from './cache';

const BINS = 161;
const MOST_CODEPOINTS = 256;

export async function detail(name: string, shown: Shown, signal: AbortSignal): Promise<TensorDetail> {
  const { values, original, quantized, format } = shown;
  const figures = await measureFigures(name, values, original?.values, signal);
  // Parts of different formats have no common number line.
  const [part, ...others] = quantized?.parts ?? [];
  const codepoints = quantized && part && others.length === 0 ? codepointsOf(part) : undefined;
  if (quantized && part && codepoints)
    return {
      ...figures,
      format,
      codepoints,
      histogram: await scaledHistogram((original ?? shown).values, quantized, codepoints, signal),
    };
  const reach = figures.peak || 1;
  return { ...figures, format, histogram: await histogram(values, -reach, reach, BINS, signal) };
}

/** Of a grid, those that are in use. */
function codepointsOf({ format: { element, rate }, codes, tables }: Part): number[] | undefined {
  const used = rate && wordingOf(codes);
  const levels = used ? element.values.subarray(used.lowest, used.highest + 1) : element.levels;
  return tables || levels.length < 2 || levels.length > MOST_CODEPOINTS ? undefined : [...levels];
}

/** The range goes past the end codepoints, to show what is clipped. */
function scaledHistogram(
  weights: Matrix,
  quantized: QuantizedWeight,
  codepoints: number[],
  signal: AbortSignal,
): Promise<Histogram> {
  const scaled = mapMatrix(weights, (band, rows) =>
    quantized.draw(rows, ({ scaling }) =>
      toBasis(band, quantized.basis)
        .subtract(quantized.decodeResidual(rows) ?? 0)
        .divide(scaling.scales, scaling)
        .add(zeroPointsOf(scaling) ?? 0, (scaling.zeros ?? scaling.offsets) && scaling),
    ),
  );
  const [low = 0, high = 0] = [codepoints[0], codepoints.at(-1)];
  return histogram(scaled, low - (high - low) / 6, high + (high - low) / 6, BINS, signal);
}
