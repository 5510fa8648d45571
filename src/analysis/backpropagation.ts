/** The diagonal Fisher and the gradient of the loss, a layer at a time from the head down. */

import {
  type Architecture,
  embeddingModules,
  type Layer,
  layerModules,
  stateWidthOf,
} from '../model/architecture';
import type { Hooks } from '../model/forward';

import {
  announce,
  eachInTurn,
  embed,
  loadEmbedding,
  loadHead,
  loadLayer,
  LOGITS_AT_ONCE,
  nameLayer,
  type Network,
  requireFinite,
  rowSpans,
  type RunControl,
  runLayers,
  type Sequence,
  type States,
} from '../model/stream';
import type { Labels } from '../protocol/saliency';
import { stackRows } from '../tensor/algebra';
import type { Precision } from '../tensor/precision';
import { owning, scoped } from '../tensor/scope';
import { Sums } from '../tensor/sums';
import { differentiate, follow, observe } from '../tensor/tape';
import type { Tensor } from '../tensor/tensor';
import { type Collector, COLLECTORS, type OfProduct, type Quantity } from './collectors';
import { lossGradient, sampledLabels, textLabels } from './loss';

export interface Backpropagation extends RunControl {
  quantity: Quantity;
  labels: Labels;
  seed: number;
  /** What the states kept for the way back may take. */
  memoryBytes: number;
  /** Gets a share of a weight's per-token mean. A weight may get several, which add up; `progress` is the share of the text behind them. */
  deliver: (weight: string, share: Tensor, progress: number) => Promise<void>;
  /** Given this, nothing is delivered. It is opened for each layer, and shown the X and G of each sequence. */
  tap?: (layer: Layer) => Promise<Tap>;
}

export interface Tap extends Disposable {
  see(weight: string, x: Tensor, gradient: Tensor, sequence: number): void;
}

/** A narrower model takes seconds either way, and magnifies the rounding of fast products. */
const NARROWEST_FAST_MODEL = 512;

export const gradientPrecision = ({ hiddenSize }: Architecture): Precision =>
  hiddenSize < NARROWEST_FAST_MODEL ? 'f32' : 'fast';

export async function backpropagate(
  network: Network,
  sequences: readonly Sequence[],
  job: Backpropagation,
): Promise<void> {
  // The text has no label for a sequence's last token.
  const labelled = sequences.reduce((sum, { length }) => sum + length - Number(job.labels === 'text'), 0);
  const { size, keepsProducts } = planBatches(network, sequences, job.memoryBytes);
  using totals = owning({ ofProducts: new Sums(), ofLookups: new Sums() });
  const deliverAll = async (progress: number): Promise<void> => {
    for (const sums of [totals.ofProducts, totals.ofLookups]) {
      for (const [weight, sum] of sums.drain()) {
        using share = sum.divide(labelled);
        await job.deliver(weight, share, progress);
      }
    }
  };
  const precision = gradientPrecision(network.architecture);
  // Added up sequence by sequence, sums do not depend on the batches, and so on the memory.
  const waitsForAll = COLLECTORS[job.quantity].isSmall;
  for (let first = 0; first < sequences.length; first += size) {
    const deliver = (): Promise<void> =>
      waitsForAll ? Promise.resolve() : deliverAll(Math.min(1, (first + size) / sequences.length));
    using batch = new Batch(network, { precision, ...job, deliver }, totals, keepsProducts);
    await batch.run(sequences.slice(first, first + size), first);
  }
  await deliverAll(1);
}

/** Each batch reads the weights twice and delivers every sum, so a small one does not repay keeping products. */
const FEWEST_TOKENS_WORTH_KEEPING = 1000;
/** Keeping them saves a quarter of the time, which is not worth more memory than this. */
const MOST_BYTES_OF_PRODUCTS = 2 ** 30;

/**
 * The way back needs each layer's input, and recomputes the rest. If there is room for the results
 * of the layers' products too, only the cheap steps between them are done again.
 */
export function planBatches(
  { architecture }: Network,
  sequences: readonly Sequence[],
  memoryBytes: number,
): { size: number; keepsProducts: boolean; bytes: number } {
  const { layers } = architecture;
  const width = stateWidthOf(architecture);
  const longest = Math.max(...sequences.map(({ length }) => length));
  const products = layers
    .flatMap(layerModules)
    .reduce((sum, own) => sum + (own.kind === 'linear' ? (own.tokenShare ?? 1) * own.shape.rows : 0), 0);
  const room = (floatsPerToken: number, bytes = memoryBytes): number =>
    Math.floor(bytes / (4 * floatsPerToken * longest));
  const withProducts = room(
    2 * layers.length * width + products,
    Math.min(memoryBytes, MOST_BYTES_OF_PRODUCTS),
  );
  const keepsProducts = withProducts >= Math.min(sequences.length, FEWEST_TOKENS_WORTH_KEEPING / longest);
  const most = Math.max(1, keepsProducts ? withProducts : room((layers.length + 1) * width));
  const size = Math.ceil(sequences.length / Math.ceil(sequences.length / most));
  const kept = keepsProducts ? 2 * layers.length * width + products : (layers.length + 1) * width;
  return { size, keepsProducts, bytes: 4 * size * longest * kept };
}

class Batch implements Disposable {
  /** From the way forward, by step and sequence. */
  private readonly kept = new Sums();

