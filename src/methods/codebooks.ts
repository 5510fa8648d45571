/** Fitting a codebook to one tensor, as in "Optimal Formats for Weight Quantisation". */

import { withCodebook } from '../formats/codebooks';
import { type Element, table } from '../formats/elements';
import { hasTable } from '../formats/format';
import { scalingOf } from '../formats/quantized';
import { ones } from '../tensor/algebra';
import { refineCentres } from '../tensor/fitting';
import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { fitByMoments } from './scales/moments';
import { type CodebookFitter, declare, option, type Task } from './stages';
import { lossOf } from './tasks';

const USUAL_STEPS = 1000;

/** Twelve, evenly spaced in their logarithm. */
const FREEDOMS = Array.from({ length: 12 }, (_, step) => 3 * (100 / 3) ** (step / 11));

export const fisherOption = (): ReturnType<typeof option.flag> =>
  option.flag(false, "Weigh each weight's error by its Fisher");

/** A scaled weight counts by the square of its scale, so that it is the error of the weights themselves that falls. */
function lloydMax({ weights, format, fisher, mask }: Task, steps: number, byFisher: boolean): Element {
  return scoped(() => {
    const scaling = scalingOf(format, fitByMoments(weights, format), allRows(weights.shape));
    const relative = (values: Tensor): Tensor => values.divide(Math.abs(values.reduce('extreme')) || 1);
    const importance = (mask ?? ones(weights.shape))
      .multiply(relative(scaling.scales).map('square'), scaling)
      .multiply(byFisher && fisher ? relative(fisher) : 1);
    return table(
      refineCentres(weights.divide(scaling.scales, scaling), importance, format.element.levels, steps),
    );
  });
}

export const usualCodebook = declare(
  'usual',
  "The format's own: Lloyd-Max for kmeans, and otherwise its formula.",
  {},
  (): CodebookFitter => ({
    choose: (task) =>
      task.format.family === 'kmeans' ? lloydMax(task, USUAL_STEPS, false) : task.format.element,
  }),
);

export const lloyd = declare(
  'lloyd',
  "Lloyd-Max, from the format's own codebook.",
  { fisher: fisherOption(), steps: option.count(USUAL_STEPS, 0, 1e6, 'The most iterations') },
  ({ fisher, steps }): CodebookFitter => ({
    needs: fisher ? 'fisher' : undefined,
    refuse: (format) =>
      hasTable(format) ? undefined : 'it needs a format that stores a codebook, such as kmeans4',
    choose: (task) => lloydMax(task, steps, fisher),
  }),
);

export const shapeSearch = declare(
  'shape',
  "The degrees of freedom of Student's t that suit each tensor best.",
  { fisher: fisherOption() },
  ({ fisher }): CodebookFitter => ({
    needs: fisher ? 'fisher' : undefined,
    refuse: ({ family }) => (family === 'student' ? undefined : 'it needs a format such as student4'),
    choose(task, fit) {
      const formats = FREEDOMS.map((nu) => withCodebook({ ...task.format, nu }));
      const losses = formats.map((format) =>
        scoped(() => lossOf({ ...task, format }, fit({ ...task, format }), fisher)),
      );
      const best = formats[losses.indexOf(Math.min(...losses))] ?? task.format;
      task.journal?.map('Degrees of freedom', task.name, best.nu ?? NaN, true);
      return best.element;
    },
  }),
);
