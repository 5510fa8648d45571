import '../tensor/tensor-view';
import './activations';
import './blame';
import './saliency.css';

import { Task } from '@lit/task';
import { html, nothing, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import {
  matricesOf,
  MEAN,
  PREDICTED_KL,
  type Row,
  rowNamed,
  TOTAL,
  USAGE,
  withFigures,
  withUsage,
} from '../../src/charts/figures';
import { firstToShow } from '../../src/charts/first';
import type { Inspection, TensorSummary } from '../../src/protocol/inspection';
import type { CandidateRequest } from '../../src/protocol/jobs';
import type {
  Labels,
  SaliencyProgress,
  SaliencyRequest,
  SaliencyResult,
  TensorSaliency,
} from '../../src/protocol/saliency';
import { nameCandidate, plural } from '../../src/protocol/wording';
import { host, keep, QUICK_TO_READ_BYTES, recalled } from '../host';
import { overview, tensorTitle } from '../model/overview';
import { type Choice, dropdown, field, pickerButton, tabs } from '../parts/controls';
import { copyCommand } from '../parts/exports';
import { modelHeader } from '../parts/header';
import { Job } from '../parts/job';
import { nameText, subjectOf } from '../parts/names';
import { empty, problemList } from '../parts/states';
import { View } from '../parts/view';
import type { PaneSpec } from '../tensor/pane';

const TABS = [
  { key: 'weights', label: 'Saliency', hint: 'Which weights matter, beside what rounding does to them' },
  { key: 'activations', label: 'Activations', hint: "The tensor's input, by token and channel" },
  { key: 'blame', label: 'Blame', hint: 'The KL that Fisher predicts, against the KL measured' },
] as const;

const LABEL_CHOICES: Choice<Labels>[] = [
  { key: 'sampled', label: 'Sampled' },
  { key: 'text', label: 'From the text' },
];

/** While the job runs, the map is worked out again only so often. It reports every tensor, and there may be 69,000. */
const PAUSE_MS_PER_TENSOR = 0.05;

@customElement('ql-saliency')
export class SaliencyPage extends View {
  @property({ attribute: false }) model!: Inspection;
  @property({ attribute: false }) candidate?: CandidateRequest;

  /** Given one, it is an allocator's score, and is shown beside the bits. */
  @property() metric?: string;
  @state() private request!: SaliencyRequest;
  @state() private figure = TOTAL;
  @state() private chosen?: string;
  @state() private tab: (typeof TABS)[number]['key'] = 'weights';
  /** What is known while the job runs. */
  private readonly estimates = new Map<string, TensorSaliency>();
  private hasNewEstimates = false;
  private rows: Row[] = [];
  private rowsOf?: SaliencyResult;
  private rowsMadeAt = -Infinity;

  private readonly metrics = new Task(this, {
    args: () => [],
    task: () => host.call('list', { catalogue: 'metrics' }),
  });
  private readonly job = new Job<SaliencyResult, SaliencyProgress>(
    this,
    (call) => {
      this.estimates.clear();
      this.hasNewEstimates = true;
      return host.call('saliency', this.request, call);
    },
    ({ tensors = [] }) => {
      for (const tensor of tensors) this.estimates.set(tensor.name, tensor);
      this.hasNewEstimates ||= tensors.length > 0;
    },
  );

  protected override willUpdate(changes: PropertyValues): void {
    const { result, isRunning } = this.job;
    const isDue = !isRunning || performance.now() - this.rowsMadeAt > PAUSE_MS_PER_TENSOR * this.rows.length;
    if (changes.has('model') || result !== this.rowsOf || (this.hasNewEstimates && isDue)) {
      this.rows = withUsage(
        withFigures(matricesOf(this.model), result?.tensors ?? this.estimates.values()),
        result?.usage,
      );
      this.rowsOf = result;
      this.rowsMadeAt = performance.now();
      this.hasNewEstimates = false;
    }
    if (!changes.has('model')) return;
    this.chosen = firstToShow(matricesOf(this.model), recalled.tensor)?.name;
    this.request = {
      metric: this.metric ?? 'fisher',
      labels: 'sampled',
      candidate: this.candidate,
      calibration: {},
      ...recalled.saliency,
      path: this.model.path,
    };
    if (this.model.bytes <= QUICK_TO_READ_BYTES) this.job.start();
  }

  protected override updated(): void {
    keep({ tensor: this.chosen, saliency: this.request });
  }

  private change(changes: Partial<SaliencyRequest>): void {
    this.request = { ...this.request, ...changes };
    this.job.start();
  }

  private readonly onChoose = ({ detail }: CustomEvent<string>): void => void (this.chosen = detail);

  protected override render(): TemplateResult {
    const { result } = this.job;
    const { rows } = this;
    const figures = [
      TOTAL,
      MEAN,
      ...(result?.tensors.some(({ predictedKl }) => predictedKl) ? [PREDICTED_KL] : []),
      ...(result?.usage ? [USAGE] : []),
    ];
    const figure = figures.includes(this.figure) ? this.figure : TOTAL;
    const tensor = rowNamed(rows, this.chosen);
    const quantize = html`<vscode-button secondary @click=${() => host.call('startQuantize', {})}
        >Quantize…</vscode-button
      >${copyCommand(() => ({ name: this.tab === 'blame' ? 'blame' : 'saliency', input: this.request }))}`;
    return html`${modelHeader(this.model, quantize)} ${this.settings()} ${problemList(result?.problems ?? [])}
      <main class="browser">
        ${overview({ rows, figures, figure, usage: result?.usage, chosen: this.chosen, choose: this.onChoose, show: (other) => (this.figure = other) })}
        <section class="tensor" aria-label="Tensor">
          ${tabs('View', TABS, this.tab, (tab) => (this.tab = tab))}
          ${tensor ? this.body(tensor) : empty('This checkpoint has no matrix to score.')}
        </section>
        <section class="contents" aria-label="Contents">
          <ql-tensor-list
            .rows=${rows}
            .figure=${figure}
            .chosen=${this.chosen}
            @choose=${this.onChoose}
          ></ql-tensor-list>
        </section>
      </main>`;
  }

  private settings(): TemplateResult {
    const { metric = '', labels = 'sampled', calibration = {}, candidate } = this.request;
    const { result, error } = this.job;
    const metrics =
      this.metrics.value?.map(({ name, label = name, description }) => ({
        key: name,
        label,
        hint: description,
      })) ?? [];
    const pickText = async (): Promise<void> => {
      const text = await host.call('pickText', undefined);
      if (text) this.change({ calibration: text });
    };
    const pickFormat = async (): Promise<void> => {
      const other = await host.call('pickCandidate', { source: 'format', path: this.model.path });
      if (other) this.change({ candidate: other });
    };
    return html`<div class="settings" role="region" aria-label="Settings">
      ${field(
        'Metric',
        metrics.find(({ key }) => key === metric)?.hint ?? '',
        dropdown('Metric', metrics, metric, (key) => this.change({ metric: key })),
      )}
      ${
        metric.startsWith('fisher')
          ? field(
              'Labels',
              "The tokens that the model's predictions are judged against",
              dropdown('Labels', LABEL_CHOICES, labels, (key) => this.change({ labels: key })),
            )
          : nothing
      }
      ${field('Text', 'What the model is run on', pickerButton(metric === this.metric && !calibration.file ? 'As in its recipe' : nameText(calibration), pickText))}
      ${field('Error of', 'Whose rounding error is drawn and weighed', pickerButton(candidate ? nameCandidate(candidate) : (result?.candidate ?? 'uint4'), pickFormat))}
      <span class="outcome muted"
        >${result ? plural(result.tokens, 'token') : error ? nothing : this.status()}</span
      >
    </div>`;
  }

  private status(): unknown {
    return this.job.status('Running the model', 'Run the model');
  }

  private body(tensor: TensorSummary): unknown {
    const { request, job } = this;
    if (job.error) return this.status();
    if (this.tab === 'activations')
      return html`${tensorTitle(tensor)}<ql-activations
          .request=${request}
          .tensor=${tensor}
        ></ql-activations>`;
    if (this.tab === 'blame')
      return html`<ql-blame .request=${request} .chosen=${this.chosen} @choose=${this.onChoose}></ql-blame>`;
    if (!job.result)
      return empty(
        job.isRunning
          ? 'The map fills in as the model runs. Single weights follow when it is done.'
          : 'Run the model to see which weights matter.',
      );

    const { metric, study, candidate: name } = job.result;
    const subject = subjectOf(request.path, request.candidate ?? { format: name }) ?? { path: request.path };
    const panes: PaneSpec[] = [
      {
        label: this.metrics.value?.find((known) => known.name === metric)?.label,
        layer: 'saliency',
        subject: { ...subject, saliency: { metric, study } },
      },
      { label: name, subject },
    ];
    return html`${tensorTitle(tensor)}<ql-tensor-view
        .tensor=${tensor}
        .panes=${panes}
        .layer=${this.metric ? 'bits' : 'error'}
      ></ql-tensor-view>`;
  }
}
