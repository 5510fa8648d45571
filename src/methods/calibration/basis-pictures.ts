/** Pictures of bases, bands and residuals. Call these within a scope. */

import { type Fitted, inputsToBasis, toBasis } from '../../formats/basis';
import type { QuantizedWeight } from '../../formats/quantized';
import { type Split, widthOf } from '../../formats/split';
import { area } from '../../protocol/geometry';
import type { Series } from '../../protocol/pictures';
import { matmul, OVER_COLUMNS, stackRows } from '../../tensor/algebra';
import { eigen } from '../../tensor/decompositions';
import { allRows } from '../../tensor/matrix';
import { COLUMN, Tensor } from '../../tensor/tensor';
import { roundInput } from '../activations';
import { type Frame, isSpecimen, type Journal } from '../journal';
import { rtnValues } from '../pipeline';
import type { Task } from '../stages';
import type { BasisContext } from '../transforms/bases';
import { peakCurve } from './peak-curve';

const [CHANNEL, TOKEN, ROW_AXIS] = [{ label: 'Channel' }, { label: 'Token' }, { label: 'Row' }];

const cutsOf = (bands: readonly { count: number }[]): number[] =>
  bands.slice(1).map((_, band) => widthOf(bands.slice(0, band + 1)));

/** A curve, with a line at each cut. */
function drawCut(journal: Journal, frame: Frame, curve: Series, cuts: number[]): void {
  const heights = curve.y.filter((value) => value > 0);
  journal.plot(frame, curve);
  for (const cut of cuts)
    journal.plot(frame, {
      name: `Cut at ${cut}`,
      style: 'guide',
      x: [cut, cut],
      y: [Math.min(...heights), Math.max(...heights)],
    });
}

const paintInputs = (journal: Journal, title: string, x: Tensor, cuts?: number[]): void =>
  journal.paint({ title, x: CHANNEL, y: TOKEN, unit: 'Input ÷ RMS', cuts }, inRms(x));

const paintWeights = (journal: Journal, title: string, weights: Tensor, cuts?: number[]): void =>
  journal.paint({ title, x: CHANNEL, y: ROW_AXIS, unit: 'Weight ÷ RMS', cuts }, inRms(weights));

const rmsOf = (x: Tensor): number => x.reduce('norm') / Math.sqrt(area(x.shape)) || 1;

const inRms = (x: Tensor): Tensor => x.divide(rmsOf(x));

export function drawSpectrum(
  journal: Journal,
  name: string,
  moments: Tensor,
  bands: readonly { count: number }[],
): void {
  const descending = Tensor.of(eigen(moments).values.toArray().reverse());
  const frame = {
    title: `Spectrum: ${name}`,
    x: { label: 'Component' },
    y: { label: 'Eigenvalue', log: true },
  };
  drawCut(journal, frame, peakCurve('Eigenvalues', descending), cutsOf(bands.toReversed()));
}

export function drawBasis(
  { name, journal, stats, weights }: BasisContext,
  basis: Fitted[],
  split?: Split,
): void {
  const sample = stats.sample();
  const turned = inputsToBasis(sample, basis);
  const cuts = split && !split.order ? cutsOf(split.bands) : undefined;
  paintInputs(journal, `Inputs as they come: ${name}`, sample);
  paintInputs(journal, `Inputs in their basis: ${name}`, turned, cuts);
  const frame = {
    title: `Mean magnitude of the inputs: ${name}`,
    x: CHANNEL,
    y: { label: 'Magnitude', log: true },
  };
  for (const [label, x] of [
    ['Before', sample],
    ['After', turned],
  ] as const)
    journal.plot(frame, peakCurve(label, x.abs().pool(COLUMN, 'sum').divide(x.shape.rows)));

  const stacked = stackRows(weights);
  const steps = { scaling: 'scaling', permutation: 'sorting', matrix: 'rotation' };
  paintWeights(journal, `Weights as they were: ${name}`, stacked);
  basis.forEach(({ kind }, step) =>
    paintWeights(
      journal,
      `Weights after ${steps[kind]}: ${name}`,
      toBasis(stacked, basis.slice(0, step + 1)),
      cuts,
    ),
  );
  const [first, second] = basis;
  if (first?.kind === 'scaling' && second?.kind === 'permutation') {
    const sorted = {
      title: `Sorted scales: ${name}`,
      x: CHANNEL,
      y: { label: 'Peak of the input', log: true },
    };
    journal.plot(sorted, peakCurve('Scales', toBasis(Tensor.of(first.factors), [second])));
  }
}

