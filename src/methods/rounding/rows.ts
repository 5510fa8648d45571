/**
 * Passing errors from row to row, as in "Model-Preserving Adaptive Rounding".
 *
 * With H the Hessian of a weight's inputs and G the Fisher information of its outputs, the KL of an error E is about
 * tr(Eᵀ G E H). GPTQ takes G as diagonal. Here the rows go in turns, those that count most first, and each turn's rows
 * are moved to make up for the errors of the earlier ones, as far as G says that they can.
 */

import { groups, range } from 'd3-array';

import { OUTPUT_SLICE } from '../../analysis/collectors';
import { hasGlobalScale } from '../../formats/format';
import { mapPart, type Part, QuantizedWeight, tensorsOf } from '../../formats/quantized';
import { whole } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import {
  addMatmul,
  ascending,
  diagonal,
  gatherColumns,
  gatherRows,
  OVER_ROWS,
  stackRows,
} from '../../tensor/algebra';
import { cholesky, largestFirst } from '../../tensor/cholesky';
import { identity } from '../../tensor/decompositions';
import { allRows } from '../../tensor/matrix';
import { withPrecision } from '../../tensor/precision';
import { scoped } from '../../tensor/scope';
import { Tensor } from '../../tensor/tensor';
import { meanDiagonal } from '../calibration/hessian';
import { fitGlobalScale } from '../scales/moments';
import type { OutputFisher, Rounding, Task } from '../stages';

type Rounded = ReturnType<Rounding['round']>;

/** The rows of one turn cannot make up for each other, which loses about this fraction of the gain. */
const TURNS = 8;
/** Of each row's own Fisher. What is passed on makes later rows larger and so harder to round, which G does not know. */
const DAMPING = 0.3;
/** Of the mean, for rows that no gradient has reached. */
const RIDGE = 1e-4;

/** The rows that a slice of G has in one turn, and the shares that they take of each earlier turn's errors. */
interface Turn {
  rows: Uint32Array;
  shares: Tensor[];
}

/** Call it within a scope. */
function turnsBySlice({ slices, rows: outputs }: OutputFisher): Turn[][] {
  return groups(outputs.keys(), (row) => Math.floor(itemAt(outputs, row) / OUTPUT_SLICE)).map(
    ([slice, rows]) =>
      scoped(() => {
        const places = Uint32Array.from(rows, (row) => itemAt(outputs, row) % OUTPUT_SLICE);
        const fisher = gatherColumns(gatherRows(itemAt(slices, slice), places), places);
        const damped = fisher.multiply(identity(rows.length).multiply(DAMPING).add(1));
        const order = largestFirst(diagonal(fisher).toArray(), {});
        const factor = cholesky(
          damped,
          RIDGE * meanDiagonal(fisher),
          order,
          1,
          Math.ceil(rows.length / TURNS),
        );
        // With no gradient at all, no error matters.
        if (!factor) return [{ rows: Uint32Array.from(rows), shares: [] }];
        return factor.tiles.map(({ columns, above }) => ({
          rows: columns.map((place) => itemAt(rows, place)),
          shares: above,
        }));
      }),
  );
}

/** `round` must treat each row alone. */
export function roundRowsInTurns(task: Task, fisher: OutputFisher, round: (task: Task) => Rounded): Rounded {
  return scoped(() => {
    const { weights, format } = task;
    const globalScale = hasGlobalScale(format)
      ? (task.globalScale ?? fitGlobalScale(weights, format))
      : undefined;
    const slices = turnsBySlice(fisher).map((turns) => ({ turns, misses: [] as Tensor[] }));
    const parts: Part[] = [];
    const order: number[] = [];

    for (const turn of range(TURNS)) {
      const going = slices.filter(({ turns }) => turn < turns.length);
      if (going.length === 0) break;
      const rows = Uint32Array.from(going.flatMap(({ turns }) => [...itemAt(turns, turn).rows]));
      const { part, misses } = scoped(() => {
        const targets = stackRows(
          going.map((slice) => targetsOf(weights, itemAt(slice.turns, turn), slice.misses)),
        );
        const journal = turn === 0 ? task.journal : undefined;
        const own = {
          ...task,
          weights: targets,
          globalScale,
          journal,
          outputFisher: undefined,
          fisher: task.fisher && gatherRows(task.fisher, rows),
        };
        const rounded: Part = { region: whole(targets.shape), format, ...round(own) };
        const errors = gatherRows(weights, rows).subtract(
          new QuantizedWeight(targets.shape, [rounded]).decode(allRows(targets.shape)),
        );
        let end = 0;
        return {
          part: rounded,
          misses: going.map(({ turns }) =>
            errors.sliceRows({ start: end, end: (end += itemAt(turns, turn).rows.length) }),
          ),
        };
      });
      going.forEach((slice, index) => slice.misses.push(itemAt(misses, index)));
      parts.push(part);
      order.push(...rows);
    }
    const { codes, scales, zeros, offsets, nested } = joinRows(parts, ascending(order));
    return { codes, scales, zeros, offsets, nested, globalScale };
  });
}

/** `misses` are the earlier turns' weights, less their rounded values. */
function targetsOf(weights: Tensor, { rows, shares }: Turn, misses: readonly Tensor[]): Tensor {
  const targets = gatherRows(weights, rows);
  withPrecision('fast', () =>
    shares.forEach((own, turn) => addMatmul(targets, own, itemAt(misses, turn), OVER_ROWS)),
  );
  return targets;
}

/** The parts one below the other, and of those the given rows. */
function joinRows(parts: readonly Part[], rows: Uint32Array): Part {
  const tensors = parts.map(tensorsOf);
  let field = 0;
  return mapPart(itemAt(parts, 0), ({ kind }) => {
    const own = tensors.map((all) => itemAt(all, field));
    field++;
    return kind === 'codes' ? gatherCodes(own, rows) : scoped(() => gatherRows(stackRows(own), rows));
  });
}

function gatherCodes(codes: readonly Tensor[], rows: Uint32Array): Tensor {
  const { columns } = itemAt(codes, 0).shape;
  const stacked = Buffer.concat(codes.map((own) => own.pack({ bits: 16 })));
  const picked = Array.from(rows, (row) => stacked.subarray(2 * columns * row, 2 * columns * (row + 1)));
  return Tensor.unpack(Buffer.concat(picked), { bits: 16 }, { rows: rows.length, columns });
}
