import '../charts/legend';
import './model-map';
import './model.css';
import './tensor-list';

import { html, nothing, type TemplateResult } from 'lit';

import { UNUSED_COLOUR } from '../../src/charts/colours';
import {
  isRoutedExpert,
  NEVER_USED,
  type Row,
  rowNamed,
  type TensorFigure,
  USAGE,
} from '../../src/charts/figures';
import { expertsNear, hasGaps, wholeExpertsNear } from '../../src/charts/map-grid';
import { modelMapOf } from '../../src/charts/model-map';
import type { MapCell } from '../../src/protocol/drawings';
import type { TensorSummary } from '../../src/protocol/inspection';
import { type ExpertUsage, usageRows } from '../../src/protocol/usage';
import { formatBits, formatBytes, formatShape } from '../../src/protocol/wording';
import { swatch } from '../charts/legend';
import { dropdown } from '../parts/controls';
import { exportPicture, exportTable } from '../parts/exports';
import { memoizeLast } from '../parts/memo';
import { term } from '../parts/terms';
import { expertsTitle } from './experts';

export interface Overview {
  rows: Row[];
  figures: TensorFigure[];
  figure: TensorFigure;
  chosen?: string;
  choose: (event: CustomEvent<string>) => void;
  show: (figure: TensorFigure) => void;
  /** What the rows' usage came from, for its export. */
  usage?: ExpertUsage;
  /** Goes above the map. */
  note?: TemplateResult | typeof nothing;
  /** Takes the place of the legend. */
  status?: TemplateResult | typeof nothing;
}

/** Choosing another tensor changes no colour. */
const mapOf = memoizeLast((rows: Row[], figure: TensorFigure) => {
  const drawing = modelMapOf(rows, figure);
  return {
    drawing,
    hasGaps: hasGaps(drawing.cells),
    hasUnused: drawing.cells.some(({ isUnused }) => isUnused),
  };
});

/** The experts to enlarge, and the name of the cell to mark: in the map of usage, one stands for all its expert's tensors. */
const focusOf = memoizeLast(
  (cells: MapCell[], figure: TensorFigure, row?: Row): { experts?: MapCell[]; marked?: string } => {
    if (figure !== USAGE) return { experts: expertsNear(cells, row?.name), marked: row?.name };
    const experts = wholeExpertsNear(cells, row?.place);
    const own =
      row && isRoutedExpert(row)
        ? experts?.find(({ place }) => place.expert === row.place?.expert)
        : undefined;
    return { experts, marked: own?.name };
  },
);

/** The model map, with its legend and its choice of figure. */
export function overview({
  rows,
  figures,
  figure,
  chosen,
  choose,
  show,
  usage,
  note = nothing,
  status = nothing,
}: Overview): TemplateResult {
  const { drawing, hasGaps, hasUnused } = mapOf(rows, figure);
  const row = rowNamed(rows, chosen);
  const { experts, marked } = focusOf(drawing.cells, figure, row);
  const { scale, notation } = drawing;
  const isMapped = drawing.cells.length > 0;
  const legend = html`${scale ? html`<span class="unit">${term(figure.label)}</span><ql-ramp .scale=${scale} .notation=${notation}></ql-ramp>` : nothing}
  ${hasUnused ? swatch(NEVER_USED, UNUSED_COLOUR) : nothing} ${hasGaps ? swatch('No data') : nothing}`;
  const map = html`<div class="map-scroller ${figure === USAGE ? 'of-usage' : ''}">
    <ql-model-map
      .drawing=${drawing}
      .rows=${rows}
      .figure=${figure}
      .chosen=${marked}
      @choose=${choose}
    ></ql-model-map>
  </div>`;
  return html`<section class="overview" aria-label="Model">
    <div class="section-title">
      <h2>${isMapped ? 'Model map' : 'Figure'}</h2>
      ${dropdown('Figure', figures, figure.key, (key) => show(figures.find((known) => known.key === key) ?? figure))}
      ${figure === USAGE && usage ? exportTable(USAGE.label, () => usageRows(usage), 'table') : nothing}
      ${scale ? exportPicture(drawing) : nothing}
    </div>
    ${note} ${isMapped ? map : nothing}
    ${
      experts
        ? html`${expertsTitle(experts, figure, row)}
            <ql-experts
              .drawing=${drawing}
              .experts=${experts}
              .rows=${rows}
              .figure=${figure}
              .chosen=${marked}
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
    <span class="tensor-facts"
      ><span class="muted"
        >${formatShape(shape)} · ${format} · ${formatBits(bitsPerWeight)} bits · ${formatBytes(bytes)}</span
      >${action}</span
    >
  </div>`;
}
