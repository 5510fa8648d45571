import type { PropertyValues } from 'lit';
import { customElement } from 'lit/decorators.js';

import { USAGE } from '../../src/charts/figures';
import { neighbour, type Step } from '../../src/charts/map-grid';
import { mapHeight, type Tile } from '../../src/charts/map-layout';
import { drawMap } from '../../src/charts/model-map';
import type { MapCell } from '../../src/protocol/drawings';
import { freshSurface } from '../charts/surface';
import { TiledFigure } from './tiled-figure';

/** Kept in sight around the chosen tensor, for a title or an axis. */
const SCROLL_MARGIN = 22;

@customElement('ql-model-map')
export class ModelMap extends TiledFigure {
  /** What has been scrolled into sight. */
  private revealed?: string;

  protected get description(): string {
    return this.figure === USAGE
      ? 'Model map: layers across, experts down. Arrow keys choose an expert.'
      : 'Model map: layers across, projections down. Arrow keys choose a tensor.';
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (changes.has('drawing')) this.style.height = `${mapHeight(this.drawing.cells)}px`;
  }

  protected draw(): void {
    const size = { width: this.width, height: mapHeight(this.drawing.cells) };
    this.tiles = drawMap(freshSurface(this, size), this.drawing).tiles;
    this.canvas.dataset.drawn = this.drawing.scale ? this.figure.key : '';
  }

  protected neighbour(step: Step): MapCell | undefined {
    return neighbour(this.drawing.cells, this.chosen, step);
  }

  protected override markChosen(tile: Tile): void {
    super.markChosen(tile);
    const scroller = this.parentElement;
    const shown = `${this.figure === USAGE} ${this.chosen}`;
    if (!scroller || this.revealed === shown) return;
    this.revealed = shown;
    const [, top, , height] = tile.box;
    const least = top + height + SCROLL_MARGIN - scroller.clientHeight;
    scroller.scrollTop = Math.min(top - SCROLL_MARGIN, Math.max(scroller.scrollTop, least));
  }
}
