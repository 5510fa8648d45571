import '../tensor/tensor-view';
import './inspector.css';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import type { Inspection } from '../../src/protocol/inspection';
import type { Subject } from '../../src/protocol/view';
import { host, QUICK_TO_READ_BYTES } from '../host';
import { BITS, ERROR, FIGURES, PEAK, type Row, type TensorFigure, withFigures } from '../model/figures';
import { overview, tensorTitle } from '../model/overview';
import { tabs } from '../parts/controls';
import { modelHeader } from '../parts/header';
import { Job } from '../parts/job';
import { empty } from '../parts/states';
import { View } from '../parts/view';
import { firstToShow } from '../tensor/first';

@customElement('ql-inspector')
export class InspectorPage extends View {
  @property({ attribute: false }) model!: Inspection;

  @state() private figure = BITS;
  @state() private chosen?: string;
  @state() private tab: 'tensors' | 'metadata' = 'tensors';
  @state() private search = '';

  private readonly survey = new Job(this, async (call) =>
    withFigures(this.model.tensors, await host.call('survey', this.subject, call)),
  );

  private get subject(): Subject {
    return { path: this.model.path, original: this.model.original };
  }

  private get rows(): Row[] {
    return this.survey.result ?? this.model.tensors;
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('model')) return;
    const { tensors, bytes, original } = this.model;
    this.chosen = firstToShow(tensors)?.name;
    if (bytes <= QUICK_TO_READ_BYTES) this.show(original ? ERROR : PEAK);
  }

  private readonly show = (figure: TensorFigure): void => {
    this.figure = figure;
    if (figure.measured) this.survey.ensure();
  };

  private readonly onChoose = ({ detail }: CustomEvent<string>): void => void (this.chosen = detail);

  protected override render(): TemplateResult {
    const { rows, figure, chosen, show } = this;
    const figures = FIGURES.filter((known) => known !== ERROR || this.model.original);
    const status = figure.measured ? this.survey.status('Reading the weights', 'Read the weights') : nothing;
    return html`${modelHeader(this.model, this.actions())}
      <main class="browser">
        ${overview({ rows, figures, figure, chosen, show, status, choose: this.onChoose })}
        <section class="tensor" aria-label="Tensor">${this.tensor()}</section>
        <section class="contents" aria-label="Contents">${this.contents()}</section>
      </main>`;
  }

  private actions(): TemplateResult {
    const { path, original, architecture } = this.model;
    const subject = original ? { path: original, candidates: [{ path }] } : { path };
    const open = (kind: 'compare' | 'saliency') => () => host.call('open', { kind, ...subject });
    return html`${architecture ? html`<vscode-button secondary @click=${open('saliency')}>Show Saliency</vscode-button>` : nothing}
      <vscode-button secondary @click=${open('compare')}
        >${original ? 'Compare with Original' : 'Compare Formats'}</vscode-button
      >
      <vscode-button ?secondary=${!!original} @click=${() => host.call('startQuantize', {})}
        >Quantize…</vscode-button
      >`;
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
    return html`${tensorTitle(tensor)}
      <ql-tensor-view
        .tensor=${tensor}
        .panes=${[{ subject: this.subject }]}
        .layer=${this.model.original ? 'error' : 'weights'}
      ></ql-tensor-view>`;
  }
}
