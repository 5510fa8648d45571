/** Runs sequences through a model one segment at a time, so that memory follows a layer and not the model. */

import { bisectLeft, range } from 'd3-array';

import { badInput } from '../protocol/errors';
import { area, type Shape } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { pause } from '../tensor/matrix';
import { type Precision, withPrecision } from '../tensor/precision';
import { owning, scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { type Architecture, embeddingModules, headModules, type Layer, layerModules } from './architecture';
import { Decoder, type Hooks } from './forward';
import { type Embedding, type Module, parameterNames } from './modules';

/** A model that can be run. Where its weights come from is not known here. */
export interface Network {
  /** For messages. */
  name: string;
  architecture: Architecture;
  has(parameter: string): boolean;
  /** The caller owns the result. If it needs only some `rows`, it may be given just those. */
  load(parameter: string, rows?: Uint32Array): Promise<Tensor>;
  /** What it always does to its activations. */
  hooks?: Hooks;
}

/** How a long run is computed, followed and stopped. */
export interface RunControl {
  /** Of its products. Without it they are F32, as a run whose KL is reported needs. */
  precision?: Precision;
  signal?: AbortSignal;
  /** Announces work, in weights times tokens. */
  advance?: (work: number, doing: string) => void;
  /** One token's work in some modules, for a caller that counts more than their weights. */
  workOf?: (modules: readonly Module[]) => number;
}

export type Sequence = Uint32Array;
export type States = Tensor[] & Disposable;

/** The embedding, a layer or the head, with its weights loaded. */
export interface Segment extends Disposable {
  parameters: Map<string, Tensor>;
  modules: Module[];
  /** The work of one token. */
  cost: number;
  decoder(hooks?: Hooks): Decoder;
}

export const countTokens = (sequences: readonly Sequence[]): number =>
  sequences.reduce((sum, { length }) => sum + length, 0);

/** At most so many of the sequences, from all over the text. */
export function spreadOver(sequences: readonly Sequence[], most: number): Sequence[] {
  const count = Math.min(most, sequences.length);
  return range(count).map((index) => itemAt(sequences, Math.floor((index * sequences.length) / count)));
}

/** The multiplications of one token, which meets only some of the experts. */
export const costOf = (modules: readonly Module[]): number =>
  modules.reduce(
    (sum, module) => sum + (module.kind === 'linear' ? area(module.shape) * (module.tokenShare ?? 1) : 0),
    0,
  );

/** The work of one token in all the layers, and in the head. */
export function costs(architecture: Architecture): { layers: number; head: number } {
  return {
    layers: costOf(architecture.layers.flatMap(layerModules)),
    head: costOf(headModules(architecture)),
  };
}

export function announce(
  { advance, workOf }: RunControl,
  segment: Segment,
  tokens: number,
  doing: string,
): void {
  advance?.(tokens * (workOf?.(segment.modules) ?? segment.cost), doing);
}

export async function loadSegment(network: Network, modules: Module[]): Promise<Segment> {
  const parameters = new Map<string, Tensor>();
  const segment = owning({
    parameters,
    modules,
    cost: costOf(modules),
    decoder: (hooks?: Hooks) => new Decoder(network.architecture, parameters, { ...network.hooks, ...hooks }),
  });
  try {
    const names = modules.flatMap(parameterNames);
    for (const name of names) if (network.has(name)) parameters.set(name, await network.load(name));
    return segment;
  } catch (error) {
    segment[Symbol.dispose]();
    throw error;
  }
}

/**
 * A table of per-layer embeddings may be half of the model, so only the rows of these sequences are loaded.
 * With `onlyUsedRows`, that goes for the main table too.
 */
export async function loadEmbedding(
  network: Network,
  sequences: readonly Sequence[],
  { onlyUsedRows = false } = {},
): Promise<Segment> {
  const { architecture } = network;
  const tables = [architecture.perLayerInputs?.table, onlyUsedRows ? architecture.embedding : undefined];
  const used = Uint32Array.from(new Set(sequences.flatMap((ids) => [...ids]))).sort();
  const load: Network['load'] = (name) =>
    network.load(name, tables.some((table) => table?.weight === name) ? used : undefined);
  const segment = await loadSegment({ ...network, load }, embeddingModules(architecture));
  const rowsOf = ({ weight, shape }: Embedding, ids: Sequence): Uint32Array =>
    segment.parameters.get(weight)?.shape.rows === shape.rows ? ids : ids.map((id) => bisectLeft(used, id));
  segment.decoder = (hooks) =>
    new Decoder(architecture, segment.parameters, { ...network.hooks, ...hooks }, rowsOf);
  return segment;
}

export const loadHead = (network: Network): Promise<Segment> =>
  loadSegment(network, headModules(network.architecture));

export const loadLayer = (network: Network, layer: Layer): Promise<Segment> =>
  loadSegment(network, layerModules(layer));

export const nameLayer = ({ prefix }: Layer): string => prefix.slice(0, -1);

/** Makes one tensor per item. If any fails or the run is cancelled, none is left. */
export async function eachInTurn<Item>(
  items: readonly Item[],
  pace: RunControl,
  make: (item: Item, index: number) => Tensor,
): Promise<States> {
  const made = owning<Tensor[]>([]);
  try {
    for (const [index, item] of items.entries()) {
      await pause(pace.signal);
      made.push(withPrecision(pace.precision ?? 'f32', () => scoped(() => make(item, index))));
    }
    return made;
  } catch (error) {
    made[Symbol.dispose]();
    throw error;
  }
}

export function requireFinite(x: Tensor, network: Network, what: string, sequence: number): Tensor {
  if (Number.isFinite(x.reduce('extreme'))) return x;
  const token = scoped(() => x.pool({ rows: 1, columns: Infinity }, 'extreme').toArray()).findIndex(
    (value) => !Number.isFinite(value),
  );
  throw badInput(
    `${network.name}: ${what} is NaN or Inf, first at token ${token} of sequence ${sequence}. ` +
      '"quantlens check" finds weights that are not finite; if there are none, the values overflow F32.',
  );
}

export async function embed(
  network: Network,
  sequences: readonly Sequence[],
  pace: RunControl,
): Promise<States> {
  using segment = await loadEmbedding(network, sequences);
  const what = `the output of ${network.architecture.embedding.name}`;
  return await eachInTurn(sequences, pace, (ids, index) =>
    requireFinite(segment.decoder().embed(ids), network, what, index),
  );
}

export async function runLayer(
  network: Network,
  layer: Layer,
  states: readonly Tensor[],
  pace: RunControl,
  hooksFor?: (sequence: number) => Hooks,
): Promise<States> {
  using segment = await loadLayer(network, layer);
  return await eachInTurn(states, pace, (x, index) => {
    announce(pace, segment, x.shape.rows, nameLayer(layer));
    return requireFinite(
      segment.decoder(hooksFor?.(index)).layer(layer, x),
      network,
      `the output of ${nameLayer(layer)}`,
      index,
    );
  });
}

export interface Run extends RunControl {
  layers?: readonly Layer[];
  hooksFor?: (sequence: number) => Hooks;
  /** Sees the states that a layer was given, once it has run. */
  afterLayer?: (layer: Layer, inputs: readonly Tensor[]) => void | Promise<void>;
}

/** The states after the last layer. Those given stay the caller's. */
export async function runLayers(network: Network, states: readonly Tensor[], run: Run): Promise<States> {
  const { layers = network.architecture.layers } = run;
  const share = (tensors: readonly Tensor[]): States => owning(tensors.map((x) => x.share()));
  let current = share(states);
  for (const layer of layers) {
    using inputs = current;
    using outputs = await runLayer(network, layer, inputs, run, run.hooksFor);
    await run.afterLayer?.(layer, inputs);
    current = share(outputs);
  }
  return current;
}

export async function finalStates(
  network: Network,
  sequences: readonly Sequence[],
  run: Run,
): Promise<States> {
  using embedded = await embed(network, sequences, run);
  return await runLayers(network, embedded, run);
}

/** Spans of nearly equal height that cover a shape's rows, each of at most this many elements. */
export function rowSpans({ rows, columns }: Shape, elements: number): { start: number; end: number }[] {
  const count = Math.ceil(rows / Math.max(1, Math.floor(elements / columns)));
  const edge = (index: number): number => Math.round((index * rows) / count);
  return Array.from({ length: count }, (_, index) => ({ start: edge(index), end: edge(index + 1) }));
}

/** Logits are made in pieces large enough to multiply fast, and reduced in pieces that stay in cache. */
export const LOGITS_AT_ONCE = 2 ** 24;
export const REDUCED_AT_ONCE = 2 ** 19;
