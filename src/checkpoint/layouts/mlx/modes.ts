/** MLX's four modes, and the tensors that it stores for a module in each. */

import { type Format, hasGlobalScale, hasZeroPoints } from '../../../formats/format';
import { SCALE_DTYPES } from '../../containers/dtypes';
import { type EntrySpec, specify } from '../../containers/entry';
import { wordsFor } from '../words';

export const AFFINE_BITS = [2, 3, 4, 5, 6, 8];
export const AFFINE_GROUPS = [32, 64, 128];

/** As config.json has it, for a model or for one module. */
export interface MlxMode {
  group_size: number;
  bits: number;
  mode: string;
}

export const FLOAT_MODES = [
  { mode: 'mxfp4', element: 'e2m1', group: 32, scale: 'e8m0' },
  { mode: 'mxfp8', element: 'e4m3', group: 32, scale: 'e8m0' },
  { mode: 'nvfp4', element: 'e2m1', group: 16, scale: 'e4m3' },
] as const;

/** Plain integers under scales that are ordinary floats. */
export const isAffine = ({ element, scale, record, family }: Format): boolean =>
  /^u?int[2-8]$/.test(element.name) && ['f32', 'f16', 'bf16'].includes(scale) && !record && !family;

/** Why MLX cannot store exactly what the format means, as a clause, or nothing if it can. */
export function whyNotMlx(format: Format): string | undefined {
  const { element, block, scale, offset, record, family, outliers } = format;
  if (outliers) return 'it stores no outliers';
  if (!isAffine(format)) {
    if (record ?? family ?? !floatModeOf(format))
      return 'it has only integers under float scales, MXFP4, MXFP8 and NVFP4';
    return hasGlobalScale(format) ? 'its linear layers have no global scale' : undefined;
  }
  if (!AFFINE_BITS.includes(element.bits)) return 'its integers have 2 to 6 or 8 bits';
  if (block.rows !== 1 || !AFFINE_GROUPS.includes(block.columns))
    return 'its groups are of 32, 64 or 128 weights in a row';
  // A zero point times a scale needs more digits than the scale's type has.
  if (hasZeroPoints(format)) return 'it stores a real offset in place of a zero point';
  return offset && offset !== scale ? 'its scales and offsets have one dtype' : undefined;
}

const floatModeOf = ({ element, block, scale }: Format): string | undefined =>
  FLOAT_MODES.find(
    (own) =>
      own.element === element.name && own.scale === scale && block.rows === 1 && own.group === block.columns,
  )?.mode;

export function modeOf(format: Format): MlxMode {
  if (whyNotMlx(format)) throw new Error('MLX cannot hold this weight.');
  return {
    group_size: format.block.columns,
    bits: format.element.bits,
    mode: floatModeOf(format) ?? 'affine',
  };
}

/** In order: codes, scales, and in the affine mode, offsets. `dimensions` are the weight's, or a stack's. */
export function mlxEntries(module: string, dimensions: readonly number[], format: Format): EntrySpec[] {
  const leading = dimensions.slice(0, -1);
  const columns = dimensions.at(-1) ?? 0;
  const groups = [...leading, columns / format.block.columns];
  const codes = specify(`${module}.weight`, 'U32', [...leading, wordsFor(columns, format.element.bits)]);
  if (!isAffine(format)) return [codes, specify(`${module}.scales`, 'U8', groups)];
  const { stored } = SCALE_DTYPES[format.scale];
  return [codes, specify(`${module}.scales`, stored, groups), specify(`${module}.biases`, stored, groups)];
}
