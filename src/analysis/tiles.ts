import { area, inBlocks, type Region, rowsOf, type Shape } from '../protocol/geometry';
import type { Tile } from '../protocol/view';
import type { Reducer } from '../tensor/addon';
import { bands, type Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';

/** Pools a region of a matrix down to one value per cell. Only the region's rows are read. */
export async function poolTile(
  matrix: Matrix,
  region: Region,
  cell: Shape,
  reducer: Reducer,
  signal?: AbortSignal,
): Promise<Tile> {
  const shape = inBlocks(region, cell);
  const values = new Float32Array(area(shape));
  for await (const { band, rows } of bands(matrix, { signal, rows: rowsOf(region), multipleOf: cell.rows })) {
    const pooled = scoped(() => {
      const visible =
        region.columns === band.shape.columns
          ? band
          : band.slice({ ...region, row: 0, rows: band.shape.rows });
      return visible.pool(cell, reducer).toArray();
    });
    values.set(pooled, ((rows.start - region.row) / cell.rows) * shape.columns);
  }
  return { region, cell, shape, values };
}
