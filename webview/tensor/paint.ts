/** Tiles onto a canvas. */

import { lab, type ScaleLinear } from 'd3';

import type { Region } from '../../src/protocol/geometry';
import type { Tile } from '../../src/protocol/view';
import { colourOf, type ColourScale, isDark, pixelOf, themeColour } from '../charts/colours';
import { significant } from '../charts/numbers';

const ROOM_FOR_A_NUMBER = { width: 46, height: 16 };
/** Past this many, rare values are a pattern that shows without help. */
const MOST_DOTS = 4000;

/** From columns and rows to pixels. */
export interface Projection {
  x: ScaleLinear<number, number>;
  y: ScaleLinear<number, number>;
}

export interface Look {
  scale: ColourScale;
  /** Magnitudes below this are left blank. */
  threshold?: number;
}

interface Raster {
  key: string;
  image: OffscreenCanvas;
  /** Cells that a single pixel would undersell. */
  dots: number[];
}

const rasters = new WeakMap<Tile, Raster>();

export function boxOf(
  { x, y }: Projection,
  { row, column, rows, columns }: Region,
): [number, number, number, number] {
  return [x(column), y(row), x(column + columns) - x(column), y(row + rows) - y(row)];
}

export function cellAt({ region, cell, shape }: Tile, index: number): Region {
  return {
    ...cell,
    row: region.row + Math.floor(index / shape.columns) * cell.rows,
    column: region.column + (index % shape.columns) * cell.columns,
  };
}

const shown = ({ scale }: Look, value: number): number =>
  scale.kind === 'sequential' && scale.low >= 0 ? Math.abs(value) : value;

function rasterOf(tile: Tile, look: Look): Raster {
  const key = JSON.stringify([look, isDark()]);
  const known = rasters.get(tile);
  if (known?.key === key) return known;

  const { threshold } = look;
  const pixel = pixelOf(look.scale);
  const data = new ImageData(tile.shape.columns, tile.shape.rows);
  const pixels = new Uint32Array(data.data.buffer);
  const dots: number[] = [];
  tile.values.forEach((value, index) => {
    if (threshold && Math.abs(value) < threshold) return;
    pixels[index] = pixel(shown(look, value));
    if (threshold || !Number.isFinite(value)) dots.push(index);
  });
  const raster = {
    key,
    image: new OffscreenCanvas(data.width, data.height),
    dots: dots.length > MOST_DOTS ? [] : dots,
  };
  raster.image.getContext('2d')?.putImageData(data, 0, 0);
  rasters.set(tile, raster);
  return raster;
}

export function paintTile(
  context: CanvasRenderingContext2D,
  projection: Projection,
  tile: Tile,
  look: Look,
): void {
  const { image, dots } = rasterOf(tile, look);
  const { region, cell, shape, values } = tile;
  // The last cells may be partial, so only part of the last pixels is drawn.
  context.clearRect(...boxOf(projection, region));
  context.drawImage(
    image,
    0,
    0,
    region.columns / cell.columns,
    region.rows / cell.rows,
    ...boxOf(projection, region),
  );

  const colour = colourOf(look.scale);
  const [, , cellWidth, cellHeight] = boxOf(projection, cellAt(tile, 0));
  const eachCell = (indices: Iterable<number>, draw: (x: number, y: number, value: number) => void): void => {
    for (const index of indices) {
      const [left, top] = boxOf(projection, cellAt(tile, index));
      draw(left + cellWidth / 2, top + cellHeight / 2, values[index] ?? NaN);
    }
  };
  if (Math.min(cellWidth, cellHeight) < 5) {
    context.strokeStyle = themeColour('descriptionForeground');
    context.lineWidth = 0.75;
    const bySize = dots.toSorted((a, b) => Math.abs(values[a] ?? 0) - Math.abs(values[b] ?? 0));
    eachCell(bySize, (x, y, value) => {
      context.fillStyle = colour(shown(look, value));
      context.beginPath();
      context.arc(x, y, 3, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    });
  }
  const isExact = shape.rows === region.rows && shape.columns === region.columns;
  if (isExact && cellWidth >= ROOM_FOR_A_NUMBER.width && cellHeight >= ROOM_FOR_A_NUMBER.height) {
    Object.assign(context, {
      font: `11px ${themeColour('font-family')}`,
      textAlign: 'center',
      textBaseline: 'middle',
    });
    eachCell(values.keys(), (x, y, value) => {
      const isBlank = Math.abs(value) < (look.threshold ?? 0);
      context.fillStyle = isBlank
        ? themeColour('descriptionForeground')
        : lab(colour(shown(look, value))).l > 55
          ? '#000'
          : '#fff';
      context.fillText(significant(value), x, y, cellWidth - 4);
    });
  }
}
