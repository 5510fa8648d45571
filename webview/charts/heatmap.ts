/** A matrix that a method drew, with the ends of its bands marked. */

import './legend';

import { axisBottom, axisLeft, extent, median, pointer, type ScaleLinear, scaleLinear } from 'd3';
import { html, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { area, contains, inBlocks, whole } from '../../src/protocol/geometry';
import type { Heatmap, Picture } from '../../src/protocol/pictures';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { colourOf, type ColourScale } from './colours';
import { addAxis, addLabel, freshCanvas, freshPlot, outline, roundTicks } from './drawing';
import { significant } from './numbers';

const MARGIN = { top: 22, right: 12, bottom: 32, left: 50 };

/** Heatmaps of one unit share their colours, so that they can be compared. */
function scaleFor(picture: Heatmap, all: readonly Picture[]): ColourScale {
  const values = all.flatMap((other) =>
    other.kind === 'heatmap' && other.unit === picture.unit ? other.values : [],
  );
  const [low = 0, high = 1] = extent(values);
  const knee = high > 8 * (median(values, Math.abs) ?? high) ? median(values, Math.abs) : undefined;
  const reach = Math.max(-low, high);
  return low < 0
    ? { kind: 'diverging', low: -reach, high: reach, knee }
    : { kind: 'sequential', low, high, knee };
}

@customElement('ql-matrix')
export class MatrixChart extends Figure {
  @property({ attribute: false }) picture!: Heatmap;
  @property({ attribute: false }) scale!: ColourScale;

  protected override render(): TemplateResult {
    const { title, x, y } = this.picture;
    return html`<canvas></canvas
      ><svg
        role="img"
        aria-label="${title}: by ${y.label} and ${x.label}"
        @pointermove=${this.onHover}
        @pointerleave=${hideTooltip}
      ></svg>`;
  }

  private get axes(): [x: ScaleLinear<number, number>, y: ScaleLinear<number, number>] {
    const { rows, columns } = this.picture.shape;
    return [
      scaleLinear([0, columns], [0, this.width - MARGIN.left - MARGIN.right]),
      scaleLinear([0, rows], [0, this.height - MARGIN.top - MARGIN.bottom]),
    ];
  }

  protected draw(): void {
    const { shape, cell, values, cuts = [], x: across, y: down } = this.picture;
    const [[x, y], canvas, colour] = [this.axes, this.querySelector('canvas'), colourOf(this.scale)];
    const [width, height, { columns }] = [x(shape.columns), y(shape.rows), inBlocks(shape, cell)];
    if (!canvas || width <= 0 || height <= 0) return;
    const context = freshCanvas(canvas, MARGIN, width, height);
    values.forEach((value, index) => {
      context.fillStyle = colour(value);
      const [left, top] = [x((index % columns) * cell.columns), y(Math.floor(index / columns) * cell.rows)];
      context.fillRect(left, top, x(cell.columns) + 1, y(cell.rows) + 1);
    });
    for (const cut of cuts) outline(context, x(cut), -4, 0, height + 8);

    const plot = freshPlot(this, MARGIN);
    const ticks = (scale: typeof x, count: number): number[] =>
      roundTicks(scale, count).filter(Number.isInteger);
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
    addLabel(plot, `↓ ${down.label}`, 4 - MARGIN.left, -10);
    addLabel(plot, `${across.label} →`, width, height + 29, 'end');
  }

  private readonly onHover = (event: MouseEvent): void => {
    const [{ shape, cell, values, unit, x: across, y: down }, [x, y], [left, top]] = [
      this.picture,
      this.axes,
      pointer(event, this),
    ];
    const at = {
      row: Math.floor(y.invert(top - MARGIN.top)),
      column: Math.floor(x.invert(left - MARGIN.left)),
    };
    if (!contains(whole(shape), at)) return hideTooltip();
    const value =
      values[
        Math.floor(at.row / cell.rows) * inBlocks(shape, cell).columns + Math.floor(at.column / cell.columns)
      ];
    showTooltip(event, `${down.label} ${at.row}, ${across.label.toLowerCase()} ${at.column}`, [
      [area(cell) > 1 ? `${unit}, at most` : unit, significant(value ?? NaN)],
    ]);
  };
}

export function heatmapFigure(picture: Heatmap, all: readonly Picture[]): TemplateResult {
  const scale = scaleFor(picture, all);
  return html`<figure class="picture tall">
    <figcaption><h3>${picture.title}</h3></figcaption>
    <ql-matrix .picture=${picture} .scale=${scale}></ql-matrix>
    <div class="legend"><ql-ramp .scale=${scale}></ql-ramp><span class="unit">${picture.unit}</span></div>
  </figure>`;
}
