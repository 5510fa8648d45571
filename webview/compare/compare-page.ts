import '../tensor/tensor-view';
import './compare.css';
import './token-text';
import './tradeoff-chart';

import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import type { Inspection } from '../../src/protocol/inspection';
import type { Candidate } from '../../src/protocol/jobs';
import type { CandidateSource } from '../../src/protocol/page';
import { ERROR_BY_DEPTH } from '../../src/protocol/pictures';
import type { SweepResults } from '../../src/protocol/sweep';
import { formatShape, plural } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { significant } from '../charts/numbers';
import { host, QUICK_TO_READ_BYTES, QUICK_TO_RUN_BYTES } from '../host';
import { matricesOf } from '../model/figures';
import { dropdown, field, pickerButton } from '../parts/controls';
import { modelHeader } from '../parts/header';
import { nameText, subjectOf } from '../parts/names';
import { empty, failed, problemList, progressLine, waiting } from '../parts/states';
import { View } from '../parts/view';
import { firstToShow } from '../tensor/first';
import type { PaneSpec } from '../tensor/pane';
import { scoreTable } from './score-table';
import { Scoreboard } from './scoreboard';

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
  @property({ attribute: false }) requested?: Candidate[];
  @property({ attribute: false }) sweep?: SweepResults;

  @state() private chosen?: string;
  /** The candidate whose KL colours the text. */
  @state() private read?: string;
  @state() private status: TemplateResult | undefined = waiting('Choosing formats…');
  private board!: Scoreboard;

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (!changes.has('model')) return;
    this.chosen = firstToShow(matricesOf(this.model))?.name;
    this.board = new Scoreboard(this, this.model.path);
    this.attempt(() => this.addStarters());
  }

  private attempt(work: () => Promise<void>): void {
    work().then(
      () => (this.status = undefined),
      (error: unknown) => (this.status = failed(error, () => this.attempt(work))),
    );
  }

  private async addStarters(): Promise<void> {
    if (this.sweep) return this.board.adopt(this.sweep);
    const choices = await host.call('choices', { path: this.model.path });
    const formats = STARTERS.flatMap((name) =>
      choices.filter(({ format }) => format.split(':')[0] === name).map(({ format }) => ({ format })),
    );
    const requested = this.requested ?? [];
    [...requested, ...formats].forEach((candidate, index) =>
      this.board.add(candidate, index < (requested.length ? requested.length + 1 : STARTING_PANES)),
    );
    if (this.model.architecture && this.model.bytes <= QUICK_TO_RUN_BYTES) this.board.text = {};
    if (this.model.bytes <= QUICK_TO_READ_BYTES) void this.board.measure();
  }

  private add(source: CandidateSource): void {
    this.attempt(async () => {
      const candidate = await host.call('pickCandidate', { source, path: this.model.path });
      if (!candidate) return;
      this.board.add(candidate);
      if (this.model.bytes <= QUICK_TO_READ_BYTES) void this.board.measure();
    });
  }

  protected override render(): TemplateResult {
    const actions = html`${SOURCES.map(([source, label]) => html`<vscode-button secondary icon="add" @click=${() => this.add(source)}>${label}</vscode-button>`)}`;
    return html`${modelHeader(this.model, actions)}
      <main>
        <section class="tensor" aria-label="Tensor">${this.status ?? this.tensor()}</section>
        <section class="table" aria-label="Whole model">
          <div class="section-title">
            <h2>Whole model</h2>
            ${this.textChoice()}<span class="outcome">${this.measuring()}</span>
          </div>
          ${this.runProblems()} ${scoreTable(this.board, this.chosen)}
        </section>
        ${this.chart()} ${this.depth()} ${this.tokens()}
      </main>`;
  }

  private chart(): TemplateResult {
    const { entries, evaluated } = this.board;
    const byKl = evaluated.length > 0;
    const points = (byKl ? evaluated : entries).flatMap(({ label, score }) =>
      score
        ? [
            {
              label,
              x: score.bitsPerWeight,
              y: (byKl ? score.kl : score.relativeError) ?? NaN,
              error: byKl ? score.klError : undefined,
            },
          ]
        : [],
    );
    const format = (value: number): string => (byKl ? significant(value) : `${significant(100 * value)}%`);
    return html`<ql-tradeoff-chart
      .points=${points}
      measure=${byKl ? 'KL (nats per token)' : 'Relative error'}
      .format=${format}
    ></ql-tradeoff-chart>`;
  }

  private depth(): TemplateResult | typeof nothing {
    const drawn = this.board.entries.flatMap(({ label, score }) =>
      (score?.pictures ?? []).flatMap((picture) =>
        picture.kind === 'curves' && picture.title === ERROR_BY_DEPTH ? { label, picture } : [],
      ),
    );
    const series = drawn.flatMap(({ label, picture }) =>
      picture.series.slice(0, 1).map((own) => ({ ...own, name: label })),
    );
    return drawn[0]
      ? html`<section class="depth">${curvesFigure({ ...drawn[0].picture, series })}</section>`
      : nothing;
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
        <h2>KL by token</h2>
        ${dropdown('Candidate', choices, entry.label, (label) => (this.read = label))}
        <span class="muted"
          >${plural(run?.tokens ?? 0, 'token')}; the original's perplexity is
          ${run?.reference.perplexity?.toFixed(2)}</span
        >
      </div>
      <ql-token-text .report=${entry.score.byToken} label=${entry.label}></ql-token-text>
    </section>`;
  }

  private measuring(): TemplateResult | typeof nothing {
    const { running, waiting } = this.board;
    if (running)
      return progressLine(`Measuring ${running.entry.label}`, running.progress, () =>
        running.controller.abort(),
      );
    return waiting
      ? html`<vscode-button @click=${() => this.board.measure()}>Measure</vscode-button>`
      : nothing;
  }

  private tensor(): TemplateResult {
    const matrices = matricesOf(this.model);
    const tensor = matrices.find(({ name }) => name === this.chosen);
    if (!tensor) return empty('This checkpoint has no matrix to compare.');
    const panes = this.board.entries
      .filter(({ shown }) => shown)
      .flatMap(({ label, candidate, score }): PaneSpec[] => {
        const subject = subjectOf(this.model.path, candidate, score?.path);
        return subject ? [{ label, subject }] : [];
      });
    const choices = matrices.map(({ name }) => ({ key: name, label: name }));
    return html`<div class="section-title">
        ${dropdown('Tensor', choices, tensor.name, (name) => (this.chosen = name))}<span class="muted"
          >${formatShape(tensor.shape)}</span
        >
      </div>
      ${panes.length > 0 ? html`<ql-tensor-view .tensor=${tensor} .panes=${panes} layer="error"></ql-tensor-view>` : empty('Tick a candidate below to give it a pane.')}`;
  }
}
