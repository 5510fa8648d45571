/** From "MixLLM: Mixed-Precision LLM Quantization with Algorithm-System Co-Design". */

import { signedInteger } from '../../formats/elements';
import { nameFormat, parseFormat } from '../../formats/names';
import { splitBy } from '../../formats/split';
import type { Tensor } from '../../tensor/tensor';
import { declare, option } from '../stages';
import { type Allocator, bisectBudget, ranksOf, sequencesOption, settledByBudget } from './allocator';
import { meanOverSequences, onFirst, rowEffects } from './effects';

/** The change in the loss to second order, under a row's own Fisher matrix. */
export const rowSalience = (effects: Tensor): Tensor => effects.map('square').divide(2).add(effects).abs();

export const mixllm = declare(
  'mixllm',
  'The wider format for the output rows whose rounding moves the loss most, in one ranking for the model.',
  {
    share: option.number(0.2, 0, 1, 'The share of the rows that are wide, if there is no budget'),
    sequences: sequencesOption(16),
  },
  ({ share, sequences }): Allocator => ({
    cost: { sequences: 3.8 * sequences },
    basis: sequences,
    ignores: settledByBudget('share'),
    splits: 'rows',
    takes: 2,
    menu: (format) => [
      format,
      nameFormat({
        ...parseFormat(format),
        element: signedInteger(8),
        scaling: 'absmax',
        offset: undefined,
        family: undefined,
        record: undefined,
      }),
    ],
    async score(context) {
      const means = await meanOverSequences(
        onFirst(context, sequences),
        ({ menu }) => menu[0],
        (...parts) => rowSalience(rowEffects(...parts)),
      );
      return Object.fromEntries(
        [...means].map(([name, values]) => [name, { along: 'rows', saliency: [...values] }]),
      );
    },
    solve(scores, problem) {
      const ranks = ranksOf(
        problem.targets.flatMap(
          ({ name, shape }) => scores[name]?.saliency ?? new Array<number>(shape.rows).fill(0),
        ),
      );
      return bisectBudget(problem, [0, share, 1], (wide) => {
        const firstWide = ranks.length - Math.floor(ranks.length * wide);
        let end = 0;
        return problem.targets.map(({ menu, shape }) =>
          splitBy(
            'rows',
            menu,
            ranks.slice(end, (end += shape.rows)).map((rank) => Number(rank >= firstWide)),
          ),
        );
      });
    },
  }),
);
