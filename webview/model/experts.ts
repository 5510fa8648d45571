import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { projectionOf, type Step } from '../../src/charts/map-grid';
import { drawExperts, expertsHeight } from '../../src/charts/model-map';
import type { MapCell } from '../../src/protocol/drawings';
import { freshSurface } from '../charts/surface';
import { TiledFigure } from './tiled-figure';

export function expertsTitle([first]: MapCell[]): TemplateResult | typeof nothing {
  if (!first) return nothing;
  const { layer, tower } = first.place;
  return html`Experts of layer ${layer}
    <span class="muted">· ${projectionOf(first.place)}${tower ? ` · ${tower}` : ''}</span>`;
}

/** One cell of the map enlarged, so that each of its experts can be chosen. */
@customElement('ql-experts')
export class Experts extends TiledFigure {
  @property({ attribute: false }) experts: MapCell[] = [];

  protected readonly description = 'The experts of one layer. Arrow keys choose an expert.';
  private perLine = 1;

  protected override willUpdate(): void {
    this.style.height = `${expertsHeight(this.experts.length)}px`;
  }

  protected draw(): void {
    const size = { width: this.width, height: expertsHeight(this.experts.length) };
    const { tiles, perLine } = drawExperts(freshSurface(this, size), this.drawing, this.experts);
    this.tiles = tiles;
    this.perLine = perLine;
  }

  protected neighbour([across, down]: Step): MapCell | undefined {
    const index = this.experts.findIndex(({ name }) => name === this.drawing.chosen);
    return this.experts[index < 0 ? 0 : index + across + down * this.perLine];
  }
}
