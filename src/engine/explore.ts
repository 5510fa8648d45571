/** Tries formats on a distribution, or on a sample of one tensor, with no model run. */

import { randomGamma, randomLcg, randomNormal } from 'd3-random';

import { measureDifference, relativeError } from '../analysis/error';
import { openQuantized, openValues } from '../checkpoint/checkpoint';
import { WIDTHS } from '../formats/catalogue';
import { countBits, fits, granule, OUTLIER_BITS } from '../formats/format';
import { atWidth, nameFormat, parseFormat } from '../formats/names';
import type { QuantizedWeight } from '../formats/quantized';
import { outliersOf } from '../formats/split';
import { weightNamed } from '../loading/model';
import { openModel } from '../loading/open';
import { quantizeWeight } from '../methods/pipeline';
import type { EngineSettings } from '../protocol/engine';
import { badInput, badUsage } from '../protocol/errors';
import type { DISTRIBUTIONS, ExplorationRequest, Explored } from '../protocol/exploration';
import { area, type Shape } from '../protocol/geometry';
import { allRows, held, someRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { Tensor } from '../tensor/tensor';
import { loadFinite } from './quantize/rounding';
import { detail } from './viewer/detail';

const SAMPLE: Shape = { rows: 256, columns: 1024 };
const USUAL_NU = 5;

function draw(distribution: (typeof DISTRIBUTIONS)[number], nu: number, seed: number): Tensor {
  if (!(nu > 2)) throw badUsage("Student's t needs more than 2 degrees of freedom to have a variance.");
  const source = randomLcg(seed);
  const [normal, exponential, gamma] = [
    randomNormal.source(source)(),
    randomGamma.source(source)(1),
    randomGamma.source(source)(nu / 2, 2),
  ];
  // Each is a normal variable of a random variance, whose mean is one.
  const variance = { normal: () => 1, laplace: exponential, student: () => (nu - 2) / gamma() }[distribution];
  return Tensor.of(
    Float32Array.from({ length: area(SAMPLE) }, () => normal() * Math.sqrt(variance())),
    SAMPLE,
  );
}

/** Of a large tensor, the first rows. */
async function load(source: ExplorationRequest['source'], seed: number): Promise<Tensor> {
  if ('distribution' in source) return draw(source.distribution, source.nu ?? USUAL_NU, seed);
  const weight = weightNamed(await openModel(source.path), source.tensor);
  using opened = await openValues(weight);
  const { rows, columns } = weight.shape;
  return await loadFinite({
    ...weight,
    values: someRows(opened.values, {
      start: 0,
      end: Math.min(rows, Math.ceil((4 * area(SAMPLE)) / columns)),
    }),
  });
}

function attempt(weights: Tensor, name: string): { quantized: QuantizedWeight } & Explored['widths'][number] {
  const [format, { shape }] = [parseFormat(name), weights];
  if (!fits(format, shape))
    throw badInput(
      `A block of ${granule(format)} in ${name} does not divide rows of ${shape.columns}. Choose another block.`,
    );
  const quantized = quantizeWeight({ name, weights, format });
  const bits = countBits(format, shape) + OUTLIER_BITS * outliersOf(shape, quantized.parts).count;
  return {
    quantized,
    format: name,
    bitsPerWeight: bits / area(shape),
    relativeError: scoped(() => relativeError(measureDifference(quantized.decode(allRows(shape)), weights))),
  };
}

export async function explore(
  { source, formats }: ExplorationRequest,
  { seed = 0 }: EngineSettings,
  signal: AbortSignal,
): Promise<Explored[]> {
  using weights = await load(source, seed);
  const explored: Explored[] = [];
  for (const name of formats) {
    const { quantized, ...figures } = scoped(() => attempt(weights, name));
    using opened = openQuantized(quantized);
    const { histogram, codepoints = [] } = await detail(
      name,
      { ...opened, format: name, original: { values: held(weights), [Symbol.dispose]: () => undefined } },
      signal,
    );
    // Spelled out, it keeps its block at every width.
    const widths = WIDTHS.flatMap((width) => atWidth(nameFormat(parseFormat(name)), width) ?? []).map((own) =>
      scoped(() => {
        const { format, bitsPerWeight, relativeError } = attempt(weights, own);
        return { format, bitsPerWeight, relativeError };
      }),
    );
    explored.push({ ...figures, histogram, codepoints, widths: widths.length > 0 ? widths : [figures] });
  }
  return explored;
}
