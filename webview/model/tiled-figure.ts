import { pointer } from 'd3';
import { html, type PropertyValues, type TemplateResult } from 'lit';
import { property, query } from 'lit/decorators.js';

import {
  describeFigure,
  describeUsage,
  type Row,
  rowNamed,
  type TensorFigure,
  USAGE,
} from '../../src/charts/figures';
import type { Step } from '../../src/charts/map-grid';
import { shownIn, type Tile, tileAt } from '../../src/charts/map-layout';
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

/** The mark of the chosen tile is at least this wide and high. */
const SMALLEST_MARK = 4;

/** Tensors as tiles, to point at and to walk through. It emits `choose` with a tensor's name. */
export abstract class TiledFigure extends Figure {
  @property({ attribute: false }) drawing!: MapDrawing;
  @property({ attribute: false }) rows: Row[] = [];
  @property({ attribute: false }) figure!: TensorFigure;

  @property() chosen?: string;

  @query('.chosen-tile') private mark!: HTMLElement;
  @query('canvas') protected canvas!: HTMLCanvasElement;
  /** As last drawn. */
  protected tiles: Tile[] = [];
  protected abstract readonly description: string;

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
      ></canvas>
      <div class="chosen-tile" hidden></div>`;
  }

  /** The mark lies over the canvas, so that moving it draws no tile again. An update with no changes is the theme's. */
  protected override updated(changes: PropertyValues): void {
    const keepsTiles =
      changes.size > 0 && [...changes.keys()].every((key) => key === 'chosen' || key === 'height');
    if (!keepsTiles) super.updated(changes);
    const tile = this.tiles.find(({ cells }) => cells.some(({ name }) => name === this.chosen));
    this.mark.hidden = !tile;
    if (tile) this.markChosen(tile);
  }

  protected markChosen({ box: [left, top, width, height] }: Tile): void {
    const wider = Math.max(0, SMALLEST_MARK - width);
    const higher = Math.max(0, SMALLEST_MARK - height);
    Object.assign(this.mark.style, {
      left: `calc(${this.canvas.style.left} + ${left - wider / 2}px)`,
      top: `${top - higher / 2}px`,
      width: `${width + wider}px`,
      height: `${height + higher}px`,
    });
  }

  private tileUnder(event: MouseEvent): Tile | undefined {
    return tileAt(this.tiles, ...pointer(event, this.canvas));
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
    const row = cell && rowNamed(this.rows, cell.name);
    if (!row) return hideTooltip();
    const usage = describeUsage(row);
    const facts: Fact[] = usage ? [[USAGE.label, usage]] : [];
    if (cell.isWholeExpert)
      return showTooltip(event, `Expert ${cell.place.expert} of layer ${cell.place.layer}`, facts);
    if (!cell.isUnused) facts.unshift([this.figure.label, describeFigure(this.figure, row)]);
    facts.push(['Shape', formatShape(row.shape)], ['Format', row.format]);
    const experts = tile.cells.flatMap(({ place }) => place.expert ?? []);
    if (experts.length > 1) facts.push(['Largest of', `experts ${experts[0]} to ${experts.at(-1)}`]);
    showTooltip(event, row.name, facts);
  };
}
