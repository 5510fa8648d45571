/** The diagonal Fisher and the gradient of the loss, a layer at a time from the head down. */

import { range } from 'd3-array';

import {
  type Architecture,
  embeddingModules,
  type Layer,
  layerModules,
  stateWidthOf,
} from '../model/architecture';
import type { Hooks } from '../model/forward';
import type { Module } from '../model/modules';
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
import { scatterRows, stackRows } from '../tensor/algebra';
import type { Precision } from '../tensor/precision';
import { owning, scoped } from '../tensor/scope';
import { Sums } from '../tensor/sums';
import { differentiate, follow, observe } from '../tensor/tape';
import { COLUMN, ROW, type Tensor } from '../tensor/tensor';
import { lossGradient, sampledLabels, textLabels } from './loss';

export interface Backpropagation extends RunControl {
  /**
   * With X a weight's input and G the gradient at its output, Fisher is (G²)ᵀ X² and the gradient Gᵀ X. Fisher's sums
   * over each row and each column need no such product, and are delivered under `sumNames`. The Fisher of the outputs
   * is Gᵀ G, and the blocks on its diagonal are delivered under `sliceName`.
   */
  quantity: 'fisher' | 'fisher-sums' | 'output-fisher' | 'gradient';
  labels: Labels;
  seed: number;
  /** What the states kept for the way back may take. */
  memoryBytes: number;
  /** Gets a share of a weight's per-token mean. A weight may get several, which add up; `progress` is the share of the text behind them. */
  deliver: (weight: string, share: Tensor, progress: number) => Promise<void>;
  /** Given this, nothing is delivered. It is opened for each layer, and shown the X and G of each sequence. */
  tap?: (layer: Layer) => Promise<Tap>;
}

/** `lookups` is the part of the total that comes from reading a table by rows, as one number. */
export const sumNames = (weight: string): Record<'rows' | 'columns' | 'lookups', string> => ({
  rows: `${weight} rows`,
  columns: `${weight} columns`,
  lookups: `${weight} lookups`,
});

/** Outputs are taken in slices of so many, since the whole matrix would be larger than the weight. */
export const OUTPUT_SLICE = 1024;

export const sliceName = (weight: string, slice: number): string => `${weight} outputs ${slice}`;

/** Those whose outputs are weighed. An expert sees too few tokens, and the head has too many rows. */
export const weighedModules = ({ layers }: Pick<Architecture, 'layers'>): Module[] =>
  layers.flatMap(layerModules).filter(({ kind, expert }) => kind === 'linear' && expert === undefined);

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
  // Sums are small enough to keep. Added up sequence by sequence, they do not depend on the batches, and so on the memory.
  const waitsForAll = job.quantity === 'fisher-sums';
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

  /** `first` is the index of the batch's first sequence. */
  async run(sequences: readonly Sequence[], first: number): Promise<void> {
    let gradients = await this.throughHead(sequences, first);
    for (const layer of this.network.architecture.layers.toReversed()) {
      using above = gradients;
      await this.job.deliver();
      gradients = await this.throughLayer(layer, above, first);
    }
    using atBottom = gradients;
    if (!this.job.tap && this.job.quantity !== 'output-fisher')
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
    const decoder = head.decoder(job.tap || job.quantity === 'output-fisher' ? {} : this.collecting());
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
      const collecting = job.quantity === 'output-fisher' ? this.collectingOutputs(layer) : this.collecting();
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
    using segment = await loadEmbedding(this.network, sequences);
    using looked = new Sums<{ weight: string; ids: Sequence }>();
    const lookup: Hooks['lookup'] = (weight, ids, rows) =>
      observe(follow(rows), (g) => looked.add({ weight, ids }, this.term(g)));
    const decoder = segment.decoder({ ...this.collecting(), lookup });
    sequences.forEach((ids, index) =>
      differentiate(
        [],
        () => decoder.embed(ids),
        (x) => gradients[index] ?? x,
      ),
    );

    for (const { weight: name, shape } of embeddingModules(this.network.architecture)) {
      const lookups = looked.keys().flatMap((key) => {
        const terms = key.weight === name && looked.get(key);
        return terms ? { ids: key.ids, terms } : [];
      });
      if (lookups.length > 0) scoped(() => this.addLookups(name, shape.rows, lookups));
    }
  }

  private addLookups(name: string, height: number, lookups: { ids: Sequence; terms: Tensor }[]): void {
    const { ofLookups } = this.totals;
    if (this.job.quantity !== 'fisher-sums') {
      const rows = Uint32Array.from(lookups.flatMap(({ ids }) => [...ids]));
      return ofLookups.add(name, scatterRows(stackRows(lookups.map(({ terms }) => terms)), rows, height));
    }
    for (const { ids, terms } of lookups) {
      ofLookups.add(sumNames(name).rows, scatterRows(terms.pool(ROW, 'sum'), ids, height).transpose());
      ofLookups.add(sumNames(name).columns, terms.pool(COLUMN, 'sum'));
      ofLookups.add(sumNames(name).lookups, terms.pool(COLUMN, 'sum').pool(ROW, 'sum'));
    }
  }

  private collecting(): Hooks {
    const { ofProducts } = this.totals;
    const add = (weight: string, x: Tensor, g: Tensor): void => {
      const ofOutputs = this.term(g); // [tokens, rows]
      const ofInputs = this.term(x); // [tokens, columns]
      if (this.job.quantity !== 'fisher-sums') return ofProducts.addMatmul(weight, ofOutputs, ofInputs);
      const names = sumNames(weight);
      ofProducts.add(names.rows, ofOutputs.multiply(ofInputs.pool(ROW, 'sum')).pool(COLUMN, 'sum'));
      ofProducts.add(names.columns, ofInputs.multiply(ofOutputs.pool(ROW, 'sum')).pool(COLUMN, 'sum'));
    };
    return { output: (weight, x, y) => observe(y, (g) => add(weight, x, g)) };
  }

  private collectingOutputs(layer: Layer): Hooks {
    const weighed = new Set(weighedModules({ layers: [layer] }).map(({ weight }) => weight));
    const add = (weight: string, g: Tensor): void => {
      // A few tokens have huge gradients, so each counts by its norm and not by the square of it.
      const tempered = g.divide(g.pool(ROW, 'norm').map('sqrt')).finiteOr(0);
      const { columns } = g.shape;
      range(0, columns, OUTPUT_SLICE).forEach((start, slice) =>
        this.totals.ofProducts.addGram(
          sliceName(weight, slice),
          tempered.sliceColumns({ start, end: Math.min(columns, start + OUTPUT_SLICE) }),
        ),
      );
    };
    return { output: (weight, _, y) => (weighed.has(weight) ? observe(y, (g) => add(weight, g)) : y) };
  }

  private term(factor: Tensor): Tensor {
    return this.job.quantity === 'gradient' ? factor : factor.map('square');
  }
}
