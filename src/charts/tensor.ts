/** A tensor's heatmap, with its axes, and the largest magnitude of each row and column in sight. */

import { area, axisBottom, axisLeft, curveStep, max, type NumberValue, type ScaleLinear } from 'd3';

import type { Size, TensorDrawing } from '../protocol/drawings';
import type { Tile } from '../protocol/view';
import { addAxis, addLabel } from './axes';
import { LAYER_STYLES } from './layers';
import { integer } from './numbers';
import { boxOf, paintTile, type Projection, projectionOf } from './paint';
import { inside, type Margin, type Plot, type Surface } from './surface';

const PROFILE = 22;
const ROOM_FOR_A_NAME = 10;
export const FRAME: Margin = { top: PROFILE + 4, right: PROFILE + 4, bottom: 20, left: 46 };

export function drawTensor(surface: Surface, drawing: TensorDrawing): void {
  const { layer, scale, view, tiles, marked, rowNames } = drawing;
  const [size, { threshold, sampled }] = [inside(surface, FRAME), LAYER_STYLES[layer]];
  const [projection, brush, finest] = [projectionOf(view, size), surface.brush(FRAME, size), tiles.at(-1)];
  for (const tile of tiles) paintTile(brush, projection, tile, { scale, threshold, theme: surface.theme });
  if (marked) brush.outline(boxOf(projection, marked));
  const plot = surface.plot(FRAME);
  drawAxes(plot, projection, size, rowNames);
  if (finest && !sampled && layer !== 'bits') drawProfiles(plot, projection, size, finest);
}

function drawAxes(plot: Plot, { x, y }: Projection, { width, height }: Size, rowNames?: string[]): void {
  // An index names its cell, so its tick is at the cell's middle.
  const centred = (scale: ScaleLinear<number, number>): ScaleLinear<number, number> =>
    scale.copy().domain(scale.domain().map((end) => end - 0.5));
  const indices = (scale: ScaleLinear<number, number>, count: number): number[] =>
    centred(scale).ticks(Math.max(2, count)).filter(Number.isInteger);
  addAxis(
    plot,
    axisBottom(centred(x))
      .tickValues(indices(x, width / 80).filter((index) => centred(x)(index) < width - 12))
      .tickFormat(integer),
    height,
  );
  const named = Math.abs(y(1) - y(0)) >= ROOM_FOR_A_NAME ? rowNames : undefined;
  const nameRow = (row: NumberValue): string => named?.[row.valueOf()]?.slice(0, 8) ?? integer(row);
  addAxis(
    plot,
    axisLeft(centred(y))
      .tickValues(indices(y, height / (named ? ROOM_FOR_A_NAME : 50)))
      .tickFormat(nameRow),
  );
  addLabel(plot, rowNames ? 'token ↓' : 'out ↓', -6, -14, 'end');
  addLabel(plot, 'in →', width + FRAME.right, height + 14, 'end');
}

function drawProfiles(
  plot: Plot,
  { x, y }: Projection,
  { width, height }: Size,
  { region, cell, shape, values }: Tile,
): void {
  const [byRow, byColumn] = [new Array<number>(shape.rows).fill(0), new Array<number>(shape.columns).fill(0)];
  values.forEach((value, index) => {
    if (!Number.isFinite(value)) return;
    const [row, column] = [Math.floor(index / shape.columns), index % shape.columns];
    byRow[row] = Math.max(byRow[row] ?? 0, Math.abs(value));
    byColumn[column] = Math.max(byColumn[column] ?? 0, Math.abs(value));
  });
  const length = (peak: number): number => (PROFILE * peak) / (max(byRow) || 1);
  const steps = (peaks: number[], edge: (index: number) => number, limit: number): [number, number][] =>
    peaks.flatMap((peak, index) =>
      [index, index + 1].map((end): [number, number] => [
        Math.max(0, Math.min(limit, edge(end))),
        length(peak),
      ]),
    );
  const profile = area().curve(curveStep).y0(0);
  const add = (points: [number, number][], transform: string, title: string): void => {
    plot
      .append('path')
      .attr('class', 'profile')
      .attr('transform', transform)
      .attr('d', profile(points))
      .append('title')
      .text(title);
  };
  add(
    steps(byColumn, (index) => x(region.column + index * cell.columns), width),
    'translate(0,-3) scale(1,-1)',
    'Largest magnitude in each column',
  );
  add(
    steps(byRow, (index) => y(region.row + index * cell.rows), height),
    `matrix(0,1,1,0,${width + 3},0)`,
    'Largest magnitude in each row',
  );
}
