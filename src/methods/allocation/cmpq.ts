/** From "Channel-Wise Mixed-Precision Quantization for Large Language Models". */

import { channelFigure } from '../../analysis/activations';
import { HALF_FLOATS } from '../../formats/catalogue';
import { granule } from '../../formats/format';
import { atWidth, parseFormat } from '../../formats/names';
import { splitBy } from '../../formats/split';
import { scoped } from '../../tensor/scope';
import { declare, option } from '../stages';
import { type Allocator, ranksOf, type Scores, bisectBudget, settledByBudget } from './allocator';

/** At exactly the middle width, this share of the channels goes each way. */
const TAILS = 0.01;

/** For each channel, from its rank by norm: 0, 1 or 2 for a narrow, middling or wide format. `lean` is the mean of those, less one. */
export function channelWidths(ranks: Uint32Array, lean: number): Uint32Array {
  const count = (share: number): number =>
    Math.round(ranks.length * (lean === 0 ? TAILS : Math.max(0, share)));
  const [narrow, wide] = [count(-lean), count(lean)];
  return ranks.map((rank) => (rank < narrow ? 0 : rank >= ranks.length - wide ? 2 : 1));
}

export const cmpq = declare(
  'cmpq',
  'One of three formats for each input channel, by the norm of its activations; the largest stay in F16.',
  {
    kept: option.number(0.0045, 0, 1, 'The share of the channels that stay in F16'),
    lean: option.number(0, -1, 1, 'From all narrow to all wide, if there is no budget'),
  },
  ({ kept, lean }): Allocator => ({
    cost: { passes: 1.1 },
    ignores: settledByBudget('lean'),
    splits: 'columns',
    takes: 3,
    // Single channels cannot share a block.
    refuse: (format) =>
      granule(format) > 1
        ? 'it needs a format with no blocks along a row, such as colmeans3 or uint3:block=64x1'
        : undefined,
    menu: (format, width) => [width - 1, width, width + 1].map((own) => atWidth(format, own)),
    async score({ targets, study }) {
      const channelsOf = await study('activations');
      const scores: Scores = {};
      for (const { name } of targets) {
        using channels = await channelsOf(name);
        if (channels)
          scores[name] = {
            along: 'columns',
            saliency: scoped(() => [...channelFigure(channels, 'meanSquare').map('sqrt').toArray()]),
          };
      }
      return scores;
    },
    solve(scores, problem) {
      const whole = parseFormat(HALF_FLOATS);
      const ranked = problem.targets.map(({ name, shape, menu }) => ({
        menu,
        ranks: ranksOf(scores[name]?.saliency ?? new Float32Array(shape.columns)),
      }));
      return bisectBudget(problem, [-1, lean, 1], (setting) =>
        ranked.map(({ menu, ranks }) => {
          const firstKept = ranks.length - Math.round(kept * ranks.length);
          return splitBy(
            'columns',
            [...menu, whole],
            channelWidths(ranks, setting).map((width, channel) =>
              (ranks[channel] ?? 0) >= firstKept ? menu.length : width,
            ),
          );
        }),
      );
    },
  }),
);
