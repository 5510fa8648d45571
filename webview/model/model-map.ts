import type { PropertyValues } from 'lit';
import { customElement } from 'lit/decorators.js';

import { neighbour, type Step } from '../../src/charts/map-grid';
import { mapHeight } from '../../src/charts/map-layout';
import { drawMap } from '../../src/charts/model-map';
import type { MapCell } from '../../src/protocol/drawings';
import { freshSurface } from '../charts/surface';
import { TiledFigure } from './tiled-figure';

/** Kept in sight around the chosen tensor, for a title or an axis. */
const SCROLL_MARGIN = 22;

@customElement('ql-model-map')
export class ModelMap extends TiledFigure {
  protected readonly description = 'Model map: layers across, projections down. Arrow keys choose a tensor.';
  private revealed?: string;

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (changes.has('drawing')) this.style.height = `${mapHeight(this.drawing.cells)}px`;
  }

  protected draw(): void {
    const size = { width: this.width, height: mapHeight(this.drawing.cells) };
    this.tiles = drawMap(freshSurface(this, size), this.drawing).tiles;
    this.canvas.dataset.drawn = this.drawing.scale ? this.figure.key : '';
    if (this.revealed !== this.drawing.chosen) this.reveal(this.drawing.chosen);
  }

  protected neighbour(step: Step): MapCell | undefined {
    return neighbour(this.drawing.cells, this.drawing.chosen, step);
  }

  private reveal(chosen?: string): void {
    this.revealed = chosen;
    const tile = this.tiles.find(({ cells }) => cells.some(({ name }) => name === chosen));
    const scroller = this.parentElement;
    if (!tile || !scroller) return;
    const [, top, , height] = tile.box;
    const least = top + height + SCROLL_MARGIN - scroller.clientHeight;
    scroller.scrollTop = Math.min(top - SCROLL_MARGIN, Math.max(scroller.scrollTop, least));
  }
}
