/** The exact numbers at one place. */

import { type QuantizedWeight, scalingOf } from '../../formats/quantized';
import { badUsage } from '../../protocol/errors';
import { contains, type Position, type Region, rowsOf, whole } from '../../protocol/geometry';
import type { BlockProbe, Probe } from '../../protocol/view';
import type { Matrix } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import type { Shown } from './cache';

const MOST_NEIGHBOURS = 256;
const MOST_LEVELS = 256;

export async function probe({ values, original, quantized, saliency }: Shown, at: Position): Promise<Probe> {
  if (!contains(whole(values.shape), at))
    throw badUsage(`Row ${at.row}, column ${at.column} is outside the tensor.`);
  const point = { ...at, rows: 1, columns: 1 };
  const valueOf = async (matrix?: Matrix): Promise<number | undefined> =>
    matrix && (await readRegion(matrix, point))[0];
  const numbers = {
    ...at,
    value: (await valueOf(values)) ?? NaN,
    original: await valueOf(original?.values),
    saliency: await valueOf(saliency),
  };
  const block = quantized && describeBlock(quantized, at);
  if (!block) return numbers;

  const { column, columns } = block.region;
  const start = at.column - ((at.column - column) % MOST_NEIGHBOURS);
  const near = { ...point, column: start, columns: Math.min(MOST_NEIGHBOURS, column + columns - start) };
  const neighbours = {
    values: await readRegion(values, near),
    originals: original && (await readRegion(original.values, near)),
  };
  return { ...numbers, block: { ...block, ...neighbours } };
}

async function readRegion(matrix: Matrix, region: Region): Promise<Float32Array> {
  using band = await matrix.read(rowsOf(region));
  return scoped(() => band.slice({ ...region, row: 0 }).toArray());
}

function describeBlock({ parts }: QuantizedWeight, at: Position): Omit<BlockProbe, 'values'> | undefined {
  const part = parts.find(({ region }) => contains(region, at));
  if (!part) return undefined;
  const {
    region,
    format: { block, element },
  } = part;
  const [row, column] = [at.row - region.row, at.column - region.column];
  const [top, left] = [row - (row % block.rows), column - (column % block.columns)];
  return scoped(() => {
    const valueAt = (tensor: Tensor, place: Position): number =>
      tensor.slice({ ...place, rows: 1, columns: 1 }).toArray()[0] ?? NaN;
    const { scales, zeros } = scalingOf(part.format, part, { start: row, end: row + 1 });
    const inGrid = { row: 0, column: Math.floor(column / block.columns) };
    const [scale, zero] = [valueAt(scales, inGrid), zeros && valueAt(zeros, inGrid)];
    const levels =
      element.levels.length > MOST_LEVELS
        ? []
        : Array.from(element.levels, (level) => (level - (zero ?? 0)) * scale);
    return {
      region: {
        row: region.row + top,
        column: region.column + left,
        rows: Math.min(block.rows, region.rows - top),
        columns: Math.min(block.columns, region.columns - left),
      },
      code: valueAt(part.codes, { row, column }),
      bits: element.bits,
      scale,
      zero,
      levels: levels.sort((a, b) => a - b),
    };
  });
}
