/** An imatrix of llama.cpp, in place of a calibration text. */

import { readRange } from '../checkpoint/sources';
import { familyOf } from '../model/gguf/config';
import { ggufModules } from '../model/gguf/names';
import { weightOf } from '../model/modules';
import { badInput } from '../protocol/errors';
import { type Matrix, someRows } from '../tensor/matrix';
import { type ModelWeight, openWholeModel } from './model';
import type { Runnable } from './network';

export const isImatrix = async (file?: string): Promise<boolean> =>
  !!file && /\.gguf$|imatrix/i.test(file) && (await readRange(file, 0, 4)).toString() === 'GGUF';

/** A row for each weight that it covers. */
export async function readImatrix(
  file: string,
  { model, architecture, parameters }: Runnable,
): Promise<Map<ModelWeight, Matrix>> {
  const imatrix = await openWholeModel(file);
  if (imatrix.layout !== 'imatrix')
    throw badInput(`${file} is a GGUF model, not an imatrix. Give a text, or a file from llama-imatrix.`);
  const rows = new Map<ModelWeight, Matrix>();
  for (const [module, { name, expert = 0 }] of ggufModules(
    architecture,
    familyOf(model.architecture) ?? '',
  )) {
    const [weight, values] = [parameters.get(weightOf(module)), imatrix.byName.get(weightOf(name))?.values];
    if (!weight || !values) continue;
    if (values.shape.columns !== weight.shape.columns || expert >= values.shape.rows)
      throw badInput(
        `${file} was made for another model: its ${name} does not fit ${weight.name} of ${model.path}.`,
      );
    rows.set(weight, someRows(values, { start: expert, end: expert + 1 }));
  }
  if (rows.size === 0)
    throw badInput(`${file} has none of the tensors of ${model.path}. Use the imatrix that was made for it.`);
  return rows;
}
