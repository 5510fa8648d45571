import './allocation.css';

import { html, nothing, type TemplateResult } from 'lit';
import { customElement, state } from 'lit/decorators.js';
import { guard } from 'lit/directives/guard.js';
import { keyed } from 'lit/directives/keyed.js';
import { live } from 'lit/directives/live.js';

import { BITS, matricesOf, PREDICTED_KL } from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import { significant } from '../../src/charts/numbers';
import type { Allocation, Outlook } from '../../src/protocol/allocation';
import type { Inspection } from '../../src/protocol/inspection';
import type { Curves, Series } from '../../src/protocol/pictures';
import { formatBits, formatBytes, formatEstimate } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { host, inspectModel, keep, QUICK_TO_READ_BYTES, recalled } from '../host';
import { overview, tensorTitle } from '../model/overview';
import { type Choice, dropdown, field } from '../parts/controls';
import { copyCommand } from '../parts/exports';
import { modelHeader } from '../parts/header';
import { alone, failed, problemList, waiting } from '../parts/states';
import { term } from '../parts/terms';
import { View } from '../parts/view';
import { Solver } from './solver';

const UNITS: Choice<'bits' | 'size'>[] = [
  { key: 'bits', label: 'Bits per weight' },
  { key: 'size', label: 'File size' },
];
const [AUTOMATIC, KEEP] = ['automatic', 'keep'];

/** A budget, the bits that it buys, and the KL that they predict. Every change is an edit of the recipe. */
@customElement('ql-allocation')
export class AllocationPage extends View {
  @state() private model?: Inspection;
  @state() private modelError?: unknown;
  @state() private figure = BITS;
  @state() private chosen?: string;

  private modelPath?: string;
  private readonly solver: Solver = new Solver(this, ({ model }) => void this.openModel(model));

  private async openModel(path?: string): Promise<void> {
    if (!path || path === this.modelPath) return;
    this.modelPath = path;
    try {
      [this.model, this.modelError] = [await inspectModel(path), undefined];
      this.chosen = firstToShow(matricesOf(this.model), recalled.tensor)?.name;
      if (this.model.bytes <= QUICK_TO_READ_BYTES) this.solver.scoring.start();
      else this.solver.scoring.reset();
    } catch (error) {
      this.modelError = error;
    }
  }

  protected override updated(): void {
    if (this.chosen) keep({ tensor: this.chosen });
  }

  private readonly onChoose = ({ detail }: CustomEvent<string>): void => void (this.chosen = detail);

  protected override render(): TemplateResult {
    const { draft, allocation, scoring, error } = this.solver;
    if (draft?.fault ?? this.modelError) return alone(failed(draft?.fault ?? this.modelError));
    if (draft && !draft.model)
      return alone(
        html`<div class="state">
          This recipe names no model.<vscode-button @click=${() => host.call('pickModel', undefined)}
            >Choose a Model…</vscode-button
          >
        </div>`,
      );
    if (!this.model) return alone(waiting('Reading the recipe…'));
    const body = error
      ? failed(error)
      : allocation && scoring.result
        ? this.body(allocation)
        : html`<div class="state">${scoring.status('Scoring the model', 'Score the model')}</div>`;
    const save = html`<vscode-button secondary @click=${() => host.call('startQuantize', this.solver.request)}
        >Quantize…</vscode-button
      >${copyCommand(() => ({ name: 'score', input: this.solver.request }))}`;
    return html`${modelHeader(this.model, save)}${body}`;
  }

  private body(allocation: Allocation): TemplateResult {
    const { figure, chosen } = this;
    const rows = allocation.tensors;
    return html`${this.budget(allocation)} ${problemList(allocation.problems)}
      <main class="browser">
        ${overview({ rows, figures: [BITS, PREDICTED_KL], figure, chosen, choose: this.onChoose, show: (other) => (this.figure = other) })}
        <section class="tensor" aria-label="Outlook">
          ${this.pin(allocation)} ${curvesFigure(outlookChart(this.solver, allocation))} ${this.run()}
        </section>
        <section class="contents" aria-label="Contents">
          <ql-tensor-list
            .rows=${rows}
            .figure=${figure}
            .chosen=${chosen}
            @choose=${this.onChoose}
          ></ql-tensor-list>
        </section>
      </main>`;
  }

