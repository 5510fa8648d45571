/** What the inputs of the linear layers look like. Weights that share an input share its figures. */

import type { Hooks } from '../model/forward';
import {
  countTokens,
  finalStates,
  loadHead,
  type Network,
  type RunControl,
  type Sequence,
} from '../model/stream';
import { itemAt } from '../protocol/lists';
import { indices, scatterRows, stackRows } from '../tensor/algebra';
import { withPrecision } from '../tensor/precision';
import { owning, scoped, unscoped } from '../tensor/scope';
import { Sums } from '../tensor/sums';
import { ROW, type Tensor } from '../tensor/tensor';
import { sharesLeft } from './compensation';
import { InputStats } from './input-stats';

/** The rows of an input's `channels`. */
export const CHANNEL_FIGURES = ['max', 'mean', 'meanSquare', 'kurtosis'] as const;
/** How many tokens of the first sequence are kept whole, to be looked at. */
export const SAMPLED_TOKENS = 256;

export interface InputFigures {
  /** The weights that read this input. */
  weights: string[];
  /** Fewer than all for an expert. */
  tokens: number;
  tensors: Partial<Record<'channels' | 'peaks' | 'sample' | 'hessian' | 'left', Tensor>>;
}

export interface InputPass extends RunControl {
  /** `hessian` is XᵀX over the number of tokens, and `compensation` what GPTQ would leave of each channel's error. */
  quantity: 'activations' | 'hessian' | 'compensation';
  /** The tensors are freed once it returns. */
  deliver: (figures: InputFigures) => Promise<void>;
}

/** Runs the model forwards, delivering each layer's inputs as it is passed. */
export async function observeInputs(
  network: Network,
  sequences: readonly Sequence[],
  job: InputPass,
): Promise<void> {
  const { precision = 'fast' } = job;
  using gatherer = new Gatherer(sequences, job);
  using finals = await finalStates(network, sequences, {
    ...job,
    precision,
    hooksFor: (index) => gatherer.hooks(index),
    afterLayer: () => gatherer.deliver(),
  });
  using head = await loadHead(network);
  finals.forEach((x, index) => {
    const hooks = gatherer.hooks(index);
    const see = (): void =>
      void hooks.input?.([network.architecture.head.weight], head.decoder(hooks).headInput(x));
    withPrecision(precision, () => scoped(see));
  });
  await gatherer.deliver();
}

/** What a pass gathers of one input. */
interface Collector extends Disposable {
  /** `x` is [tokens, channels], for those `tokens` of a sequence. */
  add(x: Tensor, sequence: number, tokens: Uint32Array): void;
  /** Call it within a scope. */
  figures(): InputFigures['tensors'];
}

function channelCollector(sequences: readonly Sequence[]): Collector {
  const stats = new InputStats({ absMax: true, moments: true });
  /** Each token's peak, and the start of the first sequence, at their places in the text. */
  const byToken = new Sums();
  const addByToken: Collector['add'] = (x, sequence, tokens) => {
    const offset = countTokens(sequences.slice(0, sequence));
    const places = tokens.map((token) => token + offset);
    byToken.add('peaks', scatterRows(x.pool(ROW, 'extreme').abs(), places, countTokens(sequences)));
    if (sequence > 0) return;
    const { length } = itemAt(sequences, 0);
    byToken.add(
      'sample',
      scatterRows(x, tokens, length).sliceRows({ start: 0, end: Math.min(length, SAMPLED_TOKENS) }),
    );
  };
  return {
    add(x, sequence, tokens) {
      stats.add(x);
      scoped(() => addByToken(x, sequence, tokens));
    },
    figures() {
      const { mean, variance, kurtosis } = stats.moments();
      return {
        channels: stackRows([stats.absMax(), mean, variance.add(mean.map('square')), kurtosis]),
        peaks: byToken.get('peaks'),
        sample: byToken.get('sample'),
      };
    },
    [Symbol.dispose]: () => owning([stats, byToken])[Symbol.dispose](),
  };
}

function hessianCollector(): Collector {
  const stats = new InputStats({ hessian: true });
  return {
    add: (x) => stats.add(x),
    figures: () => ({ hessian: stats.hessian() }),
    [Symbol.dispose]: () => stats[Symbol.dispose](),
  };
}

/** It keeps the inputs themselves: for experts they are far smaller than their Hessians. */
function compensationCollector(): Collector {
  const inputs = owning<Tensor[]>([]);
  return {
    add: (x) => void inputs.push(unscoped(() => x.share())),
    figures: () => ({ left: sharesLeft(inputs) }),
    [Symbol.dispose]: () => inputs[Symbol.dispose](),
  };
}

const COLLECTORS = {
  activations: channelCollector,
  hessian: hessianCollector,
  compensation: compensationCollector,
};

class Gatherer implements Disposable {
  private readonly inputs = owning(
    new Map<string, { weights: string[]; tokens: number; collector: Collector }>(),
  );

  constructor(
    private readonly sequences: readonly Sequence[],
    private readonly job: InputPass,
  ) {}

  [Symbol.dispose](): void {
    this.inputs[Symbol.dispose]();
  }

  hooks(sequence: number): Hooks {
    return {
      input: (weights, x, tokens = indices(x.shape.rows)) => {
        const key = weights.join();
        const watched = this.inputs.get(key) ?? {
          weights,
          tokens: 0,
          collector: COLLECTORS[this.job.quantity](this.sequences),
        };
        this.inputs.set(key, watched);
        watched.tokens += tokens.length;
        watched.collector.add(x, sequence, tokens);
        return x;
      },
    };
  }

  async deliver(): Promise<void> {
    for (const { weights, tokens, collector } of this.inputs.values()) {
      using tensors = owning(scoped(() => collector.figures()));
      await this.job.deliver({ weights, tokens, tensors });
    }
    this.inputs[Symbol.dispose]();
    this.inputs.clear();
  }
}

/** An outlier is at least this many times the median of its kind. */
const OUTLIER_RATIO = 6;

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
