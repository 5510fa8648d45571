import '../charts/legend';
import './model-map';
import './model.css';
import './tensor-list';

import { html, nothing, type TemplateResult } from 'lit';

import type { Row, TensorFigure } from '../../src/charts/figures';
import { expertsNear, hasGaps } from '../../src/charts/map-grid';
import { modelMapOf } from '../../src/charts/model-map';
import type { MapDrawing } from '../../src/protocol/drawings';
import type { TensorSummary } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatShape } from '../../src/protocol/wording';
import { swatch } from '../charts/legend';
import { dropdown } from '../parts/controls';
import { exportPicture } from '../parts/exports';
import { term } from '../parts/terms';
import { expertsTitle } from './experts';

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

/** Choosing another tensor changes no colour, and a mixture of experts has tens of thousands. */
const drawn = new WeakMap<Row[], { figure: TensorFigure; map: MapDrawing }>();

function mapOf(rows: Row[], figure: TensorFigure): MapDrawing {
  const last = drawn.get(rows);
  const map = last?.figure === figure ? last.map : modelMapOf(rows, figure);
  drawn.set(rows, { figure, map });
  return map;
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
  const drawing = { ...mapOf(rows, figure), chosen };
  const experts = expertsNear(drawing.cells, chosen);
  const [{ scale, notation }, isMapped] = [drawing, drawing.cells.length > 0];
  const legend = html`${scale ? html`<span class="unit">${term(figure.label)}</span><ql-ramp .scale=${scale} .notation=${notation}></ql-ramp>` : nothing}
  ${hasGaps(drawing.cells) ? swatch('No data') : nothing}`;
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
    ${
      experts
        ? html`<div class="experts-title">${expertsTitle(experts)}</div>
            <ql-experts
              .drawing=${drawing}
              .experts=${experts}
              .rows=${rows}
              .figure=${figure}
              @choose=${choose}
            ></ql-experts>`
        : nothing
    }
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
