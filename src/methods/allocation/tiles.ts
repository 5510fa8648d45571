/** A width for each square tile, from "Differentiable, Stable and Efficient Floating-Point Quantization". */

import type { Format } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { type FormatChoice, splitBy } from '../../formats/split';
import { area, commonDivisor, type Shape } from '../../protocol/geometry';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { declare, option } from '../stages';
import { type Allocator, bisectBudget, type Score, type Scores, settledByBudget, sum } from './allocator';

/** The variance of the paper's noise. */
export const NOISE_VARIANCE = 19146 / 65536;

/** Widths up to these take the first and the second format. */
export const WIDTH_LIMITS = [3, 6];

const USUAL_TILE = 32;

/** The largest up to the paper's that divides both sides. */
export const tileFor = ({ rows, columns }: Shape): number =>
  commonDivisor(USUAL_TILE, commonDivisor(rows, columns));

export const tileFormats = (tile: number): string[] =>
  ['e2m1', 'e3m4', 'e4m7'].map((element) => `${element}:block=${tile}x${tile},scale=e8m0`);

export const splitTiles = (formats: readonly Format[], widths: readonly number[]): FormatChoice =>
  splitBy(
    'tiles',
    formats,
    widths.map((width) => WIDTH_LIMITS.filter((limit) => width > limit).length),
  );

interface TileScore extends Score {
  /** The square of each tile's peak, times the sum of its Fisher. */
  demands: number[];
}

/** Where the rise in the loss that Fisher predicts balances the penalty on a layer's mean width. */
export const adaptedWidth = (demand: number, tiles: number, penalty: number, least: number): number =>
  Math.max(least, 1 + Math.log2((Math.LN2 * NOISE_VARIANCE * demand * tiles) / penalty) / 2);

export const tiles = declare(
  'tiles',
  "FP4, FP8 or FP12 for each square tile, by Fisher: an adaptation of DiffFPQ's training to a finished model.",
  {
    penalty: option.number(1e-4, 1e-30, 1e30, "On each layer's mean width, if there is no budget"),
    least: option.number(2, 0, 12, 'The least width'),
  },
  ({ penalty, least }): Allocator<TileScore> => ({
    cost: { backwardSequences: Infinity, passes: 1 },
    splits: 'tiles',
    ignores: settledByBudget('penalty'),
    takes: 3,
    refuse: ({ block }) =>
      block.rows === block.columns && block.rows < Infinity
        ? undefined
        : 'it needs square tiles, as in e3m4:block=32x32,scale=e8m0',
    lacks: ({ scales, rounding, target }) =>
      (scales.needs ?? rounding.needs ?? target) &&
      'plain scales and rounding, since its tiles are stored out of their columns',
    menu: (format) => tileFormats(Math.min(USUAL_TILE * 32, parseFormat(format).block.rows)),
    async score({ targets, study, load, signal }) {
      const fisherOf = await study('fisher');
      const scores: Scores<TileScore> = {};
      for (const { name, format } of targets) {
        await pause(signal);
        using known = owning({ weights: await load(name), fisher: await fisherOf(name) });
        const demands = scoped(() => [
          ...known.weights
            .pool(format.block, 'extreme')
            .map('square')
            .multiply(known.fisher?.pool(format.block, 'sum') ?? 0)
            .toArray(),
        ]);
        scores[name] = { along: 'rows', saliency: [sum(demands)], demands };
      }
      return scores;
    },
    solve: (scores, problem) =>
      bisectBudget(problem, [-60, -Math.log2(penalty), 100], (generosity) =>
        problem.targets.map(({ name, shape, format, menu }) => {
          const { rows, columns } = format.block;
          // With no scores, a spread of demands lets the size follow the budget.
          const demands =
            scores[name]?.demands ??
            Array.from({ length: area(shape) / (rows * columns) }, (_, tile) => 2 ** -(10 + (tile % 16)));
          if (shape.rows % rows !== 0 || shape.columns % columns !== 0) return format;
          return splitTiles(
            menu,
            demands.map((demand) => adaptedWidth(demand, demands.length, 2 ** -generosity, least)),
          );
        }),
      ),
  }),
);
