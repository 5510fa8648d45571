/** Tiles as coloured cells, with their numbers where there is room. */

import { type ScaleLinear, scaleLinear } from 'd3';

import type { ColourScale, Size, Theme } from '../protocol/drawings';
import { area, type Region, sameShape } from '../protocol/geometry';
import type { Tile } from '../protocol/view';
import { colourOf, inkOn, pixelOf } from './colours';
import { significant } from './numbers';
import type { Box, Brush, Raster } from './surface';

const ROOM_FOR_A_NUMBER = { width: 46, height: 16 };
/** Past this many, rare values are a pattern that shows without help. */
const MOST_DOTS = 4000;

/** From columns and rows to pixels. */
export interface Projection {
  x: ScaleLinear<number, number>;
  y: ScaleLinear<number, number>;
}

export const projectionOf = (view: Region, { width, height }: Size): Projection => ({
  x: scaleLinear([view.column, view.column + view.columns], [0, width]),
  y: scaleLinear([view.row, view.row + view.rows], [0, height]),
});

export interface Look {
  theme: Theme;
  scale: ColourScale;
  /** Magnitudes below this are left blank. */
  threshold?: number;
}

interface Painting extends Raster {
  key: string;
  /** Cells that a single pixel would undersell. */
  dots: number[];
}

const rasters = new WeakMap<Tile, Painting>();

export function boxOf({ x, y }: Projection, { row, column, rows, columns }: Region): Box {
  return [x(column), y(row), x(column + columns) - x(column), y(row + rows) - y(row)];
}

function cellAt({ region, cell, shape }: Tile, index: number): Region {
  return {
    ...cell,
    row: region.row + Math.floor(index / shape.columns) * cell.rows,
    column: region.column + (index % shape.columns) * cell.columns,
  };
}

const shown = ({ scale }: Look, value: number): number =>
  scale.kind === 'sequential' && scale.low >= 0 ? Math.abs(value) : value;

function rasterOf(tile: Tile, look: Look): Painting {
  const key = JSON.stringify(look);
  const known = rasters.get(tile);
  if (known?.key === key) return known;

  const { threshold } = look;
  const pixel = pixelOf(look.scale, look.theme);
  const pixels = new Uint32Array(area(tile.shape));
  const dots: number[] = [];
  tile.values.forEach((value, index) => {
    if (threshold && Math.abs(value) < threshold) return;
    pixels[index] = pixel(shown(look, value));
    if (threshold || !Number.isFinite(value)) dots.push(index);
  });
  const raster = {
    key,
    ...tile.shape,
    pixels: new Uint8ClampedArray(pixels.buffer),
    dots: dots.length > MOST_DOTS ? [] : dots,
  };
  rasters.set(tile, raster);
  return raster;
}

export function paintTile(brush: Brush, projection: Projection, tile: Tile, look: Look): void {
  const raster = rasterOf(tile, look);
  const { region, cell, shape, values } = tile;
  // The last cells may be partial, so only part of the last pixels is drawn.
  const part = { rows: region.rows / cell.rows, columns: region.columns / cell.columns };
  brush.image(raster, part, boxOf(projection, region));

  const colour = colourOf(look.scale, look.theme);
  const [, , cellWidth, cellHeight] = boxOf(projection, cellAt(tile, 0));
  const eachCell = (indices: Iterable<number>, draw: (x: number, y: number, value: number) => void): void => {
    for (const index of indices) {
      const [left, top] = boxOf(projection, cellAt(tile, index));
      draw(left + cellWidth / 2, top + cellHeight / 2, values[index] ?? NaN);
    }
  };
  if (Math.min(cellWidth, cellHeight) < 5) {
    const bySize = raster.dots.toSorted((a, b) => Math.abs(values[a] ?? 0) - Math.abs(values[b] ?? 0));
    eachCell(bySize, (x, y, value) => brush.dot(x, y, colour(shown(look, value))));
  }
  if (
    sameShape(shape, region) &&
    cellWidth >= ROOM_FOR_A_NUMBER.width &&
    cellHeight >= ROOM_FOR_A_NUMBER.height
  )
    eachCell(values.keys(), (x, y, value) => {
      const isBlank = Math.abs(value) < (look.threshold ?? 0);
      brush.write(
        significant(value),
        x,
        y,
        cellWidth - 4,
        isBlank ? undefined : inkOn(colour(shown(look, value))),
      );
    });
}
