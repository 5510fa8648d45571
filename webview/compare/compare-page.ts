import '../charts/chart';
import '../tensor/tensor-view';
import './compare.css';
import './token-text';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import { depthOf } from '../../src/charts/curves';
import { matricesOf } from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import { tradeoffOf } from '../../src/charts/tradeoff';
import type { PromptChoice } from '../../src/protocol/answers';
import type { Inspection, TensorSummary } from '../../src/protocol/inspection';
import type { CandidateRequest } from '../../src/protocol/jobs';
import type { CandidateSource, Choices } from '../../src/protocol/page';
import { scoreRows } from '../../src/protocol/scores';
import type { SweepResults } from '../../src/protocol/sweep';
import { formatShape, plural } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { host, keep, QUICK_TO_READ_BYTES, QUICK_TO_RUN_BYTES, recalled } from '../host';
import { dropdown, field, pickerButton } from '../parts/controls';
import { copyCommand, exportTable } from '../parts/exports';
import { modelHeader } from '../parts/header';
import { nameText, subjectOf } from '../parts/names';
import { empty, failed, iconButton, problemList, progressLine, waiting } from '../parts/states';
import { term } from '../parts/terms';
import { View } from '../parts/view';
import type { PaneSpec } from '../tensor/pane';
import { answersView } from './answers-view';
import { scoreTable } from './score-table';
import { Scoreboard } from './scoreboard';
import { tensorChoice } from './tensor-choice';

/** What Compare opens with. The first few get a pane. */
const STARTERS = ['uint4', 'nvfp4', 'mxfp4', 'nf4', 'uint3', 'uint5', 'fp8'];
const STARTING_PANES = 3;

const SOURCES: [CandidateSource, string][] = [
  ['format', 'Format…'],
  ['method', 'Method…'],
  ['recipe', 'Recipe…'],
  ['path', 'Checkpoint…'],
];

@customElement('ql-compare')
export class ComparePage extends View {
  @property({ attribute: false }) model!: Inspection;
  @property({ attribute: false }) requested?: CandidateRequest[];
  @property({ attribute: false }) sweep?: SweepResults;

