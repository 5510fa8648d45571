/** Moving range from a layer's inputs into its weights, channel by channel. */

import { type BlockRotation, blockRotation, type Rotation, toBasis } from '../../formats/basis';
import { largestHadamard } from '../../formats/hadamard';
import type { Site } from '../../model/architecture';
import { ascending, stackRows } from '../../tensor/algebra';
import { identity } from '../../tensor/decompositions';
import { scoped } from '../../tensor/scope';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { spaced } from '../scales/search';
import { declare, isSmoothed, option, type Stage, type Transform } from '../stages';
import { type BasisStep, type Formats, refuseWhole, searchScaling } from './bases';
import { scalingObstacle } from './folding';
import { sizeFor } from './rotations';

/** Keeps a dead channel from asking for an endless scale. */
const LEAST_MAGNITUDE = 1e-4;

export const power = (values: Tensor, exponent: number): Tensor =>
  values.max(LEAST_MAGNITUDE).map('log').multiply(exponent).map('exp');

/** With as much room above one as below. */
export const centred = (scales: Tensor): Tensor =>
  scales.divide(Math.sqrt(scales.reduce('max') * scales.reduce('min')));

export const columnPeaks = (weights: readonly Tensor[]): Tensor =>
  stackRows(weights.map((weight) => weight.pool(COLUMN, 'extreme')))
    .pool(COLUMN, 'extreme')
    .abs();

const declinesScaling =
  (scalesInner: boolean): Stage['declines'] =>
  (site) =>
    isSmoothed(site, scalesInner) ? scalingObstacle(site) : undefined;

/** From "SmoothQuant: Accurate and Efficient Post-Training Quantization for Large Language Models". */
export const smoothquant = declare(
  'smoothquant',
  'Evens out the peaks of activations and weights, for models whose activations are quantized.',
  {
    alpha: option.number(0.5, 0, 1, "The share of the activations' range that moves"),
    inner: option.flag(false, 'Also smooth the inputs of the output projections'),
  },
  ({ alpha, inner }): Transform => ({
    scalesInner: inner,
    declines: declinesScaling(inner),
    scale: ({ stats, weights, tie }) =>
      tie(power(stats.absMax(), alpha).divide(power(columnPeaks(weights), 1 - alpha))),
  }),
);

/** From "AWQ: Activation-aware Weight Quantization for On-Device LLM Compression and Acceleration". */
export const awq = declare(
  'awq',
  'Scales up the weights of large inputs, by the power that leaves the least error after rounding.',
  { steps: option.count(20, 1, 200, 'How many powers from 0 to 1 to try') },
  ({ steps }): Transform => ({
    scalesInner: true,
    declines: declinesScaling(true),
    cost: { passes: 0.7, tokens: 1100 * steps },
    scale({ name, stats, tie, lossUnder, journal }) {
      const scalesAt = (exponent: number): Tensor => centred(tie(power(stats.absMean(), exponent)));
      const x = Array.from({ length: steps }, (_, step) => step / steps);
      const y = x.map((exponent) => scoped(() => lossUnder(scalesAt(exponent))));
      const best = x[y.indexOf(Math.min(...y))] ?? 0;
      journal.map("AWQ's power", name, best);
      if (journal.specimen?.name === name) {
        journal.plot(
          {
            title: `Loss against AWQ's power: ${name}`,
            x: { label: 'Power' },
            y: { label: 'Squared output error', log: true },
          },
          { name: 'Loss', style: 'line', x, y },
        );
      }
      return scalesAt(best);
    },
  }),
);

/** From "SERQ: Saliency-Aware Low-Rank Error Reconstruction for LLM Quantization". */
export const flatten = declare(
  'flatten',
  'Moves the whole peak of each input into its weights, and sorts the inputs by it, largest first.',
  {},
  (): Transform => ({
    cost: { passes: 0.8 },
    basisTransform: {
      shape: () => ({ steps: [{ kind: 'scaling' }, { kind: 'permutation' }] }),
      fit({ stats }) {
        const factors = stats
          .absMax()
          .toArray()
          .map((peak) => peak || 1);
        return [
          { kind: 'scaling', factors },
          { kind: 'permutation', order: ascending(factors.map((factor) => -factor)), sortsInputs: true },
        ];
      },
    },
  }),
);

/** From "TwinQuant: Learnable Subspace Decomposition for 4-Bit LLM Quantization". */
export const smoothTurn = declare(
  'smooth-turn',
  'Smoothing by the best power for each input, then a stored rotation of the stream and of each head, for tuning to learn.',
  {
    steps: option.count(5, 2, 200, 'How many powers from 0 to 1 to try'),
    turn: option.choice(
      ['all', 'learned', 'none'],
      "Which inputs are rotated: the down projection's too, by a fixed Hadamard matrix; only those whose rotation is learned, as in the paper; or none",
    ),
  },
  ({ steps, turn }): Transform => {
    const fixedAt = ({ kind, width }: Site, { format }: Formats): Rotation[] =>
      kind === 'hidden' && turn === 'all' ? [{ kind: 'hadamard', size: sizeFor(0, width, format) }] : [];
    const sizeAt = ({ kind, heads }: Site): number[] =>
      kind === 'hidden' || turn === 'none' ? [] : [heads.headDim];
    const start = (size: number): BlockRotation =>
      blockRotation(toBasis(identity(size), [{ kind: 'hadamard', size: largestHadamard(size), seed: 0 }]));
    return {
      cost: { passes: 1.5, tokens: 1500 * steps },
      refuse: refuseWhole,
      basisTransform: {
        shape: (site, formats) => ({
          rotations: fixedAt(site, formats),
          steps: [
            { kind: 'scaling' },
            ...sizeAt(site).map((size): BasisStep => ({
              kind: 'matrix',
              size,
              count: 1,
              isLearned: true,
              isShared: site.kind === 'stream',
            })),
          ],
        }),
        fit(context) {
          const { site, stats, weights } = context;
          const turns = sizeAt(site).map(start);
          const scalesAt = (alpha: number): Tensor =>
            centred(power(stats.absMax(), alpha).divide(power(columnPeaks(weights), 1 - alpha)));
          return [
            searchScaling(context, spaced(0, 1, steps), scalesAt, [...turns, ...fixedAt(site, context)]),
            ...turns,
          ];
        },
      },
    };
  },
);
