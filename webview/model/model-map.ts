import { pointer } from 'd3';
import { html, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, query } from 'lit/decorators.js';

import { describeFigure, type Row, type TensorFigure } from '../../src/charts/figures';
import { drawMap, gridOf, MAP_ROW_HEIGHT, mapHeight } from '../../src/charts/model-map';
import type { MapDrawing } from '../../src/protocol/drawings';
import { formatShape } from '../../src/protocol/wording';
import { freshSurface } from '../charts/surface';
import { hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';

/** It emits `choose` with a tensor's name. */
@customElement('ql-model-map')
export class ModelMap extends Figure {
  @property({ attribute: false }) drawing!: MapDrawing;
  @property({ attribute: false }) rows: Row[] = [];
  @property({ attribute: false }) figure!: TensorFigure;

  @query('canvas') private canvas!: HTMLCanvasElement;
  private grid!: ReturnType<typeof gridOf>;

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('drawing')) return;
    this.grid = gridOf(this.drawing);
    this.style.height = `${mapHeight(this.drawing)}px`;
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
    drawMap(freshSurface(this, { width: this.width, height: mapHeight(this.drawing) }), this.drawing);
    this.canvas.dataset.drawn = this.drawing.scale ? this.figure.key : '';
  }

  private rowAt(across: number, down: number): Row | undefined {
    const [layer, projection] = [this.grid.layers[across], this.grid.projections[down]];
    return this.rows.find(({ place }) => place && place.layer === layer && place.projection === projection);
  }

  private rowUnder(event: MouseEvent): Row | undefined {
    const [x, y] = pointer(event, this.canvas);
    return this.rowAt(
      Math.floor((x / this.canvas.clientWidth) * this.grid.layers.length),
      Math.floor(y / MAP_ROW_HEIGHT),
    );
  }

  private choose(row?: Row): void {
    if (row) this.emit('choose', row.name);
  }

  private readonly onKey = (event: KeyboardEvent): void => {
    const [across, down] =
      { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key] ?? [];
    if (across === undefined || down === undefined) return;
    event.preventDefault();
    const { layers, projections } = this.grid;
    const place = this.rows.find(({ name }) => name === this.drawing.chosen)?.place;
    this.choose(
      place
        ? this.rowAt(layers.indexOf(place.layer) + across, projections.indexOf(place.projection) + down)
        : this.rowAt(0, 0),
    );
  };

  private readonly onHover = (event: MouseEvent): void => {
    const row = this.rowUnder(event);
    if (!row) return hideTooltip();
    showTooltip(event, row.name, [
      [this.figure.label, describeFigure(this.figure, row)],
      ['Shape', formatShape(row.shape)],
      ['Format', row.format],
    ]);
  };
}
