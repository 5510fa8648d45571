/** Takes a model through the pipeline, a block at a time, with the original's activations beside the quantized model's. */

import type { Layer } from '../../model/architecture';
import { embeddingModules, weightOf } from '../../model/modules';
import {
  costs,
  countTokens,
  loadHead,
  loadLayer,
  loadSegment,
  nameLayer,
  type Network,
  requireFinite,
  type Sequence,
} from '../../model/stream';
import { type Half, normsOf, type Unit, unitsOf } from '../../model/units';
import { area } from '../../protocol/geometry';
import { gatherRows } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { PLAIN } from '../pipeline';
import { restore, save } from '../savepoints';
import { type Method, stagesOf, workOfStage } from '../stages';
import { balance } from './smoothing';
import { fitBases } from './bases';
import { Block, type Calibration, type Finished, stowed } from './quantizer';
import type { ActivationPair } from './input-stats';
import { drawDepth } from './pictures';

type ActivationPairs = ActivationPair[] & Disposable;

/** The walk's work for each weight, in tokens. Training announces its own. */
export function sequentialCost(method: Method, text: readonly Sequence[]): number {
  const stages = stagesOf({ ...method, allocator: undefined, tuning: undefined });
  const passes = stages.some(({ needs }) => needs === 'hessian') ? 1.7 : 1.1;
  return stages.reduce(
    (sum, { cost }) => sum + workOfStage({ cost: { ...cost, sequences: 0 } }, text),
    passes * countTokens(text),
  );
}

type Accept = (finished: ReadonlyMap<string, Finished>) => Promise<void>;

/** Gives each block's results to `accept`, and the head's if it is quantized. A stopped walk goes on from its last whole block. */
export async function walk(network: Network, job: Calibration, accept: Accept): Promise<void> {
  const { architecture } = network;
  const resumed = await resume(network, job, accept);
  using states = resumed ? owning(resumed.states) : await firstStates(network, job);

  for (const [depth, layer] of [...architecture.layers.entries()].slice(resumed?.depth)) {
    job.journal.depth = depth;
    using block = new Block(architecture, await loadLayer(network, layer), job);
    using next = await walkBlock(network, block, layer, states);
    states[Symbol.dispose]();
    states.splice(0, Infinity, ...next.splice(0));
    using finished = block.finish();
    await job.savepoints?.save(`block ${depth}`, finished);
    await save(job, 'walk', { depth: depth + 1, states });
    await accept(finished);
  }
  if (job.specs.has(weightOf(architecture.head))) await walkHead(network, job, states, accept);
}

interface Reached {
  depth: number;
  states: ActivationPair[];
}

async function resume(
  { architecture }: Network,
  job: Calibration,
  accept: Accept,
): Promise<Reached | undefined> {
  const replay = async ({ depth }: Reached, use?: Accept): Promise<boolean> => {
    for (let done = 0; done < depth; done++) {
      const saved = await job.savepoints?.restore<Map<string, Finished>>(`block ${done}`);
      if (!saved) return false;
      using finished = owning(saved);
      await use?.(finished);
    }
    return true;
  };
  // Nothing is handed on until every block is known to be there.
  const reached = await restore<Reached>(job, 'walk', replay);
  if (!reached) return undefined;
  await replay(reached, accept);
  const share = reached.depth / architecture.layers.length;
  job.skip?.(share * costs(architecture).layers * sequentialCost(job.method, job.sequences));
  return reached;
}

async function firstStates(network: Network, job: Calibration): Promise<ActivationPairs> {
  using table = await loadSegment(network, embeddingModules(network.architecture));
  // With nothing to aim at, one original sequence is enough to draw the error by.
  const followsOriginal = job.method.target ?? job.method.tuning?.tuneLayer;
  const first = (ids: Sequence, index: number): ActivationPair => {
    const x = requireFinite(
      table.decoder().embed(ids),
      network,
      `the output of ${network.architecture.embedding.module}`,
      index,
    );
    const { quantized } = stowed(job, { quantized: x });
    return { quantized, original: followsOriginal || index === 0 ? quantized.share() : undefined };
  };
  return owning(scoped(() => job.sequences.map(first)));
}

