import { Task } from '@lit/task';
import { html, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import type { TensorSummary } from '../../src/protocol/inspection';
import type { InputReport, SaliencyRequest } from '../../src/protocol/saliency';
import { plural } from '../../src/protocol/wording';
import { integer, significant } from '../charts/numbers';
import { host } from '../host';
import { Job } from '../parts/job';
import { nameToken } from '../parts/names';
import { empty, failed, waiting } from '../parts/states';
import { View } from '../parts/view';
import type { PaneSpec } from '../tensor/pane';

/** The input of one linear layer, token by channel, with the channels and tokens that stand out. */
@customElement('ql-activations')
export class Activations extends View {
  @property({ attribute: false }) request!: SaliencyRequest;
  @property({ attribute: false }) tensor!: TensorSummary;

  private readonly study = new Job(
    this,
    async (call) =>
      (await host.call('saliency', { ...this.request, metric: 'weight-activation' }, call)).study,
  );

  private readonly input = new Task(this, {
    args: () => [this.study.result, this.tensor] as const,
    task: async ([study, tensor], { signal }) => {
      if (!study) return undefined;
      const report = await host.call(
        'input',
        { path: this.request.path, study, tensor: tensor.name },
        { signal },
      );
      if ('reason' in report) return report;
      const pane: PaneSpec = {
        layer: 'activations',
        subject: { path: this.request.path, inputs: study },
        rowNames: report.pieces.map(nameToken),
      };
      return {
        report,
        panes: [pane],
        sample: { ...tensor, shape: [report.pieces.length, tensor.shape[1] ?? 1] },
      };
    },
  });

  protected override willUpdate(changes: PropertyValues<this>): void {
    if (changes.has('request')) this.study.start();
  }

  override disconnectedCallback(): void {
    super.disconnectedCallback();
    this.study.reset();
  }

  protected override render(): TemplateResult {
    const { value, error } = this.input;
    if (!this.study.result)
      return html`<div class="state">
        ${this.study.status('Gathering activations', 'Gather activations')}
      </div>`;
    if (error) return failed(error);
    if (!value) return waiting('Reading…');
    if ('reason' in value) return empty(value.reason);
    const { report, panes, sample } = value;
    return html`${report.pieces.length > 0 ? html`<ql-tensor-view .tensor=${sample} .panes=${panes}></ql-tensor-view>` : empty('No token of the first sequence reached this tensor.')}
    ${outliers(report)}`;
  }
}

function outliers({ tokens, outlierChannels, outlierTokens }: InputReport): TemplateResult {
  const times = (ratio: number): string => `${significant(ratio)}×`;
  return html`<div class="outliers">
    ${listing(
      `Outlier channels in ${plural(tokens, 'token')}`,
      ['Channel', '÷ median', 'Peak', 'Mean', 'RMS', 'Kurtosis'],
      outlierChannels.map(({ channel, ratio, max, mean, rms, kurtosis }) => [
        integer(channel),
        times(ratio),
        ...[max, mean, rms, kurtosis].map((value) => significant(value)),
      ]),
    )}
    ${listing(
      'Outlier tokens',
      ['Token', '÷ median', 'Sequence', 'Position'],
      outlierTokens.map(({ piece, ratio, sequence, position }) => [
        nameToken(piece),
        times(ratio),
        integer(sequence),
        integer(position),
      ]),
    )}
  </div>`;
}

function listing(title: string, headings: string[], rows: string[][]): TemplateResult {
  const table = html`<div class="listing" tabindex="0">
    <table class="scores" aria-label=${title}>
      <thead>
        <tr>
          ${headings.map((heading) => html`<th scope="col">${heading}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${rows.map(
          ([first, ...cells]) =>
            html`<tr>
              <th scope="row">${first}</th>
              ${cells.map((cell) => html`<td>${cell}</td>`)}
            </tr>`,
        )}
      </tbody>
    </table>
  </div>`;
  return html`<div>
    <h3 title="Those whose largest magnitude is at least 6 times the median's">${title}</h3>
    ${rows.length > 0 ? table : html`<p class="muted">None reaches 6 times the median.</p>`}
  </div>`;
}
