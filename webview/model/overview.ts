import '../charts/legend';
import './model-map';
import './model.css';
import './tensor-list';

import { extent, median, min } from 'd3';
import { html, nothing, type TemplateResult } from 'lit';

import type { TensorSummary } from '../../src/protocol/inspection';
import { formatBits, formatBytes, formatShape } from '../../src/protocol/wording';
import type { ColourScale } from '../charts/colours';
import { swatch } from '../charts/legend';
import { dropdown } from '../parts/controls';
import type { Row, TensorFigure } from './figures';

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
  const placed = rows.filter(({ place }) => place);
  const values = placed.map(figure.value).filter((value): value is number => Number.isFinite(value));
  const [low, high] = extent(values);
  const knee = figure.logarithmic ? min(values.filter((value) => value > 0)) : median(values);
  const scale: ColourScale | undefined =
    low === undefined ? undefined : { kind: 'sequential', low, high, knee };
  const distinct = (key: 'layer' | 'projection'): number =>
    new Set(placed.map(({ place }) => place?.[key])).size;
  const legend = html`${scale ? html`<ql-ramp .scale=${scale} .format=${figure.format}></ql-ramp>` : nothing}
  ${values.length < distinct('layer') * distinct('projection') ? swatch('No data') : nothing}`;
  const map = html`<div class="map-scroller">
    <ql-model-map
      .rows=${rows}
      .figure=${figure}
      .scale=${scale}
      .chosen=${chosen}
      @choose=${choose}
    ></ql-model-map>
  </div>`;
  return html`<section class="overview" aria-label="Model">
    <div class="section-title">
      <h2>${placed.length > 0 ? 'Model map' : 'Figure'}</h2>
      ${dropdown('Figure', figures, figure.key, (key) => show(figures.find((known) => known.key === key) ?? figure))}
    </div>
    ${placed.length > 0 ? map : nothing}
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