async function walkBlock(
  network: Network,
  block: Block,
  layer: Layer,
  entering: readonly ActivationPair[],
): Promise<ActivationPairs> {
  const { journal, method } = block.job;
  const checked = (states: ActivationPairs): ActivationPairs => {
    states.forEach(({ quantized }, index) =>
      requireFinite(quantized, network, `the output of ${nameLayer(layer)}`, index),
    );
    return states;
  };
  using middle = await walkHalf(block, layer, 'attention', entering);
  using leaving = await walkHalf(block, layer, 'mlp', checked(middle));
  let [halfway] = middle;
  if (method.tuning?.tuneLayer) {
    await method.tuning.tuneLayer(block, layer, entering, checked(leaving));
    for (const [index, pair] of leaving.entries()) {
      await pause(block.job.signal);
      using untuned = pair.quantized;
      const quantized = scoped(() => block.quantized.layer(layer, entering[index]?.quantized ?? untuned));
      leaving[index] = stowed(block.job, { ...pair, quantized });
    }
    halfway = undefined;
  }
  scoped(
    () => (
      drawDepth(journal, journal.depth + 0.5, halfway),
      drawDepth(journal, journal.depth + 1, leaving[0])
    ),
  );
  return owning(checked(leaving).splice(0));
}

async function walkHalf(
  block: Block,
  layer: Layer,
  half: Half,
  states: readonly ActivationPair[],
): Promise<ActivationPairs> {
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
async function walkUnit(
  block: Block,
  unit: Unit,
  inputs: ActivationPair[],
  states?: readonly ActivationPair[],
): Promise<ActivationPairs> {
  const { architecture, job, original } = block;
  const announce = (modules: string[]): void => {
    const shapes = modules.flatMap((name) => block.parameters.get(weightOf(name))?.shape ?? []);
    job.advance?.(
      shapes.reduce((sum, shape) => sum + area(shape), 0) * sequentialCost(job.method, job.sequences),
      modules[0] ?? '',
    );
  };
  announce(unit.inputs);
  for (const transform of job.method.transforms)
    if (transform.scale) await balance(block, unit, inputs, transform);
  for (const { basisTransform } of job.method.transforms)
    if (basisTransform) await fitBases(block, unit, inputs, basisTransform);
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

/** A head that is the embedding too must stay near its own values, so its target is never corrected. */
function methodForHead({ architecture }: Network, { method, specs }: Calibration): Method {
  const { format } = specs.get(weightOf(architecture.head)) ?? {};
  if (stagesOf(method).some(({ refuse }) => format && refuse?.(format))) return PLAIN;
  return architecture.head === architecture.embedding.module
    ? { ...PLAIN, rounding: method.rounding }
    : method;
}

async function walkHead(
  network: Network,
  job: Calibration,
  states: readonly ActivationPair[],
  accept: Accept,
): Promise<void> {
  const { architecture } = network;
  using block = new Block(architecture, await loadHead(network), job);
  job.advance?.(0, architecture.head);
  using inputs = await mapPairs(block, states, (decoder, x) => decoder.headInput(x));
  await block.quantize([weightOf(architecture.head)], inputs, { method: methodForHead(network, job) });
  using finished = block.finish();
  await accept(finished);
}

/** Runs a step on both sides of each pair, each with its own decoder. */
async function mapPairs(
  block: Block,
  pairs: readonly ActivationPair[],
  step: (decoder: Block['original'], x: Tensor, index: number, side: keyof ActivationPair) => Tensor,
): Promise<ActivationPairs> {
  using made = owning<ActivationPair[]>([]);
  for (const [index, { quantized, original }] of pairs.entries()) {
    await pause(block.job.signal);
    // A step may give back what it got, and the result must be an owner of its own.
    made.push(
      scoped(() =>
        stowed(block.job, {
          quantized: step(block.quantized, quantized, index, 'quantized').share(),
          original: original && step(block.original, original, index, 'original').share(),
        }),
      ),
    );
  }
  return owning(made.splice(0));
}
