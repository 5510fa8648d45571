/** A chart on its own, with its title and its legend, as SVG elements. */

import { select } from 'd3';

import type { ColourScale, Drawing, Notation, Size, Theme } from '../protocol/drawings';
import { addLabel } from './axes';
import { INFINITY_COLOUR, NAN_COLOUR, UNUSED_COLOUR } from './colours';
import { keyedSeries, seriesColour } from './curves';
import { describeDrawing, draw } from './draw';
import { NEVER_USED } from './figures';
import { extentOf, LAYER_STYLES, unitOf } from './layers';
import { hasGaps } from './map-grid';
import { HATCHING } from './model-map';
import { drawRamp } from './ramp';
import { keysOf } from './size-curve';
import type { Box, Brush, Corner, Plot, Raster, Surface } from './surface';

const PADDING = 20;
const [TITLE_HEIGHT, KEY_HEIGHT, RAMP_HEIGHT] = [28, 18, 34];
const RAMP_WIDTH = 300;
/** Text cannot be measured without a browser. */
const CHARACTER = 6.5;

export interface Paper extends Size {
  theme: Theme;
  /** A raster as a `data:` address. */
  encode: (raster: Raster) => string;
}

interface Key {
  label: string;
  colour: string;
}

interface Legend {
  keys: Key[];
  colours?: { unit: string; scale: ColourScale; notation?: Notation };
}

function legendOf(drawing: Drawing): Legend {
  const when = (isShown: unknown, label: string, colour: string): Key[] =>
    isShown ? [{ label, colour }] : [];
  switch (drawing.kind) {
    case 'curves':
      return {
        keys: keyedSeries(drawing).map((own) => ({ label: own.name, colour: seriesColour(drawing, own) })),
      };
    case 'size-curve':
      return { keys: keysOf(drawing) };
    case 'heatmap':
      return { keys: [], colours: drawing };
    case 'map':
      return {
        keys: [
          ...when(
            drawing.cells.some(({ isUnused }) => isUnused),
            NEVER_USED,
            UNUSED_COLOUR,
          ),
          ...when(hasGaps(drawing.cells), 'No data', HATCHING),
        ],
        colours: drawing.scale && { ...drawing, scale: drawing.scale },
      };
    case 'tensor': {
      const [{ layer, scale }, extents] = [drawing, drawing.tiles.map(extentOf)];
      const keys = [
        ...when(LAYER_STYLES[layer].threshold, `under ${LAYER_STYLES[layer].threshold}`, 'var(--paper)'),
        ...when(
          extents.some(({ hasNaN }) => hasNaN),
          'NaN',
          NAN_COLOUR,
        ),
        ...when(
          extents.some(({ hasInfinity }) => hasInfinity),
          'Inf',
          INFINITY_COLOUR,
        ),
      ];
      return { keys, colours: { unit: unitOf(layer, scale, extents), scale } };
    }
    case 'histogram': {
      const count = drawing.codepoints ? 'Count of scaled weights' : 'Count of weights';
      return {
        keys: [
          { label: count, colour: 'var(--blue)' },
          ...when(drawing.codepoints, 'Codepoints', 'var(--accent)'),
        ],
      };
    }
    default:
      return { keys: [] };
  }
}

/** The paper's size is that of the chart alone. */
export function drawSheet(element: SVGSVGElement, drawing: Drawing, paper: Paper): void {
  const [svg, { keys, colours }] = [select(element), legendOf(drawing)];
  svg.append('title').text(describeDrawing(drawing));
  const background = svg.append('rect').attr('class', 'paper');
  const page = shifted(svg.append('g').append('g'), { left: PADDING, top: PADDING });
  page.append('text').attr('class', 'title').attr('y', 12).text(drawing.title);

  const at = (corner: Corner, size: Size): Surface =>
    surfaceIn(shifted(page.append('g'), corner), { ...paper, ...size });
  let top =
    TITLE_HEIGHT + drawKeys(shifted(page.append('g'), { left: 0, top: TITLE_HEIGHT }), keys, paper.width);
  if (colours) {
    addLabel(page, colours.unit, 0, top + 10);
    const corner = { left: CHARACTER * colours.unit.length, top };
    drawRamp(at(corner, { width: RAMP_WIDTH, height: RAMP_HEIGHT }), colours.scale, colours.notation);
    top += RAMP_HEIGHT;
  }
  draw(at({ left: 0, top }, paper), drawing);

  const [width, height] = [paper.width + 2 * PADDING, top + paper.height + 2 * PADDING];
  svg.attr('viewBox', `0 0 ${width} ${height}`).attr('width', width).attr('height', height);
  background.attr('width', width).attr('height', height);
}

const shifted = (group: Plot, { left, top }: Corner): Plot =>
  group.attr('transform', `translate(${left},${top})`);

/** Gives the height that they take. */
function drawKeys(plot: Plot, keys: Key[], width: number): number {
  let [left, top] = [0, 0];
  for (const { label, colour } of keys) {
    const room = 28 + CHARACTER * label.length;
    if (left > 0 && left + room > width) [left, top] = [0, top + KEY_HEIGHT];
    addBox(plot, [left, top, 10, 10]).attr('class', 'swatch').attr('fill', colour);
    addLabel(plot, label, left + 15, top + 9);
    left += room;
  }
  return keys.length > 0 ? top + KEY_HEIGHT + 4 : 0;
}

function addBox(plot: Plot, [left, top, width, height]: Box, element = 'rect'): Plot {
  return plot
    .append<SVGGElement>(element)
    .attr('x', left)
    .attr('y', top)
    .attr('width', width)
    .attr('height', height);
}

function surfaceIn(group: Plot, paper: Paper): Surface {
  return {
    ...paper,
    plot: (origin) => shifted(group.append('g'), origin),
    // An inner svg clips what is in it.
    brush: ({ left, top }, { width, height }) =>
      brushOn(addBox(group, [left, top, width, height], 'svg'), paper),
  };
}

function brushOn(area: Plot, { encode }: Paper): Brush {
  return {
    fill: (box, colour) => addBox(area, box).attr('fill', colour).attr('shape-rendering', 'crispEdges'),
    image(raster, part, box) {
      const [left, top, width, height] = box;
      addBox(area, box).attr('class', 'paper');
      const stretched: Box = [
        left,
        top,
        (width * raster.columns) / part.columns,
        (height * raster.rows) / part.rows,
      ];
      addBox(area, stretched, 'image')
        .attr('preserveAspectRatio', 'none')
        .attr('image-rendering', 'optimizeSpeed')
        .attr('href', encode(raster));
    },
    dot: (x, y, colour) =>
      area
        .append('circle')
        .attr('class', 'swatch')
        .attr('cx', x)
        .attr('cy', y)
        .attr('r', 3)
        .attr('fill', colour),
    write: (text, x, y, _, colour = 'var(--muted)') =>
      area
        .append('text')
        .attr('x', x)
        .attr('y', y + 3.5)
        .attr('text-anchor', 'middle')
        .style('fill', colour)
        .text(text),
    outline([left, top, width, height]) {
      for (const layer of ['halo', 'outline'])
        area.append('path').attr('class', layer).attr('d', `M${left},${top}h${width}v${height}h${-width}z`);
    },
  };
}