  @state() private chosen?: string;
  /** The candidate whose KL colours the text. */
  @state() private read?: string;
  @state() private prompts: PromptChoice = recalled.prompts ?? {};
  @state() private status: TemplateResult | undefined = waiting('Choosing formats…');
  private board!: Scoreboard;
  private matrices: TensorSummary[] = [];

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('model')) return;
    this.matrices = matricesOf(this.model);
    this.chosen = firstToShow(this.matrices, recalled.tensor)?.name;
    this.board = new Scoreboard(this, this.model.path);
    this.attempt(() => this.addStarters());
  }

  protected override updated(): void {
    const candidates = this.board.entries.map(({ candidate, shown }) => ({ candidate, shown }));
    if (!this.status) keep({ tensor: this.chosen, candidates, text: this.board.text, prompts: this.prompts });
  }

  private attempt(work: () => Promise<void>): void {
    work().then(
      () => (this.status = undefined),
      (error: unknown) => (this.status = failed(error, () => this.attempt(work))),
    );
  }

  private async addStarters(): Promise<void> {
    if (this.sweep) return this.board.adopt(this.sweep);
    for (const { candidate, shown } of recalled.candidates ?? (await this.starters()))
      this.board.add(candidate, shown);
    this.board.text =
      recalled.text ?? (this.model.architecture && this.model.bytes <= QUICK_TO_RUN_BYTES ? {} : undefined);
    if (this.model.bytes <= QUICK_TO_READ_BYTES) this.board.measure();
  }

  private async starters(): Promise<NonNullable<Choices['candidates']>> {
    const choices = await host.call('choices', { path: this.model.path, only: STARTERS });
    const formats = STARTERS.flatMap((name) =>
      choices.filter(({ format }) => format.split(':')[0] === name).map(({ format }) => ({ format })),
    );
    const requested = this.requested ?? [];
    const panes = requested.length > 0 ? requested.length + 1 : STARTING_PANES;
    return [...requested, ...formats].map((candidate, index) => ({ candidate, shown: index < panes }));
  }

  private add(source: CandidateSource): void {
    this.attempt(async () => {
      const candidate = await host.call('pickCandidate', { source, path: this.model.path });
      if (!candidate) return;
      this.board.add(candidate);
      if (this.model.bytes <= QUICK_TO_READ_BYTES) this.board.measure();
    });
  }

  protected override render(): TemplateResult {
    const { scores, entries, text, prompts } = this.board;
    const request = {
      reference: this.model.path,
      candidates: entries.map(({ candidate }) => candidate),
      text,
      generate: prompts,
    };
    const actions = html`${SOURCES.map(([source, label]) => html`<vscode-button secondary icon="add" @click=${() => this.add(source)}>${label}</vscode-button>`)}
    ${copyCommand(() => ({ name: 'compare', input: request }))}`;
    const depth = depthOf(scores);
    return html`${modelHeader(this.model, actions)}
      <main>
        <section class="tensor" aria-label="Tensor">${this.status ?? this.tensor()}</section>
        <section class="table" aria-label="Whole model">
          <div class="section-title">
            <h2>Whole model</h2>
            ${this.textChoice()}<span class="outcome">${this.measuring()}</span>${this.exports()}
          </div>
          ${this.runProblems()}
          <div class="rows">${scoreTable(this.board, this.chosen)}</div>
        </section>
        <ql-chart class="tradeoff" .drawing=${tradeoffOf(scores)}></ql-chart>
        ${this.model.architecture ? answersView(this.board, this.prompts, (changes) => (this.prompts = { ...this.prompts, ...changes })) : nothing}
        ${depth ? html`<section class="depth">${curvesFigure(depth)}</section>` : nothing} ${this.tokens()}
      </main>`;
  }

  private exports(): TemplateResult {
    const { scores, run, text, entries, generation } = this.board;
    const comparison = {
      reference: run?.reference ?? { name: this.model.name, bytes: this.model.bytes },
      tokens: run?.tokens,
      generation,
      candidates: scores.map((score) => ({ ...score, byToken: undefined })),
      problems: entries.flatMap(({ problems = [] }) => problems),
    };
    const request = { reference: this.model.path, comparison, text: text?.file && nameText(text) };
    return html`<span class=${scores.length > 0 ? '' : 'not-yet'}>
      ${exportTable('Comparison', () => scoreRows(scores))}
      ${iconButton('book', 'Export as an HTML report…', () => host.call('exportReport', request))}
    </span>`;
  }

  private textChoice(): TemplateResult | typeof nothing {
    const { board } = this;
    const pick = async (): Promise<void> => {
      const text = await host.call('pickText', undefined);
      if (text) board.measureOn(text);
    };
    if (board.text)
      return field('KL on', 'The text that the models are run on', pickerButton(nameText(board.text), pick));
    return this.model.architecture
      ? html`<vscode-button secondary @click=${pick}>Measure KL…</vscode-button>`
      : nothing;
  }

  private runProblems(): TemplateResult | typeof nothing {
    const { runFailure } = this.board;
    const all = [
      ...this.board.entries.flatMap(({ problems = [] }) => problems),
      ...(runFailure ? [{ severity: 'warning' as const, message: runFailure }] : []),
    ];
    return problemList([...new Map(all.map((problem) => [problem.message, problem])).values()]);
  }

  private tokens(): TemplateResult | typeof nothing {
    const { evaluated, run } = this.board;
    const entry = evaluated.find(({ label }) => label === this.read) ?? evaluated[0];
    if (!entry?.score?.byToken) return nothing;
    const choices = evaluated.map(({ label }) => ({ key: label, label }));
    return html`<section class="text" aria-label="KL by token">
      <div class="section-title">
        <h2>${term('KL by token')}</h2>
        ${dropdown('Candidate', choices, entry.label, (label) => (this.read = label))}
        <span class="muted"
          >${plural(run?.tokens ?? 0, 'token')}; the original's ${term('perplexity')} is
          ${run?.reference.perplexity?.toFixed(2)}</span
        >
      </div>
      <ql-token-text .report=${entry.score.byToken} label=${entry.label}></ql-token-text>
    </section>`;
  }

  private measuring(): TemplateResult | typeof nothing {
    const { running, waiting } = this.board;
    if (running?.task === 'scores')
      return progressLine(`Measuring ${running.entry.label}`, running.progress, () =>
        running.controller.abort(),
      );
    if (this.board.isPending('scores'))
      return html`<span class="muted">Waiting for the answers below…</span>`;
    return waiting
      ? html`<vscode-button @click=${() => this.board.measure()}>Measure</vscode-button>`
      : nothing;
  }

  private tensor(): TemplateResult {
    const { matrices } = this;
    const tensor = matrices.find(({ name }) => name === this.chosen);
    if (!tensor) return empty('This checkpoint has no matrix to compare.');
    const panes = this.board.entries
      .filter(({ shown }) => shown)
      .flatMap(({ label, candidate, score }): PaneSpec[] => {
        const subject = subjectOf(this.model.path, candidate, score?.path);
        return subject ? [{ label, subject }] : [];
      });
    return html`<div class="section-title">
        ${tensorChoice(matrices, tensor, (name) => (this.chosen = name))}<span class="muted"
          >${formatShape(tensor.shape)}</span
        >
      </div>
      ${panes.length > 0 ? html`<ql-tensor-view .tensor=${tensor} .panes=${panes} layer="error"></ql-tensor-view>` : empty('Tick a candidate below to give it a pane.')}`;
  }
}
