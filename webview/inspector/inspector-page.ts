import '../tensor/tensor-view';
import './inspector.css';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import {
  BITS,
  ERROR,
  figureOf,
  FIGURES,
  isRoutedExpert,
  PEAK,
  type Row,
  rowNamed,
  type TensorFigure,
  USAGE,
  withFigures,
  withMembers,
  withUsage,
} from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import { colouredAmong } from '../../src/charts/matrix';
import { integer } from '../../src/charts/numbers';
import type { Inspection, Problem } from '../../src/protocol/inspection';
import type { TextChoice } from '../../src/protocol/recipe';
import { scoreMetric } from '../../src/protocol/saliency';
import type { UsageRequest } from '../../src/protocol/usage';
import type { Subject } from '../../src/protocol/view';
import { formatBytes, plural } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { matrixFigure } from '../charts/matrix';
import { host, keep, QUICK_TO_READ_BYTES, recalled } from '../host';
import { overview, tensorTitle } from '../model/overview';
import { field, pickerButton, tabs } from '../parts/controls';
import { copyCommand, exportTable } from '../parts/exports';
import { modelHeader } from '../parts/header';
import { Job } from '../parts/job';
import { memoizeLast } from '../parts/memo';
import { nameText } from '../parts/names';
import { empty, iconButton, problemList } from '../parts/states';
import { View } from '../parts/view';
import { metadataList } from './metadata';

const SIDES = [
  { key: 'tensor', label: 'Tensor' },
  { key: 'method', label: 'Method', hint: 'What the method found as it worked' },
] as const;

function matcher(search: string): (text: string) => boolean {
  const words = search.toLowerCase().split(/\s+/);
  return (text) => words.every((word) => text.toLowerCase().includes(word));
}

/** A stack shows its experts while it is `open`, and when a search finds only them. */
function listed(rows: Row[], search: string, open?: Row): Row[] {
  const matches = matcher(search);
  const isFound = ({ name, format }: Row): boolean => !search || matches(`${name} ${format}`);
  return rows.flatMap((row) => {
    if (!isFound(row)) return row.members?.filter(isFound) ?? [];
    return row === open ? withMembers([row]) : row;
  });
}

/** The stack that is chosen, or one of whose experts is. */
const stackOf = (rows: Row[], chosen?: Row): Row | undefined =>
  chosen && rows.find((row) => row.members && (row === chosen || row.members.includes(chosen)));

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
  /** What expert usage is counted on. */
  private text: TextChoice = {};
  private readonly withUsage = memoizeLast(withUsage);
  private readonly listed = memoizeLast(listed);
  private readonly stackOf = memoizeLast(stackOf);

  private readonly survey = new Job(this, async (call) => {
    const { figures, problems } = await host.call('survey', this.subject, call);
    return { rows: withFigures(this.model.tensors, figures), problems };
  });

  private readonly usage = new Job(this, (call) => host.call('usage', this.usageRequest, call));

  private get usageRequest(): UsageRequest {
    return { path: this.model.path, calibration: this.text };
  }

  private get subject(): Subject {
    return { path: this.model.path, original: this.model.original };
  }

  private get rows(): Row[] {
    return this.withUsage(this.survey.result?.rows ?? this.model.tensors, this.usage.result);
  }

  protected override willUpdate(changes: PropertyValues<this>): void {
    const { tensors, bytes, original, isRemote, pictures, adapter } = this.model;
    if (changes.has('model')) {
      const all = withMembers(tensors);
      const canRoute = !isRemote && adapter?.isMerged !== false && all.some(isRoutedExpert);
      // Showing a tensor of the Hub fetches it, so the user chooses which.
      this.chosen = isRemote ? undefined : firstToShow(all, recalled.tensor)?.name;
      this.figures = [
        ...FIGURES.filter((figure) => (figure !== ERROR || original) && !(isRemote && figure.measured)),
        ...(canRoute ? [USAGE] : []),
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
    if (figure === USAGE) this.usage.ensure();
  };

  private readonly pickText = async (): Promise<void> => {
    const text = await host.call('pickText', undefined);
    if (!text) return;
    this.text = text;
    this.usage.start();
  };

  private usageText(): TemplateResult {
    const { result } = this.usage;
    return html`<div class="map-note">
      ${field('Text', 'What the model is run on', pickerButton(nameText(this.text), this.pickText))}
      <span class="muted">${result ? plural(result.tokens, 'token') : nothing}</span>
    </div>`;
  }

  private mapStatus(): TemplateResult | typeof nothing {
    if (this.figure === USAGE) return this.usage.status('Running the model', 'Run the model');
    return this.figure.measured ? this.survey.status('Reading the weights', 'Read the weights') : nothing;
  }

  private readonly onChoose = ({ detail }: CustomEvent<string>): void =>
    void (this.place = { tensor: detail });

  protected override render(): TemplateResult {
    const { rows, figure, figures, chosen, show } = this;
    const status = this.mapStatus();
    const usage = this.usage.result;
    const note = figure === USAGE ? this.usageText() : nothing;
    const command = copyCommand(() =>
      figure === USAGE
        ? { name: 'usage', input: this.usageRequest }
        : { name: 'inspect', input: this.subject },
    );
    const problems = problemList(
      [...(this.survey.result?.problems ?? this.model.problems), ...(this.usage.result?.problems ?? [])],
      (problem) => (this.place = { ...problem }),
    );
    return html`${modelHeader(this.model, html`${this.actions()}${command}`, problems)}
      <main class="browser">
        ${overview({ rows, figures, figure, chosen, show, usage, note, status, choose: this.onChoose })}
        <section class="tensor" aria-label="Tensor">${this.detail()}</section>
        <section class="contents" aria-label="Contents">${this.contents()}</section>
      </main>`;
  }

  private actions(): TemplateResult {
    const { path, original, architecture, isRemote, bytes, allocator } = this.model;
    if (isRemote)
      return html`<vscode-button
          secondary
          icon="cloud-download"
          @click=${() => host.call('startDownload', undefined)}
          >Download ${formatBytes(bytes)}</vscode-button
        ><vscode-button @click=${() => host.call('startQuantize', {})}>Quantize…</vscode-button>`;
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
    const { rows } = this;
    const matches = matcher(this.search);
    const choices = [
      { key: 'tensors' as const, label: `Tensors (${integer(tensors.length)})` },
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
              .rows=${this.listed(rows, this.search, this.stackOf(rows, rowNamed(rows, this.chosen)))}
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
    const tensor = rowNamed(tensors, this.chosen);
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
