import { extent } from 'd3';
import { html, type PropertyValues, type TemplateResult } from 'lit';
import { customElement, property, state } from 'lit/decorators.js';

import type { Curves } from '../../src/protocol/pictures';
import type {
  Blamed,
  BlameProgress,
  BlameRequest,
  BlameResult,
  GRAINS,
  SaliencyRequest,
} from '../../src/protocol/saliency';
import { curvesFigure } from '../charts/curves';
import { host } from '../host';
import { type Choice, dropdown } from '../parts/controls';
import { Job } from '../parts/job';
import { empty } from '../parts/states';
import { View } from '../parts/view';

const GRAIN_CHOICES: Choice<(typeof GRAINS)[number]>[] = [
  { key: 'block', label: 'One layer at a time' },
  { key: 'tensor', label: 'One tensor at a time' },
];

/** Measured KL against Fisher's prediction. It emits `choose` with a tensor's name. */
@customElement('ql-blame')
export class Blame extends View {
  @property({ attribute: false }) request!: SaliencyRequest;
  @property() chosen?: string;

  @state() private grain: NonNullable<BlameRequest['measure']> = 'block';
  private sofar: Blamed[] = [];

  private readonly job = new Job<BlameResult, BlameProgress>(
    this,
    (call) => ((this.sofar = []), host.call('blame', { ...this.request, measure: this.grain }, call)),
    ({ suspects = [] }) => this.sofar.push(...suspects),
  );

  protected override willUpdate(changes: PropertyValues): void {
    if (!changes.has('request') && !changes.has('grain')) return;
    this.job.reset();
    this.sofar = [];
  }

  override disconnectedCallback(): void {
    super.disconnectedCallback();
    this.job.reset();
  }

  protected override render(): TemplateResult {
    const suspects = this.job.result?.suspects ?? this.sofar;
    const chosen = suspects.find(({ tensors }) => tensors.includes(this.chosen ?? ''))?.name;
    const choose = ({ detail }: CustomEvent<string>): void =>
      this.emit('choose', suspects.find(({ name }) => name === detail)?.tensors[0]);
    return html`<div class="section-title">
        ${dropdown('Quantize', GRAIN_CHOICES, this.grain, (grain) => (this.grain = grain))}
        ${this.job.status('Measuring', 'Measure')}
      </div>
      ${suspects.length > 0 ? curvesFigure({ ...scatter(suspects), chosen }, choose) : empty(`This runs the model once for each ${this.grain}, with that ${this.grain} alone quantized, to check what Fisher predicts.`)}`;
  }
}

function scatter(suspects: Blamed[]): Curves {
  const [x, y] = [suspects.map(({ predictedKl = NaN }) => predictedKl), suspects.map(({ kl = NaN }) => kl)];
  const [low = 1, high = 1] = extent([...x, ...y].filter((kl) => kl > 0));
  return {
    kind: 'curves',
    title: 'Where the KL comes from',
    x: { label: 'KL predicted by Fisher (nats)', log: true },
    y: { label: 'Measured KL (nats)', log: true },
    series: [
      {
        name: 'Quantized alone',
        style: 'points',
        x,
        y,
        errors: suspects.map(({ klError = 0 }) => klError),
        names: suspects.map(({ name }) => name),
      },
      { name: 'A perfect prediction', style: 'guide', x: [low, high], y: [low, high] },
    ],
  };
}