  private budget({ budget, bitsPerWeight, bytes, predictedKl }: Allocation): TemplateResult {
    const unit = budget.size === undefined ? 'bits' : 'size';
    const [least, most] = [this.solver.frontier[0], this.solver.frontier.at(-1)];
    const step = unit === 'bits' ? 0.01 : 10 ** Math.floor(Math.log10(bytes) - 2);
    const [low = 0, high = 0] = [least, most].map(
      (end) => step * Math.ceil((unit === 'bits' ? (end?.bitsPerWeight ?? 0) : (end?.bytes ?? 0)) / step),
    );
    const valueOf = (event: Event): number => (event.target as HTMLInputElement).valueAsNumber;
    const set = (field: typeof unit, value: number): unknown =>
      host.call('editRecipe', { bits: null, size: null, [field]: value });
    return html`<div class="settings budget" role="region" aria-label="Budget">
      ${field(
        'Budget',
        'It is never exceeded',
        dropdown('Unit', UNITS, unit, (other) =>
          set(other, other === 'bits' ? Math.ceil(100 * bitsPerWeight) / 100 : bytes),
        ),
      )}
      <input
        type="range"
        aria-label="Budget"
        min=${low.toFixed(2)}
        max=${high.toFixed(2)}
        step=${step}
        ?disabled=${!least}
        .value=${guard([low, high, this.solver.draft], () => live(String(budget[unit] ?? bitsPerWeight)))}
        @input=${(event: Event) => this.solver.preview({ [unit]: valueOf(event) })}
        @change=${(event: Event) => set(unit, valueOf(event))}
      />
      <output
        ><strong>${formatBits(bitsPerWeight)} bits</strong> · ${formatBytes(bytes)} · ${term('predicted KL')}
        ${significant(predictedKl)}</output
      >
    </div>`;
  }

  private pin({ tensors, overrides, menu }: Allocation): TemplateResult | typeof nothing {
    const tensor = tensors.find(({ name }) => name === this.chosen);
    if (!tensor) return nothing;
    const pinned = overrides.findLast(({ pattern }) => pattern === tensor.name)?.format;
    const choices = [
      { key: AUTOMATIC, label: tensor.isPinned && !pinned ? 'By a pattern' : 'Automatic' },
      ...[...new Set([...menu, ...(pinned && pinned !== KEEP ? [pinned] : [])])].map((key) => ({
        key,
        label: key,
      })),
      { key: KEEP, label: 'Unquantized' },
    ];
    const choose = (format: string): unknown => {
      const all = [
        ...overrides.filter(({ pattern }) => pattern !== tensor.name),
        ...(format === AUTOMATIC ? [] : [{ pattern: tensor.name, format }]),
      ];
      return host.call('editRecipe', { overrides: all.length > 0 ? all : null });
    };
    return html`${tensorTitle(tensor)}
      <div class="section-title pin">
        ${field('Pin to', 'The other tensors make up the difference', keyed(`${tensor.name} ${pinned}`, dropdown('Pin to', choices, pinned ?? AUTOMATIC, choose)))}
        <span class="muted">${term('predicted KL')} ${significant(tensor.predictedKl)}</span>
      </div>`;
  }

  private run(): TemplateResult {
    const { running, measurements } = this.solver;
    const last = measurements.at(-1);
    const button = html`<vscode-button icon="play" @click=${() => running.start()}>Run</vscode-button>`;
    return html`<div class="section-title run">
      ${running.isRunning || running.error ? running.status('Running the recipe', 'Run') : button}
      <span class="muted" role="status"
        >${last ? `At ${formatBits(last.bitsPerWeight)} bits: KL ${formatEstimate(last.kl, last.klError)}, where ${significant(last.predictedKl)} was predicted.` : 'Quantizes by this recipe, and measures its KL on the bundled text.'}</span
      >
    </div>`;
  }
}

function outlookChart({ frontier, measurements }: Solver, current: Allocation): Curves {
  const inBytes = current.budget.size !== undefined;
  const series = <Point extends Outlook>(
    name: string,
    style: Series['style'],
    points: Point[],
    y: (point: Point) => number,
  ): Series => ({
    name,
    style,
    x: points.map((point) => (inBytes ? point.bytes / 1e6 : point.bitsPerWeight)),
    y: points.map(y),
  });
  return {
    kind: 'curves',
    title: 'KL against size',
    x: { label: inBytes ? 'Megabytes' : 'True bits per weight' },
    y: { label: 'KL (nats per token)', log: true },
    series: [
      series('Predicted by Fisher', 'line', frontier, ({ predictedKl }) => predictedKl),
      series('This recipe', 'points', [current], ({ predictedKl }) => predictedKl),
      {
        ...series('Measured', 'points', measurements, ({ kl }) => kl),
        errors: measurements.map(({ klError }) => klError),
      },
    ],
  };
}
