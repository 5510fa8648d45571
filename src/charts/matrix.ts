/** A matrix that a method drew, with the ends of its bands marked. */

import { axisBottom, axisLeft, extent, median } from 'd3';

import type { MatrixDrawing, Size } from '../protocol/drawings';
import { inBlocks, type Position, whole } from '../protocol/geometry';
import type { Heatmap, Picture } from '../protocol/pictures';
import { addAxis, addLabel, roundTicks } from './axes';
import { paintTile, projectionOf } from './paint';
import { inside, type Surface } from './surface';

const MARGIN = { top: 22, right: 12, bottom: 32, left: 50 };

/** Heatmaps of one unit share their colours, so that they can be compared. */
export function colouredAmong(all: readonly Picture[], picture: Heatmap): MatrixDrawing {
  const values = all.flatMap((other) =>
    other.kind === 'heatmap' && other.unit === picture.unit ? other.values : [],
  );
  const [[low = 0, high = 1], middle] = [extent(values), median(values, Math.abs)];
  const [knee, reach] = [high > 8 * (middle ?? high) ? middle : undefined, Math.max(-low, high)];
  return {
    ...picture,
    scale:
      low < 0
        ? { kind: 'diverging', low: -reach, high: reach, knee }
        : { kind: 'sequential', low, high, knee },
  };
}

export function matrixCellAt({ shape }: Heatmap, size: Size, left: number, top: number): Position {
  const { x, y } = projectionOf(whole(shape), inside(size, MARGIN));
  return { row: Math.floor(y.invert(top - MARGIN.top)), column: Math.floor(x.invert(left - MARGIN.left)) };
}

export function drawMatrix(surface: Surface, drawing: MatrixDrawing): void {
  const { shape, cell, values, scale, cuts = [] } = drawing;
  const { width, height } = inside(surface, MARGIN);
  const { x, y } = projectionOf(whole(shape), { width, height });
  const brush = surface.brush(MARGIN, { width, height });
  const tile = {
    region: whole(shape),
    cell,
    shape: inBlocks(shape, cell),
    values: Float32Array.from(values),
  };
  paintTile(brush, { x, y }, tile, { scale, theme: surface.theme });
  for (const cut of cuts) brush.outline([x(cut), -4, 0, height + 8]);

  const plot = surface.plot(MARGIN);
  const ticks = (own: typeof x, count: number): number[] => roundTicks(own, count).filter(Number.isInteger);
  addAxis(
    plot,
    axisLeft(y)
      .tickValues(ticks(y, height / 40))
      .tickFormat(String),
  );
  addAxis(
    plot,
    axisBottom(x)
      .tickValues(ticks(x, width / 70))
      .tickFormat(String),
    height,
  );
  addLabel(plot, `↓ ${drawing.y.label}`, 4 - MARGIN.left, -10);
  addLabel(plot, `${drawing.x.label} →`, width, height + 29, 'end');
}
