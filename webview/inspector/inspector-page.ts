import '../tensor/tensor-view';
import './inspector.css';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import {
  BITS,
  ERROR,
  figureOf,
  FIGURES,
  PEAK,
  type Row,
  type TensorFigure,
  withFigures,
  withMembers,
} from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import { colouredAmong } from '../../src/charts/matrix';
import type { Inspection, Problem } from '../../src/protocol/inspection';
import { scoreMetric } from '../../src/protocol/saliency';
import type { Subject } from '../../src/protocol/view';
import { formatBytes } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { matrixFigure } from '../charts/matrix';
import { host, keep, QUICK_TO_READ_BYTES, recalled } from '../host';
import { overview, tensorTitle } from '../model/overview';
import { tabs } from '../parts/controls';
import { copyCommand, exportTable } from '../parts/exports';
import { modelHeader } from '../parts/header';
import { Job } from '../parts/job';
import { empty, iconButton, problemList } from '../parts/states';
import { View } from '../parts/view';
import { metadataList } from './metadata';

const SIDES = [
  { key: 'tensor', label: 'Tensor' },
  { key: 'method', label: 'Method', hint: 'What the method found as it worked' },
] as const;

@customElement('ql-inspector')
export class InspectorPage extends View {
  @property({ attribute: false }) model!: Inspection;

  /** What to show first. */
  @property({ attribute: false }) place: Pick<Problem, 'tensor' | 'at'> = {};
  @state() private figure = BITS;
  @state() private chosen?: string;
  @state() private tab: 'tensors' | 'metadata' = 'tensors';
  @state() private side: 'tensor' | 'method' = 'tensor';
  @state() private search = '';

  private figures: TensorFigure[] = [];

  private readonly survey = new Job(this, async (call) => {
    const { figures, problems } = await host.call('survey', this.subject, call);
    return { rows: withFigures(this.model.tensors, figures), problems };
  });

  private get subject(): Subject {
    return { path: this.model.path, original: this.model.original };
  }

  private get rows(): Row[] {
    return this.survey.result?.rows ?? this.model.tensors;
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    const { tensors, bytes, original, isRemote, pictures, adapter } = this.model;
    if (changes.has('model')) {
      // Showing a tensor of the Hub fetches it, so the user chooses which.
      this.chosen = isRemote ? undefined : firstToShow(withMembers(tensors), recalled.tensor)?.name;
      this.figures = [
        ...FIGURES.filter((figure) => (figure !== ERROR || original) && !(isRemote && figure.measured)),
        ...pictures.flatMap((picture) => (picture.kind === 'tensors' ? figureOf(picture) : [])),
      ];
      // An adapter's file is small, but its products are as large as the model.
      const [change] = adapter?.changeRms ? pictures : [];
      if (change?.kind === 'tensors') this.show(figureOf(change));
      else if (bytes <= QUICK_TO_READ_BYTES && !isRemote) this.show(original ? ERROR : PEAK);
    }
    if (changes.has('place') && this.place.tensor) [this.chosen, this.side] = [this.place.tensor, 'tensor'];
  }

  protected override updated(): void {
    keep({ tensor: this.chosen });
  }

  private readonly show = (figure: TensorFigure): void => {
    this.figure = figure;
    if (figure.measured) this.survey.ensure();
  };

  private readonly onChoose = ({ detail }: CustomEvent<string>): void =>
    void (this.place = { tensor: detail });

  protected override render(): TemplateResult {
    const { rows, figure, figures, chosen, show } = this;
    const status = figure.measured ? this.survey.status('Reading the weights', 'Read the weights') : nothing;
    const problems = problemList(
      this.survey.result?.problems ?? this.model.problems,
      (problem) => (this.place = { ...problem }),
    );
    return html`${modelHeader(this.model, html`${this.actions()}${copyCommand(() => ({ name: 'inspect', input: this.subject }))}`, problems)}
      <main class="browser">
        ${overview({ rows, figures, figure, chosen, show, status, choose: this.onChoose })}
        <section class="tensor" aria-label="Tensor">${this.detail()}</section>
        <section class="contents" aria-label="Contents">${this.contents()}</section>
      </main>`;
  }

