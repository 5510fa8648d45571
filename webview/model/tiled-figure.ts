import { pointer } from 'd3';
import { html, type TemplateResult } from 'lit';
import { property, query } from 'lit/decorators.js';

import { describeFigure, type Row, type TensorFigure } from '../../src/charts/figures';
import type { Step } from '../../src/charts/map-grid';
import { shownIn, type Tile, tileAt } from '../../src/charts/map-layout';
import { mappedRows } from '../../src/charts/model-map';
import type { MapCell, MapDrawing } from '../../src/protocol/drawings';
import { formatShape } from '../../src/protocol/wording';
import { type Fact, hideTooltip, showTooltip } from '../parts/tooltip';
import { Figure } from '../parts/view';

const STEPS: Partial<Record<string, Step>> = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

/** Tensors as tiles, to point at and to walk through. It emits `choose` with a tensor's name. */
export abstract class TiledFigure extends Figure {
  @property({ attribute: false }) drawing!: MapDrawing;
  @property({ attribute: false }) rows: Row[] = [];
  @property({ attribute: false }) figure!: TensorFigure;

  @query('canvas') protected canvas!: HTMLCanvasElement;
  /** As last drawn. */
  protected tiles: Tile[] = [];
  protected abstract readonly description: string;
  private readonly rowsByName = new WeakMap<Row[], Map<string, Row>>();

  protected abstract neighbour(step: Step): MapCell | undefined;

  protected override render(): TemplateResult {
    return html`<svg aria-hidden="true"></svg>
      <canvas
        tabindex="0"
        role="application"
        aria-label=${this.description}
        @click=${this.onClick}
        @keydown=${this.onKey}
        @pointermove=${this.onHover}
        @pointerleave=${hideTooltip}
      ></canvas>`;
  }

  private tileUnder(event: MouseEvent): Tile | undefined {
    return tileAt(this.tiles, ...pointer(event, this.canvas));
  }

  private rowNamed(name: string): Row | undefined {
    const byName =
      this.rowsByName.get(this.rows) ?? new Map(mappedRows(this.rows).map((row) => [row.name, row]));
    this.rowsByName.set(this.rows, byName);
    return byName.get(name);
  }

  private choose(cell?: MapCell): void {
    if (cell) this.emit('choose', cell.name);
  }

  private readonly onClick = (event: MouseEvent): void => {
    const tile = this.tileUnder(event);
    this.choose(tile && shownIn(tile));
  };

  private readonly onKey = (event: KeyboardEvent): void => {
    const step = STEPS[event.key];
    if (!step) return;
    event.preventDefault();
    this.choose(this.neighbour(step));
  };

  private readonly onHover = (event: MouseEvent): void => {
    const tile = this.tileUnder(event);
    const cell = tile && shownIn(tile);
    const row = cell && this.rowNamed(cell.name);
    if (!row) return hideTooltip();
    const facts: Fact[] = [
      [this.figure.label, describeFigure(this.figure, row)],
      ['Shape', formatShape(row.shape)],
      ['Format', row.format],
    ];
    const experts = tile.cells.flatMap(({ place }) => place.expert ?? []);
    if (experts.length > 1) facts.push(['Largest of', `experts ${experts[0]} to ${experts.at(-1)}`]);
    showTooltip(event, row.name, facts);
  };
}
