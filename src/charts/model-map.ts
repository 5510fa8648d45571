/**
 * Layers across, projections down: grouped by mixer, with a section for each tower and a mosaic for experts.
 * The map of usage has the experts down.
 */

import { axisBottom, axisTop, extent, least, median, min, rollups, scaleOrdinal, ticks } from 'd3';

import type { MapCell, MapDrawing, Size } from '../protocol/drawings';
import { addAxis, addLabel } from './axes';
import { colourOf, inkOn, UNUSED_COLOUR } from './colours';
import { isRoutedExpert, type Row, showsUnused, type TensorFigure, USAGE } from './figures';
import {
  type Band,
  layOutMap,
  linesFor,
  type MapLayout,
  type SectionLayout,
  shownIn,
  type Tile,
  tilesIn,
} from './map-layout';
import type { Box, Brush, Corner, Plot, Surface } from './surface';

/** The fill of "No data", in any SVG that has a map. */
export const HATCHING = 'url(#no-data)';
/** Between the labels of rows that are too thin to have one each. */
const LABEL_SPACING = 28;

/** With each stack of experts taken apart, so that it looks the same as experts saved one by one. */
const mappedRows = (rows: Row[]): Row[] =>
  rows.flatMap((row) => (row.members?.[0]?.place ? row.members : row));

function cellsOf(rows: Row[], figure: TensorFigure): MapCell[] {
  const isWholeExpert = figure === USAGE;
  const mapped = isWholeExpert ? oneForEachExpert(mappedRows(rows)) : mappedRows(rows);
  const cells: MapCell[] = [];
  for (const row of mapped) {
    const { name, place, isPinned } = row;
    if (!place) continue;
    const cell: MapCell = { name, place, value: figure.value(row), isPinned };
    if (showsUnused(figure, row)) cell.isUnused = true;
    if (isWholeExpert) cell.isWholeExpert = true;
    cells.push(cell);
  }
  return cells;
}

/** The projection of each routed expert that runs first. */
const oneForEachExpert = (rows: Row[]): Row[] =>
  rollups(
    rows.filter(isRoutedExpert),
    (own) => least(own, ({ place }) => place?.order),
    ({ place }) => place?.layer,
    ({ place }) => place?.expert,
  ).flatMap(([, experts]) => experts.flatMap(([, row]) => row ?? []));

export function modelMapOf(rows: Row[], figure: TensorFigure): MapDrawing {
  const cells = cellsOf(rows, figure);
  const values = cells
    .map(({ value, isUnused }) => (isUnused ? undefined : value))
    .filter((value): value is number => Number.isFinite(value));
  const [low, high] = extent(values);
  const knee = figure.logarithmic ? min(values.filter((value) => value > 0)) : median(values);
  return {
    kind: 'map',
    title: `${figure.label} by ${figure === USAGE ? 'layer' : 'tensor'}`,
    unit: figure.label,
    notation: figure.notation,
    scale: low === undefined ? undefined : { kind: 'sequential', low, high, knee },
    cells,
  };
}

export function drawMap(surface: Surface, drawing: MapDrawing): MapLayout {
  const layout = layOutMap(drawing.cells, surface);
  const origin = { left: layout.left, top: 0 };
  const plot = surface.plot(origin);
  for (const section of layout.sections) drawFrame(plot, section, layout);
  drawTiles(surface, drawing, layout.tiles, origin, layout);
  return layout;
}

/** The height of `drawExperts`, which stops growing at a few lines. */
export const expertsHeight = (count: number): number =>
  count > 256 ? 64 : count > 64 ? 48 : count > 16 ? 32 : 18;

/** One cell of the map enlarged, with a tile for every expert. */
export function drawExperts(
  surface: Surface,
  drawing: MapDrawing,
  experts: MapCell[],
): { tiles: Tile[]; perLine: number } {
  const perLine = Math.ceil(experts.length / linesFor(experts.length, surface));
  const runs = experts.map((cell) => [cell]);
  const tiles = tilesIn(runs, perLine, [0, 0, surface.width, surface.height]);
  const brush = drawTiles(surface, drawing, tiles, { left: 0, top: 0 }, surface);
  const colour = drawing.scale && colourOf(drawing.scale, surface.theme);
  for (const [index, { box }] of tiles.entries()) {
    const [left, top, width, height] = box;
    const cell = experts[index];
    if (!cell || cell.isPinned || cell.isUnused || width < 20 || height < 13) continue;
    const ink = colour && cell.value !== undefined ? inkOn(colour(cell.value)) : undefined;
    brush.write(String(cell.place.expert), left + width / 2, top + height / 2, width, ink);
  }
  return { tiles, perLine };
}

