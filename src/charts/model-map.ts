/** Layers across, projections down. */

import { axisBottom, axisLeft, extent, max, median, min, scaleBand, scaleLinear, sort } from 'd3';

import type { MapCell, MapDrawing } from '../protocol/drawings';
import { addAxis, addLabel } from './axes';
import { colourOf } from './colours';
import type { Row, TensorFigure } from './figures';
import { type Box, inside, type Surface } from './surface';

export const MAP_ROW_HEIGHT = 16;
const AXIS_HEIGHT = 20;
const LABEL_CHARACTER = 6;

export function modelMapOf(rows: Row[], figure: TensorFigure, chosen?: string): MapDrawing {
  const cells = rows.flatMap((row) =>
    row.place ? { name: row.name, place: row.place, value: figure.value(row), isPinned: row.isPinned } : [],
  );
  const values = cells.map(({ value }) => value).filter((value): value is number => Number.isFinite(value));
  const [low, high] = extent(values);
  const knee = figure.logarithmic ? min(values.filter((value) => value > 0)) : median(values);
  return {
    kind: 'map',
    title: `${figure.label} by tensor`,
    unit: figure.label,
    notation: figure.notation,
    scale: low === undefined ? undefined : { kind: 'sequential', low, high, knee },
    cells,
    chosen,
  };
}

export function gridOf({ cells }: MapDrawing): { layers: number[]; projections: string[] } {
  const places = cells.map(({ place }) => place);
  return {
    layers: sort(new Set(places.map(({ layer }) => layer))),
    projections: [...new Set(sort(places, ({ order }) => order).map(({ projection }) => projection))],
  };
}

export function hasGaps(drawing: MapDrawing): boolean {
  const { layers, projections } = gridOf(drawing);
  return drawing.cells.filter(({ value }) => value !== undefined).length < layers.length * projections.length;
}

export const mapHeight = (drawing: MapDrawing, rowHeight = MAP_ROW_HEIGHT): number =>
  gridOf(drawing).projections.length * rowHeight + AXIS_HEIGHT;

export function drawMap(surface: Surface, drawing: MapDrawing): void {
  const [{ cells, scale, chosen }, { layers, projections }] = [drawing, gridOf(drawing)];
  const left = 10 + LABEL_CHARACTER * (max(projections, ({ length }) => length) ?? 0);
  const margin = { top: 0, right: 0, bottom: AXIS_HEIGHT, left };
  const { width, height } = inside(surface, margin);
  const [x, y] = [scaleBand(layers, [0, width]), scaleBand(projections, [0, height])];
  const box = ({ place }: MapCell): Box => {
    const [start, top] = [x(place.layer) ?? 0, y(place.projection) ?? 0];
    const side = (from: number, length: number): number => Math.round(from + length) - Math.round(from);
    return [Math.round(start), Math.round(top), side(start, x.bandwidth()), side(top, y.bandwidth())];
  };

  const [brush, colour] = [surface.brush(margin, { width, height }), scale && colourOf(scale, surface.theme)];
  for (const cell of cells) if (colour && cell.value !== undefined) brush.fill(box(cell), colour(cell.value));
  for (const [start, top, across, down] of cells.filter(({ isPinned }) => isPinned).map(box))
    brush.outline([start + across / 2 - 1, top + down / 2 - 1, 2, 2]);
  for (const cell of cells.filter(({ name }) => name === chosen)) brush.outline(box(cell));

  const plot = surface.plot(margin);
  const ticks = scaleLinear([layers[0] ?? 0, layers.at(-1) ?? 0], [0, 1]).ticks(width / 50);
  addAxis(plot, axisBottom(x).tickValues(ticks.filter((tick) => layers.includes(tick))), height)
    .select('.domain')
    .remove();
  addAxis(plot, axisLeft(y)).selectAll('.domain, line').remove();
  addLabel(plot, 'layer', -6, height + 13, 'end');
}
