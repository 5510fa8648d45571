import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { describeFigure, describeUsage, type Row, type TensorFigure, USAGE } from '../../src/charts/figures';
import { projectionOf, type Step } from '../../src/charts/map-grid';
import { drawExperts, expertsHeight } from '../../src/charts/model-map';
import type { MapCell } from '../../src/protocol/drawings';
import { freshSurface } from '../charts/surface';
import { TiledFigure } from './tiled-figure';

/** Above the strip: whose experts they are, and a read-out of the chosen one, which a screen reader follows. */
export function expertsTitle(
  experts: MapCell[],
  figure: TensorFigure,
  chosen?: Row,
): TemplateResult | typeof nothing {
  const [first] = experts;
  if (!first) return nothing;
  const { layer, tower } = first.place;
  const unused = experts.filter(({ isUnused }) => isUnused).length;
  const details = [
    !first.isWholeExpert && projectionOf(first.place),
    tower,
    unused > 0 && `${unused} never used`,
  ];
  return html`<div class="experts-title">
    <span
      >Experts of layer ${layer}
      <span class="muted">${details.map((text) => (text ? ` · ${text}` : ''))}</span></span
    >
    <span role="status" aria-atomic="true">${chosen ? readOut(chosen, layer, figure) : nothing}</span>
  </div>`;
}

function readOut(row: Row, layer: number, figure: TensorFigure): TemplateResult | typeof nothing {
  if (row.place?.expert === undefined) return nothing;
  const hasOwnValue = figure !== USAGE && figure.value(row) !== undefined;
  const facts = [hasOwnValue && describeFigure(figure, row), describeUsage(row)].filter(Boolean);
  return html`<span class="unseen">Layer ${layer}, </span>Expert
    ${row.place.expert}${facts.length > 0 ? `: ${facts.join(' · ')}` : ''}`;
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
    const index = this.experts.findIndex(({ name }) => name === this.chosen);
    return this.experts[index < 0 ? 0 : index + across + down * this.perLine];
  }
}