  private actions(): TemplateResult {
    const { path, original, architecture, isRemote, bytes, allocator } = this.model;
    if (isRemote)
      return html`<vscode-button icon="cloud-download" @click=${() => host.call('startDownload', undefined)}
        >Download ${formatBytes(bytes)}</vscode-button
      >`;
    if (this.model.adapter?.isMerged === false)
      return html`<vscode-button @click=${() => host.call('startQuantize', {})}>Quantize…</vscode-button>`;
    const subject = original
      ? { path: original, candidates: [{ path }], metric: allocator && scoreMetric(allocator) }
      : { path };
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
    const { metadata, tensors, path, isRemote } = this.model;
    const isEditable = /\.gguf$/i.test(path) && !isRemote;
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
          .label=${'Search'}
          @input=${(event: Event) => (this.search = (event.target as HTMLInputElement).value)}
        ></vscode-textfield>
        ${this.tab === 'metadata' && isEditable ? iconButton('edit', 'Edit GGUF Metadata', () => host.call('open', { kind: 'metadata', path })) : nothing}
        ${this.tab === 'metadata' && pairs.length > 0 ? exportTable('Metadata', () => [['Key', 'Value'], ...pairs.map(({ key, value }) => [key, value])]) : nothing}
      </div>
      ${
        this.tab === 'tensors'
          ? html`<ql-tensor-list
              .rows=${this.listed(matches)}
              .figure=${this.figure}
              .chosen=${this.chosen}
              @choose=${this.onChoose}
            ></ql-tensor-list>`
          : pairs.length > 0
            ? metadataList(this.model.path, pairs)
            : empty(
                metadata.length > 0
                  ? 'No metadata matches. Try a shorter search.'
                  : 'This checkpoint has no metadata.',
              )
      }`;
  }

  /** A stack shows its experts while it or one of them is chosen, and when a search finds only them. */
  private listed(matches: (text: string) => boolean): Row[] {
    const isFound = ({ name, format }: Row): boolean => matches(`${name} ${format}`);
    return this.rows.flatMap((row) => {
      const { members = [] } = row;
      if (!isFound(row)) return members.filter(isFound);
      const family = [row, ...members];
      return family.some(({ name }) => name === this.chosen) ? family : row;
    });
  }

  private detail(): TemplateResult {
    const drawn = this.model.pictures
      .filter((picture) => picture.kind !== 'tensors')
      .map((picture) => ({ ...picture, title: picture.title.replace(/: model\.(\S+)\.weight/, ': $1') }));
    const figures = (): TemplateResult[] =>
      drawn.map((picture) =>
        picture.kind === 'curves' ? curvesFigure(picture) : matrixFigure(colouredAmong(drawn, picture)),
      );
    if (drawn.length === 0) return this.tensor();
    return html`${tabs('View', SIDES, this.side, (side) => (this.side = side))}
    ${this.side === 'tensor' ? this.tensor() : html`<div class="gallery">${figures()}</div>`}`;
  }

  private tensor(): TemplateResult {
    const { tensors, isRemote, original } = this.model;
    const tensor = withMembers(tensors).find(({ name }) => name === this.chosen);
    if (!tensor)
      return empty(
        tensors.length === 0
          ? 'This checkpoint has no tensors.'
          : `Choose a tensor.${isRemote ? ' Only that one is fetched from the Hub.' : ''}`,
      );
    const isChange = Object.hasOwn(this.model.adapter?.changeRms ?? {}, tensor.name);
    const explore = iconButton('beaker', 'Try formats on this tensor', () =>
      host.call('open', { kind: 'explorer', path: this.model.path, tensor: tensor.name }),
    );
    return html`${tensorTitle(isChange ? { ...tensor, name: `Change to ${tensor.name}` } : tensor, tensor.shape.length === 2 && !tensor.quantized ? explore : nothing)}
      ${problemList((tensor.notes ?? []).map((note) => ({ severity: 'warning', message: `Note: ${note}.` })))}
      <ql-tensor-view
        .tensor=${tensor}
        .panes=${[{ subject: this.subject }]}
        .layer=${original ? 'error' : 'weights'}
        .at=${this.place.at}
      ></ql-tensor-view>`;
  }
}