/** `samples` has an input for each branch of each layer. */
export function drawStream(
  journal: Journal,
  samples: Tensor[],
  moments: Tensor,
  axes: Tensor,
  counts: number[],
): void {
  const [bands, sample] = [counts.map((count) => ({ count })), samples[2 * (samples.length >> 2)]];
  drawSpectrum(journal, 'the residual stream', moments, bands);
  if (!sample) return;
  paintInputs(journal, 'The stream as it was, in the middle layer', sample);
  paintInputs(
    journal,
    'The same in its principal components',
    matmul(sample, eigen(moments).vectors),
    cutsOf(bands),
  );
  paintInputs(journal, 'The same with each band mixed', matmul(sample, axes), cutsOf(bands));
  const wide = axes.sliceColumns({ start: cutsOf(bands).at(-1) ?? 0, end: axes.shape.columns });
  journal.plot(
    { title: 'Energy in the wide band', x: { label: 'Layer' }, y: { label: 'Share of the energy' } },
    {
      name: 'Share',
      style: 'line',
      x: samples.map((_, half) => half / 2),
      y: samples.map((x) => (matmul(x, wide).reduce('norm') / x.reduce('norm')) ** 2),
    },
  );
}

/** In a basis of principal components, these add up to the error of the output. */
export function drawBands({ name, journal, weights, importance }: Task, result: QuantizedWeight): void {
  const order = result.basis.slice(-1).filter((step) => step.kind === 'permutation' && !step.sortsInputs);
  const error = result.decode(allRows(result.shape)).subtract(toBasis(weights, order));
  if (!journal || !importance) return;
  const frame = {
    title: `Output error by column: ${name}`,
    x: { label: 'Stored column' },
    y: { label: 'Energy × squared error', log: true },
  };
  const terms = error.map('square').pool(COLUMN, 'sum').multiply(toBasis(importance, order));
  drawCut(
    journal,
    frame,
    peakCurve('Error', terms),
    result.parts.slice(1).map(({ region }) => region.column),
  );
}

const ERROR_BY_BRANCH = 'Error by branch';

const tallyError = (journal: Journal | undefined, branch: string, error: Tensor): void =>
  journal?.tally(
    ERROR_BY_BRANCH,
    { label: 'Squared error of the outputs, per token', log: true },
    branch,
    error.reduce('norm') ** 2 / error.shape.rows,
  );

/** What the rounding of a weight's input does to it, and to the output. */
export function drawNoise(
  { name, journal }: Task,
  x: Tensor,
  weights: Tensor,
  { inputTransform, extras }: QuantizedWeight,
): void {
  const noise = roundInput(x, inputTransform).subtract(x);
  const decibels = 20 * Math.log10(x.reduce('norm') / noise.reduce('norm'));
  if (!journal || !Number.isFinite(decibels)) return;
  journal.map('Signal to noise of the input, in dB', name, decibels);
  const projection = name.replace(/^.*?\.\d+\.(self_attn\.|linear_attn\.|mlp\.)?|\.weight$/g, '');
  // Weights that share an input have one curve, and experts are too many for any.
  if (!/^(k_|v_|up_|in_proj_z|experts|shared_expert)/.test(projection))
    journal.tally('Signal to noise of the inputs', { label: 'dB' }, projection, decibels);
  if (extras.residual?.length === 2) tallyError(journal, 'Inputs', matmul(noise, weights, OVER_COLUMNS));
}

export function drawSlab({ name, journal, weights, format }: Task, values: Tensor, rank: number): void {
  const paint = (title: string, rounded: Tensor): void =>
    journal?.paint(
      { title: `${title}: ${name}`, x: CHANNEL, y: ROW_AXIS, unit: 'Error', cuts: [rank] },
      rounded.subtract(weights),
    );
  paint('Error of plain rounding', rtnValues(weights, format));
  paint('Error with the slab', values);
}

export function drawSingular({ name, journal }: Task, singular: number[], rank: number): void {
  const frame = {
    title: `Singular values: ${name}`,
    x: { label: 'Rank' },
    y: { label: 'Singular value', log: true },
  };
  if (journal) drawCut(journal, frame, peakCurve('Singular values', Tensor.of(singular)), [rank]);
}

/** Each list has the main matrix and the two factors. */
export function drawBranches(
  task: Pick<Task, 'name' | 'journal' | 'sample'>,
  exact: Tensor[],
  rounded: Tensor[],
  state: string,
): void {
  const { name, journal, sample } = task;
  const errors = rounded.map((values, index) => values.subtract(exact[index] ?? 0));
  const [[, up, down], [main, byUp, byDown]] = [exact, errors];
  if (!up || !down || !main || !byUp || !byDown) return;
  if (sample) {
    tallyError(journal, `Main matrix, ${state}`, matmul(sample, main, OVER_COLUMNS));
    tallyError(
      journal,
      `Pair, ${state}`,
      matmul(sample, matmul(up, byDown).add(matmul(byUp, down)), OVER_COLUMNS),
    );
  }
  if (!isSpecimen(task)) return;
  journal?.paint(
    { title: `Error of the main matrix, ${state}: ${name}`, x: CHANNEL, y: ROW_AXIS, unit: 'Error' },
    main,
  );
  journal?.paint(
    {
      title: `Error of the wide factor, ${state}: ${name}`,
      x: CHANNEL,
      y: { label: 'Rank' },
      unit: 'Error of the factor',
    },
    byDown,
  );
}
