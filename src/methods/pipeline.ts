/**
 * The one pipeline. A method is a choice of stages, not a code path: transform, allocate, correct
 * the target, set outliers apart, fit a codebook and scales, round, add a residual, tune. This file takes one weight
 * through it; `calibration/sequential.ts` takes a model.
 */

import type { Rotation } from '../formats/basis';
import { type Format, hasTable } from '../formats/format';
import { type InputTransform, type Part, type PartOutline, QuantizedWeight } from '../formats/quantized';
import type { ResidualOutline } from '../formats/residual';
import { arrangementOf, type Band, outliersOf, partsOf, reorderingOf, type Split } from '../formats/split';
import { type Region, type Span, whole } from '../protocol/geometry';

import { allRows } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';

import { usualCodebook } from './codebooks';
import { largest, setApart } from './outliers';
import { inTurn } from './rounding/carry';
import { clusterColumns } from './rounding/clusters';
import { fitAndRound } from './rounding/nearest';
import { roundToRate } from './rounding/rate';
import { usual } from './scales/search';
import type { Method, Task } from './stages';
import { reordered, within } from './tasks';
import type { SiteBasis } from './transforms/bases';

/** What a weight is to become. */
export interface QuantSpec {
  format: Format;
  /** For a weight in several formats, of which `format` is the first, or one whose columns are stored in another order. */
  split?: Split;
  rotations: readonly Rotation[];
  input?: { format: Format; isStatic: boolean; bands?: Band[] };
  siteBasis?: SiteBasis;
  residual?: ResidualOutline;
}

/** For whatever calibration does not reach. */
export const PLAIN: Method = {
  transforms: [],
  outliers: largest.make({}),
  codebook: usualCodebook.make({}),
  scales: usual.make({}),
  rounding: { round: fitAndRound },
};

export const rotationsFor = ({ transforms }: Method, width: number, format: Format): Rotation[] =>
  transforms.flatMap(({ rotate }) => rotate?.(width, format) ?? []);

export function quantizeWeight(
  given: Task,
  method = PLAIN,
  inputTransform: InputTransform = {},
  { split, residual }: Pick<QuantSpec, 'split' | 'residual'> = {},
): QuantizedWeight {
  return scoped(() => {
    if (residual && method.residual) {
      const round = (weights: Tensor): QuantizedWeight =>
        quantizeWeight({ ...given, weights }, method, inputTransform, { split });
      const { main, factors } = method.residual.fit(given, residual, round);
      return new QuantizedWeight(main.shape, main.parts, main.inputTransform, {
        ...main.extras,
        residual: factors,
      });
    }
    const [task, { shape }] = [split ? reordered(given, split) : given, given.weights];
    const outlines = partsOf(shape, split ?? task.format);
    const trial = (): Tensor =>
      new QuantizedWeight(shape, roundParts(task, outlines, method)).decode(allRows(shape));
    const [rest, outliers] = setApart(task, outliersOf(shape, outlines), () =>
      method.outliers.rank(task.weights, trial),
    );
    const basis = [...(inputTransform.basis ?? []), ...reorderingOf(split)];
    return new QuantizedWeight(
      shape,
      roundParts(rest, outlines, method),
      { ...inputTransform, basis },
      { ...(split && arrangementOf(split, task.format.block)), outliers },
    );
  });
}

/** What a weight comes to with no method at all. `importance` is a row, as an imatrix has it. */
export const rtnValues = (weights: Tensor, format: Format, importance?: Tensor): Tensor =>
  scoped(() => quantizeWeight({ name: '', weights, format, importance }).decode(allRows(weights.shape)));

/** Rows are independent. Bands of columns make up for each other's errors, if the rounding does so within them. */
function roundParts(task: Task, outlines: PartOutline[], method: Method): Part[] {
  const columnsOf = ({ region: { column, columns } }: PartOutline): Span => ({
    start: column,
    end: column + columns,
  });
  const { damping } = method.rounding;
  const carried =
    damping &&
    outlines.some(({ region }) => region.column > 0) &&
    inTurn(task, damping, outlines, columnsOf, (outline, weights, root) => {
      const hessian = task.hessian?.ofRoot(root);
      const part = roundPart({ ...within(task, outline), weights, hessian }, outline.region, method);
      return [
        part,
        new QuantizedWeight(weights.shape, [{ ...part, region: whole(weights.shape) }]).decode(
          allRows(weights.shape),
        ),
      ];
    });
  return (
    carried ||
    outlines.map((outline) =>
      scoped(() => roundPart(outlines.length > 1 ? within(task, outline) : task, outline.region, method)),
    )
  );
}

/** Why `roundPart` never asks for this format's scales, if so. */
export function whyNoScalesAreFitted({ family, lattice }: Format): string | undefined {
  if (family === 'grid') return 'the step of a grid follows from its rate';
  if (family === 'colmeans') return 'its codebooks need no scales';
  return lattice && 'its scales are searched together with its points';
}

function roundPart(task: Task, region: Region, { codebook, scales, rounding }: Method): Part {
  const { family } = task.format;
  const format = hasTable(task.format)
    ? { ...task.format, element: codebook.choose(task, scales.fit) }
    : task.format;
  const numbers =
    family === 'grid'
      ? roundToRate(task, rounding)
      : family === 'colmeans'
        ? clusterColumns(task)
        : rounding.round({ ...task, format }, scales.fit);
  return { region, format, ...numbers };
}
