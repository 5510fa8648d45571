/** What the inputs of the linear layers look like. Weights that share an input share its figures. */

import type { Hooks } from '../model/forward';
import { weightOf } from '../model/modules';
import {
  countTokens,
  finalStates,
  loadHead,
  type Network,
  type RunControl,
  type Sequence,
} from '../model/stream';
import { scatterRows, stackRows } from '../tensor/algebra';
import { owning, scoped } from '../tensor/scope';
import { Sums } from '../tensor/sums';
import { COLUMN, ROW, type Tensor } from '../tensor/tensor';

/** The rows of an input's `channels`. */
export const CHANNEL_FIGURES = ['max', 'mean', 'meanSquare', 'kurtosis'] as const;
/** How many tokens of the first sequence are kept whole, to be looked at. */
export const SAMPLED_TOKENS = 256;

export interface InputFigures {
  /** The weights that read this input. */
  weights: string[];
  /** Fewer than all for an expert. */
  tokens: number;
  tensors: Partial<Record<'channels' | 'peaks' | 'sample' | 'hessian', Tensor>>;
}

export interface Observation extends RunControl {
  /** `hessian` is XᵀX over the number of tokens. */
  quantity: 'activations' | 'hessian';
  /** The tensors are freed once it returns. */
  deliver: (figures: InputFigures) => Promise<void>;
}

/** Runs the model forwards, delivering each layer's inputs as it is passed. */
export async function observeInputs(
  network: Network,
  sequences: readonly Sequence[],
  job: Observation,
): Promise<void> {
  using gatherer = new Gatherer(sequences, job);
  using finals = await finalStates(network, sequences, {
    ...job,
    hooksFor: (index) => gatherer.hooks(index),
    afterLayer: () => gatherer.deliver(),
  });
  using head = await loadHead(network);
  finals.forEach((x, index) => {
    const hooks = gatherer.hooks(index);
    scoped(() => void hooks.input?.([weightOf(network.architecture.head)], head.decoder(hooks).headInput(x)));
  });
  await gatherer.deliver();
}

class Gatherer implements Disposable {
  private readonly sums = new Sums();
  private readonly inputs = new Map<string, Omit<InputFigures, 'tensors'>>();

  constructor(
    private readonly sequences: readonly Sequence[],
    private readonly job: Observation,
  ) {}

  [Symbol.dispose](): void {
    this.sums[Symbol.dispose]();
  }

  hooks(sequence: number): Hooks {
    return {
      input: (weights, x, tokens) => {
        const key = weights.join();
        this.inputs.set(key, { weights, tokens: (this.inputs.get(key)?.tokens ?? 0) + x.shape.rows });
        if (this.job.quantity === 'hessian') this.sums.addGram(key, x);
        else scoped(() => this.addFigures(key, x, sequence, tokens));
        return x;
      },
    };
  }

  async deliver(): Promise<void> {
    for (const [key, input] of this.inputs) {
      const mean = (name: string): Tensor | undefined => this.sums.get(name)?.divide(input.tokens);
      using tensors = owning(
        scoped(() =>
          this.job.quantity === 'hessian' ? { hessian: mean(key) } : this.figures(key, input.tokens),
        ),
      );
      await this.job.deliver({ ...input, tensors });
    }
    this.inputs.clear();
    this.sums[Symbol.dispose]();
  }

  private addFigures(
    key: string,
    x: Tensor,
    sequence: number,
    tokens: Uint32Array = new Uint32Array(x.shape.rows).map((_, row) => row),
  ): void {
    const { sums, sequences } = this;
    // Powers are taken about the first mean seen, or a large mean would cancel the kurtosis away.
    if (!sums.get(`${key} origin`)) sums.add(`${key} origin`, x.pool(COLUMN, 'sum').divide(x.shape.rows));
    const first = x.subtract(sums.get(`${key} origin`) ?? 0);
    const second = first.map('square');
    sums.add(
      `${key} powers`,
      stackRows(
        [first, second, second.multiply(first), second.map('square')].map((power) =>
          power.pool(COLUMN, 'sum'),
        ),
      ),
    );
    sums.add(`${key} max`, x.pool(COLUMN, 'extreme').abs(), 'max');

    const offset = countTokens(sequences.slice(0, sequence));
    sums.add(
      `${key} peaks`,
      scatterRows(
        x.pool(ROW, 'extreme').abs(),
        tokens.map((token) => token + offset),
        countTokens(sequences),
      ),
    );
    if (sequence > 0) return;
    const length = sequences[0]?.length ?? 0;
    sums.add(
      `${key} sample`,
      scatterRows(x, tokens, length).sliceRows({ start: 0, end: Math.min(length, SAMPLED_TOKENS) }),
    );
  }

  private figures(key: string, tokens: number): InputFigures['tensors'] {
    const [origin, powers, max, peaks, sample] = ['origin', 'powers', 'max', 'peaks', 'sample'].map((name) =>
      this.sums.get(`${key} ${name}`),
    );
    if (!origin || !powers || !max) return {};
    const moment = (order: number): Tensor =>
      powers.sliceRows({ start: order - 1, end: order }).divide(tokens);
    const [m1, m2, m3, m4] = [moment(1), moment(2), moment(3), moment(4)];
    const shift = m1.map('square');
    const variance = m2.subtract(shift).max(0);
    const fourth = m4
      .subtract(m1.multiply(m3).multiply(4))
      .add(shift.multiply(m2.multiply(6).subtract(shift.multiply(3))));
    const mean = origin.add(m1);
    // A constant channel has no kurtosis, and gets zero.
    return {
      channels: stackRows([
        max,
        mean,
        variance.add(mean.map('square')),
        fourth.divide(variance).divide(variance).finiteOr(0),
      ]),
      peaks,
      sample,
    };
  }
}

/** An outlier is at least this many times the median of its kind. */
export const OUTLIER_RATIO = 6;

/** The indices whose peak stands out, largest first. Zeros, where an expert saw nothing, do not count. */
export function findOutliers(peaks: Float32Array): { index: number; ratio: number }[] {
  const sorted = peaks.filter((peak) => peak > 0).sort();
  const median = sorted[Math.floor(sorted.length / 2)] ?? Infinity;
  const ratios = Array.from(peaks, (peak, index) => ({ index, ratio: peak / median }));
  return ratios.filter(({ ratio }) => ratio >= OUTLIER_RATIO).sort((a, b) => b.ratio - a.ratio);
}

/** One of an input's `channels`, as a row. */
export const channelFigure = (channels: Tensor, figure: (typeof CHANNEL_FIGURES)[number]): Tensor =>
  channels.sliceRows({ start: CHANNEL_FIGURES.indexOf(figure), end: CHANNEL_FIGURES.indexOf(figure) + 1 });
