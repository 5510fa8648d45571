/** Layers across, projections down: grouped by mixer, with a section for each tower and a mosaic for experts. */

import { axisBottom, extent, median, min, scaleOrdinal, ticks } from 'd3';

import type { MapCell, MapDrawing, Size } from '../protocol/drawings';
import { addAxis, addLabel } from './axes';
import { colourOf, inkOn } from './colours';
import type { Row, TensorFigure } from './figures';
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
/** A mark is at least this wide and high, however small its tile. */
const SMALLEST_MARK = 6;

/** With each stack of experts taken apart, so that it looks the same as experts saved one by one. */
export const mappedRows = (rows: Row[]): Row[] =>
  rows.flatMap((row) => (row.members?.[0]?.place ? row.members : row));

export function modelMapOf(rows: Row[], figure: TensorFigure): MapDrawing {
  const cells = mappedRows(rows).flatMap((row) =>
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
export const expertsHeight = (count: number): number => (count > 64 ? 48 : count > 16 ? 32 : 18);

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
    if (!cell || cell.isPinned || width < 20 || height < 13) continue;
    const ink = colour && cell.value !== undefined ? inkOn(colour(cell.value)) : undefined;
    brush.write(String(cell.place.expert), left + width / 2, top + height / 2, width, ink);
  }
  return { tiles, perLine };
}

function drawTiles(
  surface: Surface,
  { scale, chosen }: MapDrawing,
  tiles: Tile[],
  origin: Corner,
  { width, height }: Size,
): Brush {
  const plot = surface.plot(origin);
  const brush = surface.brush(origin, { width, height });
  const colour = scale && colourOf(scale, surface.theme);
  const blank: Box[] = [];
  for (const tile of tiles) {
    const value = shownIn(tile)?.value;
    if (colour && value !== undefined) brush.fill(tile.box, colour(value));
    else blank.push(tile.box);
  }
  hatch(plot, blank);
  for (const { box, cells } of tiles) {
    const [left, top, across, down] = box;
    if (cells.some(({ isPinned }) => isPinned))
      brush.outline([left + across / 2 - 1, top + down / 2 - 1, 2, 2]);
  }
  const marked = tiles.find(({ cells }) => cells.some(({ name }) => name === chosen));
  if (marked) brush.outline(enlarged(marked.box));
  return brush;
}

function enlarged([left, top, width, height]: Box): Box {
  const wider = Math.max(0, SMALLEST_MARK - width);
  const higher = Math.max(0, SMALLEST_MARK - height);
  return [left - wider / 2, top - higher / 2, width + wider, height + higher];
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
  const { titles, columns, rows, top, bottom } = section;
  for (const { text, y, isSection } of titles)
    plot
      .append('text')
      .attr('class', isSection ? 'tower' : 'mixer')
      .attr('x', isSection ? -left : 0)
      .attr('y', y)
      .text(text);
  const towerEnds = new Map(columns.map(({ tower, start, length }) => [tower, start + length]));
  for (const [tower, end] of towerEnds) if (tower) addLabel(plot, tower, end, top - 4, 'end');

  for (const row of rows) addLabel(plot, row.label, -6, middle(row) + 3.5, 'end');

  const own = columns.filter(({ tower }) => !tower);
  const round = ticks(own[0]?.layer ?? 0, own.at(-1)?.layer ?? 0, width / 50);
  const ticked = own.filter(({ layer }) => round.includes(layer));
  const x = scaleOrdinal(
    ticked.map(({ layer }) => layer),
    ticked.map(middle),
  );
  addAxis(plot, axisBottom(x), bottom).select('.domain').remove();
  addLabel(plot, 'layer', -6, bottom + 13, 'end');
}
