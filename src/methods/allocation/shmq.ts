/** From "Beyond Dynamic Quantization: An Efficient Static Hierarchical Mix-precision Framework for Near-Lossless LLM Compression". */

import { channelFigure } from '../../analysis/activations';
import { type Format, granule } from '../../formats/format';
import { atWidth, nameFormat, parseFormat } from '../../formats/names';
import { splitBy } from '../../formats/split';
import { area } from '../../protocol/geometry';
import { inverseCholesky } from '../../tensor/cholesky';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { ALL, COLUMN, type Tensor } from '../../tensor/tensor';
import { meanDiagonal } from '../calibration/hessian';
import { rtnValues } from '../pipeline';
import { declare, option } from '../stages';
import { columnPeaks } from '../transforms/scaling';
import {
  type AllocationTarget,
  type Allocator,
  bisectBudget,
  ranksOf,
  type Score,
  type Scores,
  sequencesOption,
  settledByBudget,
  sum,
} from './allocator';
import { meanOverSequences, onFirst, rowEffects } from './effects';

interface ChannelScore extends Score {
  /** Of the whole tensor, under each row's Fisher matrix. */
  sensitivity: number;
  /** Each channel's largest input times its largest weight. */
  magnitudes: number[];
}

/** What each weight's error costs at least, however the others of its row make up for it. */
export function elementScores(error: Tensor, hessian: Tensor, damping: number): Tensor {
  const upper = inverseCholesky(hessian, damping * meanDiagonal(hessian) || 1);
  return error.map('square').divide(upper?.map('square').pool(COLUMN, 'sum').multiply(2) ?? 1);
}

/** Each tensor's share of wide channels: the base, and the rest by its score. What would pass one goes to the others. */
export function wideShares(
  sizes: readonly number[],
  scores: readonly number[],
  target: number,
  base: number,
): number[] {
  const isFull = scores.map(() => false);
  for (;;) {
    const among = (full: boolean, values: readonly number[]): number =>
      sum(values.filter((_, index) => isFull[index] === full));
    const spare = (target - base) * sum(sizes) - (1 - base) * among(true, sizes);
    const demand = among(
      false,
      sizes.map((size, index) => size * (scores[index] ?? 0)),
    );
    const shares = scores.map((score, index) =>
      isFull[index] ? 1 : base + (demand > 0 ? (spare * score) / demand : spare / among(false, sizes)),
    );
    if (shares.every((own) => own <= 1)) return shares;
    shares.forEach((own, index) => (isFull[index] ||= own > 1));
  }
}

export const shmq = declare(
  'shmq',
  'The wider format for some input channels: how many by Fisher, which by the Hessian, and all sorted by magnitude.',
  {
    share: option.number(0.2, 0, 1, 'The share of the weights that are wide, if there is no budget'),
    base: option.number(0.125, 0, 1, 'The share that every tensor gets'),
    damping: option.number(0.1, 0, 100, "What is added to the Hessian's diagonal, as a share of its mean"),
    sequences: sequencesOption(16),
  },
  ({ share, base, damping, sequences }): Allocator<ChannelScore> => ({
    invertsHessians: true,
    cost: { passes: 2.5, sequences: 3.8 * sequences },
    basis: [damping, sequences],
    ignores: settledByBudget('share'),
    splits: 'columns',
    takes: 2,
    menu: (format) => [format, atWidth(nameFormat(parseFormat(format)), 8)],
    async score(context) {
      const means = await meanOverSequences(
        onFirst(context, sequences),
        ({ menu }) => menu[0],
        (...parts) =>
          rowEffects(...parts)
            .map('square')
            .pool(ALL, 'sum')
            .divide(2),
      );
      const [hessianOf, channelsOf] = [await context.study('hessian'), await context.study('activations')];
      const scores: Scores<ChannelScore> = {};
      for (const { name, menu, format } of context.targets) {
        await pause(context.signal);
        using known = owning({
          weights: await context.network.load(name),
          hessian: await hessianOf(name),
          channels: await channelsOf(name),
        });
        const { weights, hessian, channels } = known;
        if (!hessian || !channels) continue;
        scores[name] = scoped(() => ({
          along: 'columns',
          saliency: [
            ...elementScores(rtnValues(weights, menu[0] ?? format).subtract(weights), hessian, damping)
              .pool(COLUMN, 'sum')
              .toArray(),
          ],
          sensitivity: means.get(name)?.[0] ?? 0,
          magnitudes: [
            ...channelFigure(channels, 'max')
              .multiply(columnPeaks([weights]))
              .toArray(),
          ],
        }));
      }
      return scores;
    },
    solve(scores, problem) {
      // Weights that share an input share its order, and so their widths.
      const inputs = [...new Set(problem.targets.map(({ input }) => input))];
      const sets = inputs.map((input) =>
        merge(
          scores,
          problem.targets.filter((target) => target.input === input),
        ),
      );
      return bisectBudget(problem, [0, share, 1], (target) => {
        const shares = wideShares(
          sets.map(({ size }) => size),
          sets.map(({ sensitivity }) => sensitivity),
          target,
          Math.min(base, target),
        );
        let owed = 0;
        const splits = sets.map(({ ranks, magnitudes, menu, size }, index) => {
          // Channels come in whole groups, and what that rounds away is carried to the next input.
          const [group, wanted] = [Math.max(...menu.map(granule)), shares[index] ?? 0];
          const near = (wanted * ranks.length) / group;
          const wide =
            group *
            (owed > (Math.floor(near) + 0.5 - near) * ((size * group) / ranks.length)
              ? Math.ceil(near)
              : Math.floor(near));
          owed += size * (wanted - wide / ranks.length);
          return splitBy(
            'columns',
            menu,
            ranks.map((rank) => Number(rank >= ranks.length - wide)),
            magnitudes,
          );
        });
        return problem.targets.map(({ input, format }) => splits[inputs.indexOf(input)] ?? format);
      });
    },
  }),
);

function merge(
  scores: Scores<ChannelScore>,
  targets: AllocationTarget[],
): { size: number; sensitivity: number; ranks: Uint32Array; magnitudes: number[]; menu: Format[] } {
  const own = targets.flatMap(({ name }) => scores[name] ?? []);
  const byChannel = (join: (channel: number) => number): number[] =>
    Array.from({ length: targets[0]?.shape.columns ?? 0 }, (_, channel) => join(channel));
  return {
    size: sum(targets.map(({ shape }) => area(shape))),
    sensitivity: sum(own.map(({ sensitivity }) => sensitivity)) / targets.length,
    ranks: ranksOf(byChannel((channel) => sum(own.map(({ saliency }) => saliency[channel] ?? 0)))),
    magnitudes: byChannel((channel) => Math.max(0, ...own.map(({ magnitudes }) => magnitudes[channel] ?? 0))),
    menu: targets[0]?.menu ?? [],
  };
}
