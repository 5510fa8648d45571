/** The exact numbers at one place. */

import { toBasis } from '../../formats/basis';
import { type QuantizedWeight, scalingOf } from '../../formats/quantized';
import { sourceOf, undone } from '../../formats/tiles';
import { badUsage } from '../../protocol/errors';
import { contains, type Position, type Region, rowsOf, whole } from '../../protocol/geometry';
import type { Curves } from '../../protocol/pictures';
import type { BlockProbe, Probe } from '../../protocol/view';
import { mapMatrix, type Matrix } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import type { Shown } from './cache';

const MOST_NEIGHBOURS = 256;
const MOST_LEVELS = 256;

export async function probe(
  { values, original, quantized, saliency }: Shown,
  at: Position,
  scans = false,
): Promise<Probe> {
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
  if (!quantized) return numbers;
  // A block is shown as it is stored. Reordered, its weights lie scattered, and only the one is marked.
  const { basis } = quantized;
  const place = basis.reduce(
    (column, step) => (step.kind === 'permutation' ? step.order.indexOf(column) : column),
    at.column,
  );
  const { rowOrder, tiles } = quantized.extras;
  const stored = tiles
    ? sourceOf(undone(tiles), values.shape, at)
    : { row: rowOrder?.indexOf(at.row) ?? at.row, column: place };
  const found = describeBlock(quantized, stored);
  if (!found) return numbers;
  const block = tiles
    ? { ...found, region: { ...found.region, ...sourceOf(tiles, values.shape, found.region) } }
    : found;
  const { column, columns } = quantized.parts.some(({ tables }) => tables)
    ? { column: place, columns: 1 }
    : block.region;
  const start = place - ((place - column) % MOST_NEIGHBOURS);
  const near = (matrix: Matrix): Promise<Float32Array> =>
    readRegion(
      mapMatrix(matrix, (row) => toBasis(row, basis)),
      { ...point, column: start, columns: Math.min(MOST_NEIGHBOURS, column + columns - start) },
    );
  const neighbours = {
    values: await near(values),
    originals: original && (await near(original.values)),
    index: place - start,
  };
  return {
    ...numbers,
    block: {
      ...block,
      ...neighbours,
      scan: scans ? scanScales(block.levels, neighbours.values, neighbours.originals) : undefined,
      region: basis.some(({ kind }) => kind === 'permutation')
        ? point
        : { ...block.region, row: rowOrder ? at.row : block.region.row },
    },
  };
}

async function readRegion(matrix: Matrix, region: Region): Promise<Float32Array> {
  using band = await matrix.read(rowsOf(region));
  return scoped(() => band.slice({ ...region, row: 0 }).toArray());
}

function describeBlock(
  { parts }: QuantizedWeight,
  at: Position,
): Omit<BlockProbe, 'values' | 'index'> | undefined {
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
    const { scales, zeros, offsets } = scalingOf(part.format, part, { start: row, end: row + 1 });
    const inGrid = { row: 0, column: Math.floor(column / block.columns) };
    const [scale, zero, offset] = [
      valueAt(scales, inGrid),
      zeros && valueAt(zeros, inGrid),
      offsets && valueAt(offsets, inGrid),
    ];
    const own = part.tables?.sliceRows({ start: column, end: column + 1 }).toArray() ?? element.levels;
    const levels =
      own.length > MOST_LEVELS
        ? []
        : Array.from(own, (level) => (level - (zero ?? 0)) * scale + (offset ?? 0));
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
      offset,
      levels: levels.sort((a, b) => a - b),
    };
  });
}

/** Stretches a block's levels about zero. */
function scanScales(levels: number[], stored: Float32Array, originals?: Float32Array): Curves | undefined {
  if (!originals || levels.length === 0) return undefined;
  const energy = originals.reduce((sum, value) => sum + value ** 2, 0);
  const lossOf = (errorAt: (value: number, index: number) => number): number =>
    originals.reduce((sum, value, index) => sum + errorAt(value, index) ** 2, 0) / energy;
  const x = Array.from({ length: 81 }, (_, step) => 0.6 + step / 100);
  const y = x.map((ratio) =>
    lossOf((value) => Math.min(...levels.map((level) => Math.abs(ratio * level - value)))),
  );
  return {
    kind: 'curves',
    title: 'Loss against scale',
    x: { label: 'Scale ÷ stored scale' },
    y: { label: 'Relative squared error', log: true },
    series: [
      { name: 'Rounded to nearest', style: 'line', x, y },
      {
        name: 'Stored',
        style: 'points',
        x: [1],
        y: [lossOf((value, index) => value - (stored[index] ?? 0))],
      },
    ],
  };
}
