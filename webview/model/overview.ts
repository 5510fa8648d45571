import '../charts/legend';
import './model-map';
import './model.css';
import './tensor-list';

import { html, nothing, type TemplateResult } from 'lit';

import type { Row, TensorFigure } from '../../src/charts/figures';
import { hasGaps, modelMapOf } from '../../src/charts/model-map';
import type { TensorSummary } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatShape } from '../../src/protocol/wording';
import { swatch } from '../charts/legend';
import { dropdown } from '../parts/controls';
import { exportPicture } from '../parts/exports';
import { term } from '../parts/terms';

export interface Overview {
  rows: Row[];
  figures: TensorFigure[];
  figure: TensorFigure;
  chosen?: string;
  choose: (event: CustomEvent<string>) => void;
  show: (figure: TensorFigure) => void;
  /** Takes the place of the legend. */
  status?: TemplateResult | typeof nothing;
}

/** The model map, with its legend and its choice of figure. */
export function overview({
  rows,
  figures,
  figure,
  chosen,
  choose,
  show,
  status = nothing,
}: Overview): TemplateResult {
  const drawing = modelMapOf(rows, figure, chosen);
  const [{ scale, notation }, isMapped] = [drawing, drawing.cells.length > 0];
  const legend = html`${scale ? html`<span class="unit">${term(figure.label)}</span><ql-ramp .scale=${scale} .notation=${notation}></ql-ramp>` : nothing}
  ${hasGaps(drawing) ? swatch('No data') : nothing}`;
  const map = html`<div class="map-scroller">
    <ql-model-map .drawing=${drawing} .rows=${rows} .figure=${figure} @choose=${choose}></ql-model-map>
  </div>`;
  return html`<section class="overview" aria-label="Model">
    <div class="section-title">
      <h2>${isMapped ? 'Model map' : 'Figure'}</h2>
      ${dropdown('Figure', figures, figure.key, (key) => show(figures.find((known) => known.key === key) ?? figure))}
      ${scale ? exportPicture({ ...drawing, chosen: undefined }) : nothing}
    </div>
    ${isMapped ? map : nothing}
    <div class="legend">${status === nothing ? legend : status}</div>
  </section>`;
}

export function tensorTitle(
  { name, shape, format, bitsPerWeight, bytes }: TensorSummary,
  action: unknown = nothing,
): TemplateResult {
  return html`<div class="section-title">
    <h2 class="name">${name}</h2>
    <span class="muted"
      >${formatShape(shape)} · ${format} · ${formatBits(bitsPerWeight)} bits · ${formatBytes(bytes)}</span
    >${action}
  </div>`;
}
