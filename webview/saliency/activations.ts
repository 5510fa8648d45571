import { Task } from '@lit/task';
import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property } from 'lit/decorators.js';

import { integer, significant } from '../../src/charts/numbers';
import type { TensorSummary } from '../../src/protocol/inspection';
import type { InputReport, SaliencyRequest } from '../../src/protocol/saliency';
import { plural } from '../../src/protocol/wording';
import { host } from '../host';
import { exportTable } from '../parts/exports';
import { Job } from '../parts/job';
import { nameToken } from '../parts/names';
import { empty, failed, waiting } from '../parts/states';
import { term } from '../parts/terms';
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
  return html`<div class="outliers">
    ${listing(`Outlier channels in ${plural(tokens, 'token')}`, [
      ['Channel', '÷ median', 'Peak', 'Mean', 'RMS', 'Kurtosis'],
      ...outlierChannels.map(({ channel, ratio, max, mean, rms, kurtosis }) => [
        channel,
        ratio,
        max,
        mean,
        rms,
        kurtosis,
      ]),
    ])}
    ${listing('Outlier tokens', [
      ['Token', '÷ median', 'Sequence', 'Position'],
      ...outlierTokens.map(({ piece, ratio, sequence, position }) => [
        nameToken(piece),
        ratio,
        sequence,
        position,
      ]),
    ])}
  </div>`;
}

function listing(title: string, rows: (string | number)[][]): TemplateResult {
  const spell = (cell: string | number): string =>
    typeof cell === 'string' ? cell : Number.isInteger(cell) ? integer(cell) : significant(cell);
  const [headings = [], ...body] = rows.map((row) => row.map(spell));
  const table = html`<div class="listing" tabindex="0" role="group" aria-label=${title}>
    <table class="scores">
      <thead>
        <tr>
          ${headings.map((heading) => html`<th scope="col">${term(heading)}</th>`)}
        </tr>
      </thead>
      <tbody>
        ${body.map(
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
    <div class="toolbar">
      <h2 title="Those whose largest magnitude is at least 6 times the median's">${title}</h2>
      ${body.length > 0 ? exportTable(title, () => rows) : nothing}
    </div>
    ${body.length > 0 ? table : html`<p class="muted">None reaches 6 times the median.</p>`}
  </div>`;
}
