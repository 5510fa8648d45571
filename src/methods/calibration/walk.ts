/** Takes a model through the pipeline, a block at a time, with the original's activations beside the quantized model's. */

import type { WeightError } from '../../analysis/error';
import type { Layer } from '../../model/architecture';
import { weightOf } from '../../model/stages';
import {
  countTokens,
  embed,
  loadHead,
  loadLayer,
  nameLayer,
  type Network,
  requireFinite,
} from '../../model/stream';
import { type Half, HALVES, normsOf, type Unit, unitsOf } from '../../model/units';
import { area } from '../../protocol/geometry';
import { gatherRows } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { PLAIN } from '../pipeline';
import { type Method, type Results, stagesOf } from '../stages';
import { balance } from './balancing';
import { Block, type Calibration } from './block';
import type { Pair } from './evidence';
import { drawDepth } from './pictures';

type Pairs = Pair[] & Disposable;

/** The work for each weight, in tokens. */
export function costPerWeight(method: Method, tokens: number): number {
  const stages = stagesOf({ ...method, allocator: undefined });
  const passes = stages.reduce(
    (sum, { cost }) => sum + (cost?.passes ?? 0),
    stages.some(({ needs }) => needs === 'hessian') ? 1.7 : 1.1,
  );
  return stages.reduce((sum, { cost }) => sum + (cost?.tokens ?? 0), passes * tokens);
}

/** Delivers the decoder's linear layers and the head. A table that is only looked up is the caller's to round. */
export async function calibrate(network: Network, job: Calibration): Promise<void> {
  const { tuning } = job.method;
  if (!tuning) return walk(network, job);
  using results: Results & Disposable = owning(new Map());
  const errors = new Map<string, WeightError | undefined>();
  await walk(network, {
    ...job,
    deliver: (name, result, error) => void (results.set(name, result), errors.set(name, error)),
  });
  await tuning.tune(network, results, job);
  for (const [name, result] of results) await job.deliver(name, result, errors.get(name));
}

async function walk(network: Network, job: Calibration): Promise<void> {
  const { architecture } = network;
  using embedded = await embed(network, job.sequences, job);
  // Without a target to correct, one original sequence is enough to draw the error by.
  using states = owning(
    embedded.map((x, index): Pair => ({
      quantized: x.share(),
      original: job.method.target || index === 0 ? x.share() : undefined,
    })),
  );
  embedded[Symbol.dispose]();
  for (const [depth, layer] of architecture.layers.entries()) {
    using block = new Block(architecture, await loadLayer(network, layer), job);
    for (const [step, half] of HALVES.entries()) {
      using next = await walkHalf(block, layer, half, states);
      next.forEach(({ quantized }, index) =>
        requireFinite(quantized, network, `the output of ${nameLayer(layer)}`, index),
      );
      states[Symbol.dispose]();
      states.splice(0, Infinity, ...next.splice(0));
      scoped(() => drawDepth(job.journal, depth + (step + 1) / HALVES.length, states[0]));
    }
    await block.finish();
  }
  if (job.destinies.has(weightOf(architecture.head))) await walkHead(network, job, states);
}

async function walkHalf(block: Block, layer: Layer, half: Half, states: readonly Pair[]): Promise<Pairs> {
  const units = unitsOf(layer, half);
  using inputs = await mapPairs(block, states, (decoder, x) => decoder.enter(layer, half, x));
  const [sole] = units;
  if (sole && sole.expert === undefined) {
    using inner = await walkUnit(block, sole, inputs, states);
    return await mapPairs(block, inner, (decoder, x, index, side) =>
      decoder.leave(layer, half, states[index]?.[side] ?? x, decoder.contract(sole, x)),
    );
  }
  // An expert is fitted on the tokens that the quantized model sends it.
  const routes = inputs.map(({ quantized }) => scoped(() => block.quantized.route(layer, quantized).routes));
  for (const [expert, unit] of units.entries()) {
    const tokens = routes.map((own) => Uint32Array.from(own[expert] ?? []));
    const reached = [...inputs.keys()].filter((index) => tokens[index]?.length);
    using own = await mapPairs(
      block,
      reached.flatMap((index) => inputs[index] ?? []),
      (_, x, index) => gatherRows(x, tokens[reached[index] ?? 0] ?? new Uint32Array()),
    );
    (await walkUnit(block, unit, own))[Symbol.dispose]();
  }
  return await mapPairs(block, states, (decoder, x) => decoder.half(layer, half, x));
}

/** Gives the inputs of the unit's output projection. */
async function walkUnit(block: Block, unit: Unit, inputs: Pair[], states?: readonly Pair[]): Promise<Pairs> {
  const { architecture, job, original } = block;
  const announce = (modules: string[]): void => {
    const shapes = modules.flatMap((name) => block.parameters.get(weightOf(name))?.shape ?? []);
    job.advance?.(
      shapes.reduce((sum, shape) => sum + area(shape), 0) *
        costPerWeight(job.method, countTokens(job.sequences)),
      modules[0] ?? '',
    );
  };
  announce(unit.inputs);
  for (const transform of job.method.transforms)
    if (transform.scale) await balance(block, unit, inputs, transform);
  const names = unit.inputs.map(weightOf);
  await block.quantize(names, inputs, { queriesAndKeys: unit.mlp ? [] : names.slice(0, 2) });

  announce([unit.output]);
  using inner = await mapPairs(block, inputs, (decoder, x) => decoder.expand(unit, x));
  const joinsDirectly = states && !normsOf(unit.layer, unit.half).after;
  if (!joinsDirectly && job.method.target?.followsResidual)
    job.journal.note(
      weightOf(unit.output),
      'it does not follow the residual stream, which its output is not simply added to',
    );
  const junction = joinsDirectly
    ? { states, epsilon: architecture.norm.epsilon, project: (x: Tensor) => original.contract(unit, x) }
    : undefined;
  await block.quantize([weightOf(unit.output)], inner, { junction });
  return owning(inner.splice(0));
}

/** A head that is the embedding too must stay near its own values, so it only gets weighted scales. */
async function walkHead(network: Network, job: Calibration, states: readonly Pair[]): Promise<void> {
  const { architecture } = network;
  using block = new Block(architecture, await loadHead(network), job);
  job.advance?.(0, architecture.head);
  using inputs = await mapPairs(block, states, (decoder, x) => decoder.headInput(x));
  const { format } = job.destinies.get(weightOf(architecture.head)) ?? {};
  const isPlain =
    architecture.head === architecture.embedding.module ||
    stagesOf(job.method).some(({ refuse }) => format && refuse?.(format));
  await block.quantize([weightOf(architecture.head)], inputs, { method: isPlain ? PLAIN : job.method });
}

/** Runs a step on both sides of each pair, each with its own decoder. */
async function mapPairs(
  block: Block,
  pairs: readonly Pair[],
  step: (decoder: Block['original'], x: Tensor, index: number, side: keyof Pair) => Tensor,
): Promise<Pairs> {
  using made = owning<Pair[]>([]);
  for (const [index, { quantized, original }] of pairs.entries()) {
    await pause(block.job.signal);
    // A step may give back what it got, and the result must be an owner of its own.
    made.push(
      scoped(() => ({
        quantized: step(block.quantized, quantized, index, 'quantized').share(),
        original: original && step(block.original, original, index, 'original').share(),
      })),
    );
  }
  return owning(made.splice(0));
}
