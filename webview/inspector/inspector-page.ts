import '../tensor/tensor-view';
import './inspector.css';
import './model-map';
import './tensor-list';

import { Task, TaskStatus } from '@lit/task';
import { extent, median } from 'd3';
import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import { isCancellation } from '../../src/protocol/errors';
import type { Inspection, TensorFigures } from '../../src/protocol/inspection';
import type { Progress } from '../../src/protocol/jobs';
import type { Subject } from '../../src/protocol/view';
import { formatBits, formatBytes, formatShape } from '../../src/protocol/wording';
import type { ColourScale } from '../charts/colours';
import { swatch } from '../charts/legend';
import { host, QUICK_TO_READ_BYTES } from '../host';
import { dropdown, tabs } from '../parts/controls';
import { modelHeader } from '../parts/header';
import { empty, failed, progressLine } from '../parts/states';
import { View } from '../parts/view';
import { firstToShow } from '../tensor/first';
import { BITS, ERROR, FIGURES, PEAK, type Row, type TensorFigure } from './figures';

@customElement('ql-inspector')
export class InspectorPage extends View {
  @property({ attribute: false }) model!: Inspection;

  @state() private rows: Row[] = [];
  @state() private figure = BITS;
  @state() private chosen?: string;
  @state() private tab: 'tensors' | 'metadata' = 'tensors';
  @state() private search = '';
  @state() private progress?: Progress;

  private readonly survey = new Task(this, {
    autoRun: false,
    task: (_, { signal }) =>
      host.call('survey', this.subject, { signal, update: (progress) => (this.progress = progress) }),
    onComplete: (figures: TensorFigures[]) => {
      const byName = new Map(figures.map((tensor) => [tensor.name, tensor]));
      this.rows = this.model.tensors.map((tensor) => ({ ...tensor, ...byName.get(tensor.name) }));
    },
  });

  private get subject(): Subject {
    return { path: this.model.path, original: this.model.original };
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('model')) return;
    const { tensors, bytes, original } = this.model;
    this.rows = tensors;
    this.chosen = firstToShow(tensors)?.name;
    if (bytes <= QUICK_TO_READ_BYTES) this.show(original ? ERROR : PEAK);
  }

  private show(figure: TensorFigure): void {
    this.figure = figure;
    if (
      figure.measured &&
      this.survey.status !== TaskStatus.COMPLETE &&
      this.survey.status !== TaskStatus.PENDING
    )
      void this.survey.run();
  }

  private readonly onChoose = ({ detail }: CustomEvent<string>): void => void (this.chosen = detail);

  protected override render(): TemplateResult {
    const { path, original } = this.model;
    const compare = (): unknown =>
      host.call(
        'openCompare',
        original ? { reference: original, candidates: [{ path }] } : { reference: path },
      );
    const actions = html`<vscode-button secondary @click=${compare}
        >${original ? 'Compare with Original' : 'Compare Formats'}</vscode-button
      >
      <vscode-button ?secondary=${!!original} @click=${() => host.call('startQuantize', {})}
        >Quantize…</vscode-button
      >`;
    return html`${modelHeader(this.model, actions)}
      <main>
        <section class="overview" aria-label="Model">${this.map()}</section>
        <section class="tensor" aria-label="Tensor">${this.tensor()}</section>
        <section class="contents" aria-label="Contents">${this.contents()}</section>
      </main>`;
  }

  private map(): TemplateResult {
    const { figure, rows } = this;
    const figures = FIGURES.filter((known) => known !== ERROR || this.model.original);
    const placed = rows.filter(({ place }) => place);
    const values = placed.map(figure.value).filter((value): value is number => Number.isFinite(value));
    const [low, high] = extent(values);
    const scale: ColourScale | undefined =
      low === undefined ? undefined : { kind: 'sequential', low, high, knee: median(values) };
    const hasGaps =
      values.length < placed.length ||
      new Set(placed.map(({ place }) => place?.layer)).size *
        new Set(placed.map(({ place }) => place?.projection)).size >
        placed.length;
    const map = html`<div class="map-scroller">
      <ql-model-map
        .rows=${rows}
        .figure=${figure}
        .scale=${scale}
        .chosen=${this.chosen}
        @choose=${this.onChoose}
      ></ql-model-map>
    </div>`;
    return html`<div class="section-title">
        <h2>${placed.length > 0 ? 'Model map' : 'Figure'}</h2>
        ${dropdown('Figure', figures, figure.key, (key) => this.show(figures.find((known) => known.key === key) ?? figure))}
      </div>
      ${placed.length > 0 ? map : nothing}
      <div class="legend">
        ${this.surveyState() ?? html`${scale ? html`<ql-ramp .scale=${scale} .format=${figure.format}></ql-ramp>` : nothing} ${hasGaps ? swatch('No data') : nothing}`}
      </div>`;
  }

  private surveyState(): TemplateResult | undefined {
    const { status, error } = this.survey;
    if (status === TaskStatus.PENDING)
      return progressLine('Reading the weights', this.progress, () => this.survey.abort());
    if (status !== TaskStatus.ERROR || !this.figure.measured) return undefined;
    const retry = (): void => void this.survey.run();
    return isCancellation(error)
      ? html`<vscode-button secondary @click=${retry}>Read the weights</vscode-button>`
      : failed(error, retry);
  }

  private contents(): TemplateResult {
    const { metadata, tensors } = this.model;
    const words = this.search.toLowerCase().split(/\s+/);
    const matches = (text: string): boolean => words.every((word) => text.toLowerCase().includes(word));
    const choices = [
      { key: 'tensors' as const, label: `Tensors (${tensors.length})` },
      { key: 'metadata' as const, label: 'Metadata' },
    ];
    const pairs = metadata.filter(({ key, value }) => matches(`${key} ${value}`));
    return html`<div class="toolbar">
        ${tabs('Contents', choices, this.tab, (tab) => (this.tab = tab))}
        <vscode-textfield
          placeholder="Search"
          label="Search"
          @input=${(event: Event) => (this.search = (event.target as HTMLInputElement).value)}
        ></vscode-textfield>
      </div>
      ${
        this.tab === 'tensors'
          ? html`<ql-tensor-list
              .rows=${this.rows.filter(({ name, format }) => matches(`${name} ${format}`))}
              .figure=${this.figure}
              .chosen=${this.chosen}
              @choose=${this.onChoose}
            ></ql-tensor-list>`
          : pairs.length > 0
            ? html`<dl class="metadata" tabindex="0">
                ${pairs.map(
                  ({ key, value }) =>
                    html`<dt>${key}</dt>
                      <dd>${value}</dd>`,
                )}
              </dl>`
            : empty(
                metadata.length > 0
                  ? 'No metadata matches. Try a shorter search.'
                  : 'This checkpoint has no metadata.',
              )
      }`;
  }

  private tensor(): TemplateResult {
    const tensor = this.model.tensors.find(({ name }) => name === this.chosen);
    if (!tensor) return empty('This checkpoint has no tensors.');
    const { name, shape, format, bitsPerWeight, bytes } = tensor;
    return html`<div class="section-title">
        <h2 class="name">${name}</h2>
        <span class="muted"
          >${formatShape(shape)} · ${format} · ${formatBits(bitsPerWeight)} bits · ${formatBytes(bytes)}</span
        >
      </div>
      <ql-tensor-view
        .tensor=${tensor}
        .panes=${[{ subject: this.subject }]}
        .layer=${this.model.original ? 'error' : 'weights'}
      ></ql-tensor-view>`;
  }
}
