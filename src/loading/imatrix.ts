/** An imatrix of llama.cpp, in place of a calibration text. */

import { rollup } from 'd3-array';

import { isLegacyImatrix } from '../checkpoint/containers/legacy-imatrix';
import { statIfPresent } from '../checkpoint/files';
import { isRemote } from '../checkpoint/hub/address';
import { readRange } from '../checkpoint/sources';
import { fromBasis } from '../formats/basis';
import { allModules, draftModules } from '../model/architecture';
import { badInput } from '../protocol/errors';
import { area } from '../protocol/geometry';
import { mapMatrix, type Matrix, someRows } from '../tensor/matrix';
import { findWeight, type ModelWeight } from './model';
import type { Runnable } from './network';
import { openWholeModel } from './open';

/** By its first bytes. A text may come through a pipe, which cannot be read twice. */
export async function isImatrix(file?: string): Promise<boolean> {
  if (!file || !(isRemote(file) || (await statIfPresent(file))?.isFile())) return false;
  const start = await readRange(file, 0, 512);
  // A text may well begin with the word GGUF, but not with a version after it.
  return (start.toString('latin1', 0, 4) === 'GGUF' && start[6] === 0) || isLegacyImatrix(start);
}

/** The older format has all the experts of a stack in one row. */
function rowOf(values: Matrix, expert: number, columns: number): Matrix {
  if (values.shape.columns === columns) return someRows(values, { start: expert, end: expert + 1 });
  return {
    shape: { rows: 1, columns },
    async read(rows) {
      using all = await values.read(rows);
      return all.sliceColumns({ start: expert * columns, end: (expert + 1) * columns });
    },
  };
}

/** A row for each weight that it covers. */
export async function readImatrix(
  file: string,
  { model, architecture }: Runnable,
): Promise<Map<ModelWeight, Matrix>> {
  const imatrix = await openWholeModel(file);
  if (imatrix.layout !== 'imatrix')
    throw badInput(`${file} is a GGUF model, not an imatrix. Give a text, or a file from llama-imatrix.`);
  const rows = new Map<ModelWeight, Matrix>();
  const modules = [...allModules(architecture), ...draftModules(architecture)];
  const stackHeights = rollup(
    modules,
    ({ length }) => length,
    ({ gguf }) => gguf.name,
  );
  for (const { weight: parameter, gguf, expert = 0 } of modules) {
    const weight = findWeight(model, parameter);
    // Pieces read the same input, unless they are stacks with a matrix for each head.
    const [piece] = gguf.pieces?.filter(({ heads }) => !heads) ?? [];
    const stored = imatrix.byName.get(gguf.name) ?? (piece && imatrix.byName.get(piece.name));
    if (!weight || !stored?.values) continue;
    const { columns } = weight.shape;
    if (
      area(stored.shape) / columns !== stackHeights.get(gguf.name) ||
      (stored.shape.rows > 1 && stored.shape.columns !== columns)
    )
      throw badInput(
        `${file} was made for another model: its ${gguf.name} does not fit ${weight.name} of ${model.path}.`,
      );
    const row = rowOf(stored.values, expert, columns);
    const { columnOrder: order } = gguf;
    rows.set(
      weight,
      order ? mapMatrix(row, (means) => fromBasis(means, [{ kind: 'permutation', order }])) : row,
    );
  }
  if (rows.size === 0)
    throw badInput(`${file} has none of the tensors of ${model.path}. Use the imatrix that was made for it.`);
  return rows;
}