function drawTiles(
  surface: Surface,
  { scale }: MapDrawing,
  tiles: Tile[],
  origin: Corner,
  { width, height }: Size,
): Brush {
  const plot = surface.plot(origin);
  const brush = surface.brush(origin, { width, height });
  const colour = scale && colourOf(scale, surface.theme);
  const blank: Box[] = [];
  for (const tile of tiles) {
    const cell = shownIn(tile);
    if (cell?.isUnused) markUnused(brush, tile.box);
    else if (colour && cell?.value !== undefined) brush.fill(tile.box, colour(cell.value));
    else blank.push(tile.box);
  }
  hatch(plot, joined(blank));
  for (const { box, cells } of tiles) {
    const [left, top, across, down] = box;
    if (cells.some(({ isPinned }) => isPinned))
      brush.outline([left + across / 2 - 1, top + down / 2 - 1, 2, 2]);
  }
  return brush;
}

/** With a cross where there is room, for those who cannot tell the colour. */
function markUnused(brush: Brush, box: Box): void {
  const [left, top, width, height] = box;
  brush.fill(box, UNUSED_COLOUR);
  if (Math.min(width, height) >= 7)
    brush.write('×', left + width / 2, top + height / 2, width, inkOn(UNUSED_COLOUR));
}

/** Boxes that continue each other along a row become one, since a path of thousands is slow to paint. */
function joined(boxes: Box[]): Box[] {
  const runs: Box[] = [];
  for (const [left, top, width, height] of boxes) {
    const last = runs.at(-1);
    if (last?.[1] === top && last[3] === height && last[0] + last[2] === left) last[2] += width;
    else runs.push([left, top, width, height]);
  }
  return runs;
}

function hatch(plot: Plot, boxes: Box[]): void {
  plot
    .append('pattern')
    .attr('id', 'no-data')
    .attr('patternUnits', 'userSpaceOnUse')
    .attr('width', 6)
    .attr('height', 6)
    .attr('patternTransform', 'rotate(45)')
    .append('path')
    .attr('class', 'hatching')
    .attr('d', 'M0,0h1v6h-1z');
  const outlines = boxes.map(([left, top, width, height]) => `M${left},${top}h${width}v${height}h${-width}z`);
  if (boxes.length > 0) plot.append('path').attr('fill', HATCHING).attr('d', outlines.join(''));
}

const middle = ({ start, length }: Band): number => start + length / 2;

/** A section's titles and axes. */
function drawFrame(plot: Plot, section: SectionLayout, { left, width }: MapLayout): void {
  const { titles, columns, rows, top, bottom, hasTopAxis } = section;
  for (const { text, y, isSection } of titles)
    plot
      .append('text')
      .attr('class', isSection ? 'tower' : 'mixer')
      .attr('x', isSection ? -left : 0)
      .attr('y', y)
      .text(text);
  const towerEnds = new Map(columns.map(({ tower, start, length }) => [tower, start + length]));
  for (const [tower, end] of towerEnds) if (tower) addLabel(plot, tower, end, top - 4, 'end');

  const rowHeight = (bottom - top) / rows.length;
  const labelEvery = rowHeight >= 10 ? 1 : 2 ** Math.ceil(Math.log2(LABEL_SPACING / rowHeight));
  for (const row of rows)
    if (!row.expert || row.expert.number % labelEvery === 0)
      addLabel(plot, row.label, -6, middle(row) + 3.5, 'end');

  const own = columns.filter(({ tower }) => !tower);
  const round = ticks(own[0]?.layer ?? 0, own.at(-1)?.layer ?? 0, width / 50);
  const ticked = own.filter(({ layer }) => round.includes(layer));
  const x = scaleOrdinal(
    ticked.map(({ layer }) => layer),
    ticked.map(middle),
  );
  addAxis(plot, axisBottom(x), bottom).select('.domain').remove();
  addLabel(plot, 'layer', -6, bottom + 13, 'end');
  if (!hasTopAxis) return;
  addAxis(plot, axisTop(x), top).select('.domain').remove();
  addLabel(plot, 'layer', -6, top - 9, 'end');
}
