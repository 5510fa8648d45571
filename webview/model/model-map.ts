import { axisBottom, axisLeft, max, pointer, scaleBand, scaleLinear, sort } from 'd3';
import { html, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, query } from 'lit/decorators.js';

import { formatShape } from '../../src/protocol/wording';
import { colourOf, type ColourScale } from '../charts/colours';
import { addAxis, addLabel, freshCanvas, freshPlot, outline } from '../charts/drawing';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';
import { describeFigure, type Row, type TensorFigure } from './figures';

const ROW_HEIGHT = 16;
const AXIS_HEIGHT = 20;
const LABEL_CHARACTER = 6;

/** Layers across, projections down. It emits `choose` with a tensor's name. */
@customElement('ql-model-map')
export class ModelMap extends Figure {
  @property({ attribute: false }) rows: Row[] = [];
  @property({ attribute: false }) figure!: TensorFigure;
  @property({ attribute: false }) scale?: ColourScale;
  @property() chosen?: string;

  @query('canvas') private canvas!: HTMLCanvasElement;
  private layers: number[] = [];
  private projections: string[] = [];
  private cells = new Map<string, Row>();

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('rows')) return;
    const places = this.rows.flatMap(({ place }) => place ?? []);
    this.layers = sort(new Set(places.map(({ layer }) => layer)));
    this.projections = [...new Set(sort(places, ({ order }) => order).map(({ projection }) => projection))];
    this.cells = new Map(this.rows.map((row) => [`${row.place?.layer} ${row.place?.projection}`, row]));
    this.style.height = `${this.projections.length * ROW_HEIGHT + AXIS_HEIGHT}px`;
  }

  protected override render(): TemplateResult {
    return html`<svg aria-hidden="true"></svg>
      <canvas
        class="hatched"
        tabindex="0"
        role="application"
        aria-label="Model map: layers across, projections down. Arrow keys choose a tensor."
        @click=${(event: MouseEvent) => this.choose(this.rowUnder(event))}
        @keydown=${this.onKey}
        @pointermove=${this.onHover}
        @pointerleave=${hideTooltip}
      ></canvas>`;
  }

  protected draw(): void {
    const { layers, projections, figure, scale } = this;
    const margin = { top: 0, left: 10 + LABEL_CHARACTER * (max(projections, ({ length }) => length) ?? 0) };
    const [width, height] = [Math.max(1, this.width - margin.left), projections.length * ROW_HEIGHT];
    const [x, y] = [scaleBand(layers, [0, width]), scaleBand(projections, [0, height])];
    const box = ({ place }: Row): [number, number, number, number] => {
      const start = x(place?.layer ?? 0) ?? 0;
      return [
        Math.round(start),
        y(place?.projection ?? '') ?? 0,
        Math.round(start + x.bandwidth()) - Math.round(start),
        ROW_HEIGHT,
      ];
    };

    const context = freshCanvas(this.canvas, margin, width, height);
    const colour = scale && colourOf(scale);
    for (const row of this.rows) {
      const value = figure.value(row);
      if (!row.place || !colour || value === undefined) continue;
      context.fillStyle = colour(value);
      context.fillRect(...box(row));
    }
    for (const row of this.rows.filter(({ isPinned, place }) => isPinned && place)) {
      const [left, top, across, down] = box(row);
      outline(context, left + across / 2 - 1, top + down / 2 - 1, 2, 2);
    }
    const chosen = this.rows.find(({ name, place }) => place && name === this.chosen);
    if (chosen) outline(context, ...box(chosen));
    this.canvas.dataset.drawn = scale ? figure.key : '';

    const plot = freshPlot(this, margin);
    const ticks = scaleLinear([layers[0] ?? 0, layers.at(-1) ?? 0], [0, 1]).ticks(width / 50);
    addAxis(plot, axisBottom(x).tickValues(ticks.filter((tick) => layers.includes(tick))), height)
      .select('.domain')
      .remove();
    addAxis(plot, axisLeft(y)).selectAll('.domain, line').remove();
    addLabel(plot, 'layer', -6, height + 13, 'end');
  }

  private rowAt(across: number, down: number): Row | undefined {
    return this.cells.get(`${this.layers[across]} ${this.projections[down]}`);
  }

  private rowUnder(event: MouseEvent): Row | undefined {
    const [x, y] = pointer(event, this.canvas);
    return this.rowAt(
      Math.floor((x / this.canvas.clientWidth) * this.layers.length),
      Math.floor(y / ROW_HEIGHT),
    );
  }

  private choose(row?: Row): void {
    if (row?.place) this.emit('choose', row.name);
  }

  private readonly onKey = (event: KeyboardEvent): void => {
    const [across, down] =
      { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key] ?? [];
    if (across === undefined || down === undefined) return;
    event.preventDefault();
    const place = this.rows.find(({ name }) => name === this.chosen)?.place;
    this.choose(
      place
        ? this.rowAt(
            this.layers.indexOf(place.layer) + across,
            this.projections.indexOf(place.projection) + down,
          )
        : this.rowAt(0, 0),
    );
  };

  private readonly onHover = (event: MouseEvent): void => {
    const row = this.rowUnder(event);
    if (!row?.place) return hideTooltip();
    showTooltip(event, row.name, [
      [this.figure.label, describeFigure(this.figure, row)],
      ['Shape', formatShape(row.shape)],
      ['Format', row.format],
    ]);
  };
}
