import '../charts/chart';
import './heatmap';

import { Task, TaskStatus } from '@lit/task';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';
import { keyed } from 'lit/directives/keyed.js';

import { meaningsIn } from '../../src/charts/glossary';
import { significant } from '../../src/charts/numbers';
import type { ColourScale } from '../../src/protocol/drawings';
import type { Position, Region, Shape } from '../../src/protocol/geometry';
import type { LayerName, Probe, Subject, TensorDetail } from '../../src/protocol/view';
import { formatPercent, plural } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { host } from '../host';
import { term } from '../parts/terms';
import { View } from '../parts/view';
import { describePosition, probeFacts } from './readout';

export interface PaneSpec {
  label?: string;
  subject: Subject;
  /** It stays on this layer, whichever the others show. */
  layer?: LayerName;
  /** The tokens, where rows are tokens. */
  rowNames?: string[];
}

/** One subject's tensor: heatmap, histogram and picked block. It passes on the heatmap's events. */
@customElement('ql-pane')
export class Pane extends View {
  @property({ attribute: false }) spec!: PaneSpec;
  @property({ attribute: false }) tensor!: string;
  @property({ attribute: false }) shape!: Shape;
  @property({ attribute: false }) layer!: LayerName;
  @property({ attribute: false }) view!: Region;
  @property({ attribute: false }) scale?: ColourScale;
  @property({ attribute: false }) picked?: Position;

  /** The engine answers in turn, and the picture must not queue behind the figures. */
  @state() private hasPicture = false;

  private readonly detail = new Task(this, {
    args: () => [this.hasPicture],
    task: async ([ready], { signal }) =>
      ready && !this.spec.layer ? host.call('detail', this.viewed, { signal }) : undefined,
  });

  private readonly probe = new Task(this, {
    args: () => [this.picked],
    task: async ([at], { signal }) =>
      at && host.call('probe', { ...this.viewed, ...at, scans: true }, { signal }),
  });

  private get viewed(): { subject: Subject; tensor: string } {
    return { subject: this.spec.subject, tensor: this.tensor };
  }

  override disconnectedCallback(): void {
    super.disconnectedCallback();
    this.detail.abort();
  }

  protected override render(): TemplateResult {
    const detail = this.detail.value;
    const probe = this.probe.status === TaskStatus.ERROR ? undefined : this.probe.value;
    const pass = ({ type, detail }: CustomEvent): void => this.emit(type, detail);
    const onExtent = (event: CustomEvent): void => {
      this.hasPicture = true;
      pass(event);
    };
    const heatmap = html`<ql-heatmap
      .viewed=${this.viewed}
      .rowNames=${this.spec.rowNames}
      .layer=${this.layer}
      .shape=${this.shape}
      .view=${this.view}
      .scale=${this.scale}
      .marked=${probe && (probe.block?.region ?? { row: probe.row, column: probe.column, rows: 1, columns: 1 })}
      @move=${pass}
      @pick=${pass}
      @extent=${onExtent}
    ></ql-heatmap>`;
    if (this.spec.rowNames) return heatmap;
    return html`<div class="pane-title">
        ${this.spec.label ? html`<h2>${this.spec.label}</h2>` : nothing}<span
          title=${detail ? `${figures(detail)}\n${meaningsIn('RMS')}` : ''}
          class="muted"
          >${detail && figures(detail)}</span
        >
      </div>
      ${keyed(this.layer, heatmap)}
      <div class="pane-charts">
        <figure>${detail ? histogram(detail) : nothing}</figure>
        <figure aria-live="polite">
          ${this.spec.layer ? pickedScore(probe) : probe ? pickedBlock(probe) : html`<figcaption>Click a weight to see its numbers and its block.</figcaption>`}
        </figure>
        ${probe?.block?.scan && !this.spec.layer ? curvesFigure(probe.block.scan) : nothing}
      </div>`;
  }
}

function figures({ rms, peak, nonFinite, relativeError }: TensorDetail): string {
  const error =
    relativeError !== undefined && Number.isFinite(relativeError) && `error ${formatPercent(relativeError)}`;
  return [
    error,
    `RMS ${significant(rms)}`,
    `peak ${significant(peak)}`,
    nonFinite > 0 && plural(nonFinite, 'non-finite value'),
  ]
    .filter(Boolean)
    .join(' · ');
}

function histogram(detail: TensorDetail): TemplateResult {
  const caption = detail.codepoints
    ? html`Count of scaled weights, with <span class="codepoint-key">${term('codepoints')}</span>`
    : 'Count of weights';
  return html`<figcaption>${caption}</figcaption>
    <ql-chart
      class="histogram"
      .drawing=${{ ...detail, kind: 'histogram', title: `Histogram of ${detail.name}` }}
    ></ql-chart>`;
}

function pickedBlock(probe: Probe): TemplateResult {
  const facts = probeFacts(probe).map(([term, value]) => `${term.toLowerCase()} ${value}`);
  const caption = `${describePosition(probe)}: ${facts.join(', ')}`;
  return html`<figcaption title=${caption}>${caption}</figcaption>
    ${probe.block ? html`<ql-chart class="number-line" .drawing=${{ kind: 'block', title: `${describePosition(probe)}: its block, and the levels that it was rounded to`, block: probe.block }}></ql-chart>` : nothing}`;
}

function pickedScore(probe?: Probe): TemplateResult | typeof nothing {
  return probe?.saliency === undefined
    ? nothing
    : html`<figcaption>${describePosition(probe)}: saliency ${significant(probe.saliency)}</figcaption>`;
}