  constructor(
    private readonly network: Network,
    private readonly job: Omit<Backpropagation, 'deliver'> & { deliver: () => Promise<void> },
    private readonly totals: Record<'ofProducts' | 'ofLookups', Sums>,
    private readonly keepsProducts: boolean,
  ) {}

  [Symbol.dispose](): void {
    this.kept[Symbol.dispose]();
  }

  /** A tap takes its place. */
  private get collector(): Partial<Collector> {
    return this.job.tap ? {} : COLLECTORS[this.job.quantity];
  }

  /** `first` is the index of the batch's first sequence. */
  async run(sequences: readonly Sequence[], first: number): Promise<void> {
    let gradients = await this.throughHead(sequences, first);
    for (const layer of this.network.architecture.layers.toReversed()) {
      using above = gradients;
      await this.job.deliver();
      gradients = await this.throughLayer(layer, above, first);
    }
    using atBottom = gradients;
    await this.throughEmbedding(sequences, atBottom);
    await this.job.deliver();
  }

  private async forward(sequences: readonly Sequence[]): Promise<States> {
    const { network, job, kept } = this;
    const keep = (sequence: number): Hooks => ({
      recall(step, compute) {
        const result = compute();
        kept.add(`${step} ${sequence}`, result);
        return result;
      },
    });
    using embedded = await embed(network, sequences, job);
    return await runLayers(network, embedded, {
      ...job,
      hooksFor: this.keepsProducts ? keep : undefined,
      afterLayer: ({ prefix }, inputs) =>
        inputs.forEach((x, sequence) => kept.add(`${prefix} ${sequence}`, x)),
    });
  }

  private async throughHead(sequences: readonly Sequence[], first: number): Promise<States> {
    const { network, job } = this;
    using finals = await this.forward(sequences);
    using head = await loadHead(network);
    const decoder = head.decoder(this.collecting(this.collector.atEnds));
    return await eachInTurn(finals, job, (x, index) => {
      const ids = sequences[index] ?? new Uint32Array();
      const labelling = job.labels === 'text' ? textLabels(ids) : sampledLabels(job.seed, first + index);
      const spans = rowSpans({ rows: ids.length, columns: network.architecture.vocabSize }, LOGITS_AT_ONCE);
      const pieces = spans.map((span) => {
        announce(job, head, 2 * (span.end - span.start), network.architecture.head.name);
        const rows = x.sliceRows(span);
        const seed = (logits: Tensor): Tensor =>
          lossGradient(requireFinite(logits, network, 'a logit', first + index), labelling, span.start);
        const [gradient] = differentiate([rows], () => decoder.logits(rows), seed);
        if (!gradient) throw new Error('No gradient reached the input of the head.');
        return gradient;
      });
      return stackRows(pieces);
    });
  }

  private async throughLayer(layer: Layer, gradients: readonly Tensor[], first: number): Promise<States> {
    const { network, job, kept } = this;
    using tap = await job.tap?.(layer);
    using segment = await loadLayer(network, layer);
    const { inLayers, modulesOf } = this.collector;
    const collecting = this.collecting(
      inLayers,
      modulesOf?.({ layers: [layer] }).map(({ weight }) => weight),
    );
    return await eachInTurn(gradients, job, (gradient, sequence) => {
      announce(job, segment, 2 * gradient.shape.rows, nameLayer(layer));
      const recall: Hooks['recall'] = (step, compute) => {
        using known = kept.take(`${step} ${sequence}`);
        return compute(known);
      };
      using x = kept.take(`${layer.prefix} ${sequence}`);
      const tapped: Hooks = {
        output: (weight, input, y) => observe(y, (g) => tap?.see(weight, input, g, first + sequence)),
      };

      const decoder = segment.decoder({ ...(tap ? tapped : collecting), recall });
      const [below] = x
        ? differentiate(
            [x],
            () => decoder.layer(layer, x),
            () => gradient,
          )
        : [];
      if (!below) throw new Error(`No gradient reached the input of ${nameLayer(layer)}.`);
      return requireFinite(below, network, `the gradient in ${nameLayer(layer)}`, sequence);
    });
  }

  /** A table's row gets the gradients of all the tokens that looked it up. */
  private async throughEmbedding(
    sequences: readonly Sequence[],
    gradients: readonly Tensor[],
  ): Promise<void> {
    const { atEnds, ofLookups } = this.collector;
    if (!ofLookups) return;
    using segment = await loadEmbedding(this.network, sequences);
    using looked = new Sums<{ weight: string; ids: Sequence }>();
    const lookup: Hooks['lookup'] = (weight, ids, rows) =>
      observe(follow(rows), (g) => looked.add({ weight, ids }, g));
    const decoder = segment.decoder({ ...this.collecting(atEnds), lookup });
    sequences.forEach((ids, index) =>
      differentiate(
        [],
        () => decoder.embed(ids),
        (x) => gradients[index] ?? x,
      ),
    );

    for (const table of embeddingModules(this.network.architecture)) {
      const lookups = looked.keys().flatMap((key) => {
        const gradient = key.weight === table.weight && looked.get(key);
        return gradient ? { ids: key.ids, gradient } : [];
      });
      if (lookups.length > 0) scoped(() => ofLookups(this.totals.ofLookups, table, lookups));
    }
  }

  /** For all weights, or `only` those. */
  private collecting(add?: OfProduct, only?: string[]): Hooks {
    if (!add) return {};
    return {
      output: (weight, x, y) =>
        only?.includes(weight) === false ? y : observe(y, (g) => add(this.totals.ofProducts, weight, x, g)),
    };
  }
}
