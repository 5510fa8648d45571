/** Searches that try a fixed list of ratios to the plain scales. */

import { lowest } from '../../formats/elements';
import type { Format } from '../../formats/format';
import type { Scales } from '../../formats/quantized';
import { ones } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fisherOption } from '../codebooks';
import { declare, option, type ScaleFitter } from '../stages';
import { lossOf } from '../tasks';
import { fitByMoments, idealScales } from './moments';
import { SEARCH_TOKENS, searchScales, spaced, times } from './search';
import { effective, sharedScalesFor, storable } from './storable';
import { hasFreeGlobalScale } from './global';
import { importanceOf } from './importance';
import { leastError } from './trials';

export const shrink = declare(
  'shrink',
  "MR-GPTQ's grid: each block's scale shrunk in even steps, judged unweighted and as stored.",
  {
    steps: option.count(100, 1, 1000, 'How many scales to try'),
    stride: option.number(0.008, 0, 0.5, 'How far apart they are, as a share of the first'),
    alternations: option.count(
      0,
      0,
      100,
      "How often NVFP4's tensor scale is fitted again, in turn with its blocks' scales",
    ),
  },
  ({ steps, stride, alternations }): ScaleFitter => ({
    cost: { tokens: SEARCH_TOKENS * (alternations > 0 ? 2 + alternations : 1) },
    alternations,
    ignores: ({ format }) => [
      format.scale === 'e8m0' && {
        options: ['steps', 'stride'],
        reason: 'a power of two is only tried halved and doubled',
      },
      !hasFreeGlobalScale(format) && { options: ['alternations'], reason: 'it has no tensor scale to fit' },
    ],
    refuse: ({ nested }) => nested && 'it cannot choose nested scales; use scales=search',
    fit: (task) =>
      scoped(() => {
        const { weights, format } = task;
        const plain = fitByMoments(weights, format, task.globalScale);
        // Only a few of the steps are distinct in a coarse scale type.
        const fine = spaced(1, 1 - stride * (steps - 1), steps).filter(
          (ratio, index) => ratio > 0 && (format.scale !== 'e4m3' || index % 4 === 0),
        );
        const [first, ratios] =
          format.scale === 'e8m0'
            ? [effective(plain, format), [1, 2, 0.5]]
            : [idealScales(weights, format), steps > 1 ? fine : [1]];
        return leastError(
          task,
          { importance: importanceOf({ ...task, importance: undefined }) },
          ratios.map((ratio) => times(first, ratio)),
          plain,
        );
      }),
  }),
);

/** From "Optimal Formats for Weight Quantisation". */
export const factor = declare(
  'factor',
  "One factor on all of a tensor's scales, from a quarter to four.",
  { fisher: fisherOption() },
  ({ fisher }): ScaleFitter => ({
    needs: fisher ? 'fisher' : undefined,
    cost: { tokens: 17 * 200 },
    fit: (task) =>
      scoped(() => {
        const { weights, format } = task;
        const { globalScale } = fitByMoments(weights, format, task.globalScale);
        const ideal = idealScales(weights, format);
        const scalesAt = (ratio: number): Scales =>
          storable(times(ideal, ratio), format, sharedScalesFor(times(ideal, ratio), format, globalScale));
        const ratios = spaced(-2, 2, 17).map((exponent) => 2 ** exponent);
        const losses = ratios.map((ratio) => scoped(() => lossOf(task, scalesAt(ratio), fisher)));
        const best = ratios[losses.indexOf(Math.min(...losses))] ?? 1;
        task.journal?.map('Scale factor', task.name, best);
        return scalesAt(best);
      }),
  }),
);

/** The range search of "SliM-LLM: Salience-Driven Mixed-Precision Quantization for Large Language Models". */
export const range = declare(
  'range',
  "Each block's range stretched by up to a tenth either way, with its zero point kept.",
  { salient: option.number(1, 0, 1e6, 'How much more the weights beyond three deviations count') },
  ({ salient }): ScaleFitter => ({
    cost: { tokens: 4 * SEARCH_TOKENS },
    refuse: ({ nested }) => nested && 'it cannot choose nested scales; use scales=search',
    fit: (task) =>
      scoped(() => {
        const { weights, format } = task;
        const plain = fitByMoments(weights, format, task.globalScale);
        if (format.element.bits === 1) return plain;
        const meanOf = (x: Tensor): Tensor =>
          x.pool(format.block, 'sum').divide(ones(x.shape).pool(format.block, 'sum'));
        const squares = weights.subtract(meanOf(weights), format).map('square');
        const isSalient = squares.min(meanOf(squares).multiply(9), format).equals(squares).equals(0);
        const first = effective(plain, format);
        return leastError(
          task,
          { importance: isSalient.multiply(salient - 1).add(1) },
          [1, ...spaced(0.9, 1.1, 101)].map((ratio) => times(first, ratio)),
          plain,
        );
      }),
  }),
);

const hasSignedScales = ({ scaling, element, nested }: Format): boolean =>
  scaling === 'signmax' && element.family === 'signed' && !nested;

/** From "SignRoundV2: Closing the Performance Gap in Extremely Low-Bit Post-Training Quantization for LLMs". */
export const signed = declare(
  'signed',
  "The scale that takes each block's extreme to about the lowest code, with the least weighted error. Other formats get search.",
  {
    steps: option.count(181, 1, 10000, 'How many scales to try, up to 0.9 of a code either way'),
    weigh: option.choice(['energy', 'peak'], "By each input's mean square, or the square of its peak"),
  },
  ({ steps, weigh }): ScaleFitter => ({
    needs: 'importance',
    weighsPeaks: weigh === 'peak',
    cost: { tokens: 8 * SEARCH_TOKENS },
    ignores: ({ format }) => [
      !hasSignedScales(format) && {
        options: ['steps'],
        reason: 'only signed integers take this search, and others get scales=search',
      },
    ],
    fit: (given) =>
      scoped(() => {
        const task = weigh === 'peak' ? { ...given, importance: given.peaks?.map('square') } : given;
        const { weights, format } = task;
        if (!hasSignedScales(format)) return searchScales(task);
        const [extremes, end] = [weights.pool(format.block, 'extreme'), lowest(format.element)];
        const candidates = [0, ...(steps > 1 ? spaced(-0.9, 0.9, steps) : [])].map((shift) => ({
          scales: extremes.divide(end - shift),
        }));
        return leastError(
          task,
          { importance: importanceOf(task) },
          candidates,
          fitByMoments(weights, format, task.globalScale),
        );
      }),
  }),
);
