import '../charts/chart';
import './explorer.css';

import { Task } from '@lit/task';
import { html, nothing, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import type { DISTRIBUTIONS, ExplorationRequest, Explored } from '../../src/protocol/exploration';
import type { Axis, Curves, Series } from '../../src/protocol/pictures';
import { formatBits, formatPercent } from '../../src/protocol/wording';
import { curvesFigure } from '../charts/curves';
import { host, keep, recalled } from '../host';
import { type Choice, dropdown, field } from '../parts/controls';
import { copyCommand } from '../parts/exports';
import { empty, failed, iconButton, waiting } from '../parts/states';
import { term } from '../parts/terms';
import { View } from '../parts/view';

const STARTERS = ['int4', 'nf4', 'student4', 'grid4.25'];

type SourceKey = (typeof DISTRIBUTIONS)[number] | 'tensor';

const SOURCES: Choice<SourceKey>[] = [
  { key: 'normal', label: 'Normal' },
  { key: 'laplace', label: 'Laplace' },
  { key: 'student', label: "Student's t" },
];

/** Formats on a distribution or a tensor: where their codepoints lie, and what each bit buys. */
@customElement('ql-explorer')
export class ExplorerPage extends View {
  @property({ attribute: false }) tensor?: { path: string; tensor: string };
  @state() private chosen?: SourceKey;
  @state() private nu = 5;
  @state() private formats = recalled.formats ?? STARTERS;

  /** One format that fails leaves the others standing. */
  private readonly results = new Task(this, {
    args: () => [this.source, this.nu, this.formats] as const,
    task: (_, { signal }) => {
      const { source, formats } = this.request;
      keep({ formats });
      return Promise.all(
        formats.map((format) =>
          host.call('explore', { source, formats: [format] }, { signal }).then(
            ([explored]) => ({ format, explored }),
            (error: unknown) => ({ format, error }),
          ),
        ),
      );
    },
  });

  private get source(): SourceKey {
    return this.chosen ?? (this.tensor ? 'tensor' : 'student');
  }

  private get request(): ExplorationRequest {
    const { source, nu, tensor, formats } = this;
    return {
      formats,
      source: source === 'tensor' ? (tensor ?? { distribution: 'normal' }) : { distribution: source, nu },
    };
  }

  protected override render(): TemplateResult {
    const choices = this.tensor
      ? [{ key: 'tensor' as const, label: this.tensor.tensor }, ...SOURCES]
      : SOURCES;
    const valueOf = (event: Event): string => (event.target as HTMLInputElement).value.trim();
    const add = (event: KeyboardEvent): void => {
      if (event.key !== 'Enter' || !valueOf(event)) return;
      this.formats = [...new Set([...this.formats, valueOf(event)])];
      (event.target as HTMLInputElement).value = '';
    };
    const freedom = html`<vscode-textfield
      class="freedom"
      .label=${'Degrees of freedom'}
      .value=${String(this.nu)}
      @change=${(event: Event) => (this.nu = Number(valueOf(event)))}
    ></vscode-textfield>`;
    return html`<header>
        <h1>Format Explorer</h1>
        <div class="actions">${copyCommand(() => ({ name: 'explore', input: this.request }))}</div>
      </header>
      <div class="settings" role="region" aria-label="Settings">
        ${field(
          'Data',
          'What is rounded',
          dropdown('Data', choices, this.source, (key) => (this.chosen = key)),
        )}
        ${this.source === 'student' ? field('Degrees of freedom', 'The fewer, the heavier the tails', freedom) : nothing}
        ${field('Add a format', 'Type one, and press Enter', html`<vscode-textfield .label=${'Add a format'} placeholder="laplace3:scaling=signmax" @keydown=${add}></vscode-textfield>`)}
      </div>
      ${this.results.value ? this.body(this.results.value) : waiting('Rounding…')}`;
  }

  private body(results: { format: string; explored?: Explored; error?: unknown }[]): TemplateResult {
    const card = ({ format, explored, error }: (typeof results)[number]): TemplateResult =>
      html`<figure class="format">
        <div class="section-title">
          <h2>${format}</h2>
          <span class="muted"
            >${explored && `${formatBits(explored.bitsPerWeight)} bits · error ${formatPercent(explored.relativeError)}`}</span
          >
          <span class="outcome"
            >${iconButton('close', `Remove ${format}`, () => (this.formats = this.formats.filter((own) => own !== format)))}</span
          >
        </div>
        ${explored ? html`<ql-chart class="histogram" .drawing=${{ ...explored, kind: 'histogram', title: `Codepoints of ${format}` }}></ql-chart>` : failed(error)}
      </figure>`;
    const all = results.flatMap(({ explored }) => explored ?? []);
    return html`<main>
      <section aria-label="Codepoints">
        <p class="muted">
          Count of scaled values, with each format's <span class="codepoint-key">${term('codepoints')}</span>
        </p>
        ${results.length > 0 ? results.map(card) : empty('Add a format above.')}
      </section>
      <section aria-label="Error against bits">
        ${curvesFigure(errorChart(all, 'Error against bits', { label: 'Relative error', log: true }, () => 1))}
        ${curvesFigure(errorChart(all, 'The same, with the gain of each bit taken out', { label: 'Relative error × 2^bits' }, (bits) => 2 ** bits))}
      </section>
    </main>`;
  }
}

function errorChart(all: Explored[], title: string, y: Axis, factor: (bits: number) => number): Curves {
  const series = all.map(({ format, widths }): Series => ({
    name: widths.length > 1 ? format.replace(/[\d.]+/, '') : format,
    style: widths.length > 1 ? 'line' : 'points',
    x: widths.map(({ bitsPerWeight }) => bitsPerWeight),
    y: widths.map(({ relativeError, bitsPerWeight }) => relativeError * factor(bitsPerWeight)),
    names: widths.map((own) => own.format),
  }));
  return { kind: 'curves', title, x: { label: 'True bits per weight' }, y, series };
}
