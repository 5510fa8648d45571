/** What every calibration draws, whichever its stages. Call these within a scope. */

import { toBasis } from '../../formats/basis';
import { blockOf } from '../../formats/catalogue';
import type { QuantizedWeight } from '../../formats/quantized';
import { area } from '../../protocol/geometry';
import { ERROR_BY_DEPTH, type Series } from '../../protocol/pictures';
import type { Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import type { Journal } from '../journal';
import type { QuantSpec } from '../pipeline';
import type { SiteContext, Task } from '../stages';
import { columnPeaks } from '../transforms/scaling';
import { drawBands } from './basis-pictures';
import { peakCurve } from './peak-curve';
import { type ActivationPair, rms } from './rounding-stats';

const BINS = 81;

/** Of the first sequence. A few tokens have huge states, which only the normalized error does not let rule. */
export function drawDepth(journal: Journal, depth: number, pair?: ActivationPair): void {
  if (!pair?.original) return;
  const { quantized, original } = pair;
  const distance = (a: Tensor, b: Tensor): number => a.subtract(b).reduce('norm') / b.reduce('norm');
  const frame = {
    title: ERROR_BY_DEPTH,
    x: { label: 'Layers passed' },
    y: { label: 'Relative error of the residual stream', log: true },
  };
  journal.plot(frame, {
    name: 'Each token normalized',
    style: 'line',
    x: [depth],
    y: [distance(quantized.divide(rms(quantized, 1e-12)), original.divide(rms(original, 1e-12)))],
  });
  journal.plot(frame, { name: 'Raw', style: 'line', x: [depth], y: [distance(quantized, original)] });
}

/** In units of its RMS, with the kurtosis in its name. */
function histogramOf(name: string, values: Tensor, reach: number): Series {
  const count = area(values.shape);
  const scaled = values.divide(values.reduce('norm') / Math.sqrt(count) || 1);
  const kurtosis = scaled.map('square').reduce('norm') ** 2 / count;
  const x = Array.from({ length: BINS }, (_, bin) => reach * ((2 * bin + 1) / BINS - 1));
  return {
    name: `${name} (kurtosis ${kurtosis.toPrecision(3)})`,
    style: 'bins',
    x,
    y: scaled.histogram(-reach, reach, BINS).counts.map((own) => (own * BINS) / (2 * reach * count)),
  };
}

function drawBeforeAndAfter(journal: Journal, title: string, before: Tensor, after: Tensor): void {
  const reach =
    Math.min(
      20,
      Math.abs(before.reduce('extreme')) / (before.reduce('norm') / Math.sqrt(area(before.shape))),
    ) || 1;
  const frame = { title, x: { label: 'Value ÷ RMS' }, y: { label: 'Density', log: true } };
  const series = [histogramOf('Before', before, reach), histogramOf('After', after, reach)];
  const guide = (name: string, density: (x: number) => number): Series => {
    const x = (series[0]?.x ?? []).filter((value) => density(value) > 1e-5);
    return { name, style: 'guide', x, y: x.map(density) };
  };
  for (const own of [
    ...series,
    guide('Normal', (x) => Math.exp((-x * x) / 2) / Math.sqrt(2 * Math.PI)),
    guide('Laplace', (x) => Math.exp(-Math.SQRT2 * Math.abs(x)) / Math.SQRT2),
  ])
    journal.plot(frame, own);
}

export function drawResult(
  task: Task,
  weights: Tensor,
  input: Tensor | undefined,
  spec: QuantSpec,
  result: QuantizedWeight,
): void {
  const { name, journal } = task;
  if (!journal) return;
  drawRotation(journal, name, weights, input, spec);
  drawScales(journal, name, result);
  if (spec.siteBasis?.split) drawBands(task, result);
}

function drawRotation(
  journal: Journal,
  name: string,
  weights: Tensor,
  input: Tensor | undefined,
  { format, rotations }: QuantSpec,
): void {
  if (rotations.length === 0) return;
  drawBeforeAndAfter(journal, `Weights under rotation: ${name}`, weights, toBasis(weights, rotations));
  if (input) drawBeforeAndAfter(journal, `Inputs under rotation: ${name}`, input, toBasis(input, rotations));
  const x = [8, 16, 32, 64, 128].filter(
    (block) => !format.record && !format.family && weights.shape.columns % block === 0,
  );
  const errorOf = (values: Tensor, block: number): number =>
    (fakeQuantize(values, { format: { ...format, block: blockOf(block) } })
      .subtract(values)
      .reduce('norm') /
      values.reduce('norm')) **
    2;
  const frame = {
    title: `Error against block size: ${name}`,
    x: { label: 'Block', log: true },
    y: { label: 'Relative squared error' },
  };
  journal.plot(frame, { name: 'Plain', style: 'line', x, y: x.map((block) => errorOf(weights, block)) });
  journal.plot(frame, {
    name: 'Rotated',
    style: 'line',
    x,
    y: x.map((block) => errorOf(toBasis(weights, [{ kind: 'hadamard', size: block }]), block)),
  });
}

function drawScales(journal: Journal, name: string, { parts: [part] }: QuantizedWeight): void {
  const exponents = part?.scales
    .abs()
    .max(2 ** -40)
    .map('log')
    .divide(Math.LN2);
  if (!exponents || area(exponents.shape) < 2) return;
  const [low, high] = [
    Math.floor(exponents.reduce('min')) - 0.625,
    Math.ceil(exponents.reduce('max')) + 0.625,
  ];
  const { counts } = exponents.histogram(low, high, 4 * (high - low));
  journal.plot(
    { title: `Block scales: ${name}`, x: { label: 'log₂ of the stored scale' }, y: { label: 'Blocks' } },
    { name: 'Blocks', style: 'bins', x: counts.map((_, bin) => low + (bin + 0.5) / 4), y: counts },
  );
}

export function drawScaling({ name, weights, stats, journal }: SiteContext, scales: Tensor): void {
  const sides = [
    ['Input', stats.absMax(), stats.absMax().divide(scales)],
    ['Weight', columnPeaks(weights), columnPeaks(weights).multiply(scales)],
  ] as const;
  for (const [side, before, after] of sides) {
    const frame = {
      title: `${side} peaks under scaling: ${name}`,
      x: { label: 'Channel' },
      y: { label: 'Largest magnitude', log: true },
    };
    for (const series of [peakCurve('Before', before), peakCurve('After', after)])
      journal.plot(frame, series);
  }
  const [first] = weights;
  if (first) drawBeforeAndAfter(journal, `Weights under scaling: ${name}`, first, first.multiply(scales));
}
