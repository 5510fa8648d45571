/** Sequential calibration: a layer at a time, with the original's activations beside the quantized model's. */

import {
  type Branch,
  embeddingModules,
  isTied,
  joinsStreamDirectly,
  type Layer,
  outputSiteOf,
  type Site,
} from '../../model/architecture';
import type { Decoder } from '../../model/forward';
import {
  costOf,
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
import { itemAt } from '../../protocol/lists';
import { gatherRows } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { methodForHead } from '../driver';
import { restore, save } from '../savepoints';
import { type Method, needsHessian, stagesOf, workOfStage } from '../stages';
import { fitBasis } from './bases';
import { drawDepth } from './pictures';
import { type Calibration, type Finished, LayerQuantizer, stowed } from './quantizer';
import type { ActivationPair } from './rounding-stats';
import { smoothSite } from './smoothing';

type ActivationPairs = ActivationPair[] & Disposable;

/** Its work for each weight, in tokens. Training announces its own. */
export function sequentialCost(method: Method, text: readonly Sequence[]): number {
  const untrained = { ...method, allocator: undefined, tuning: undefined };
  const passes = needsHessian(untrained) ? 1.7 : 1.1;
  return stagesOf(untrained).reduce(
    (sum, { cost }) => sum + workOfStage({ cost: { ...cost, sequences: 0 } }, text),
    passes * countTokens(text),
  );
}

type Accept = (finished: ReadonlyMap<string, Finished>) => Promise<void>;

/** Gives each layer's results to `accept`, and the head's if it is quantized. A stopped job goes on from its last whole layer. */
export async function calibrateSequentially(
  network: Network,
  job: Calibration,
  accept: Accept,
): Promise<void> {
  const { architecture } = network;
  const resumed = await resume(network, job, accept);
  using states = resumed ? owning(resumed.states) : await firstStates(network, job);
  for (const [depth, layer] of [...architecture.layers.entries()].slice(resumed?.depth)) {
    job.journal.depth = depth;
    using quantizer = new LayerQuantizer(architecture, await loadLayer(network, layer), job);
    using next = await calibrateLayer(network, quantizer, layer, states);
    states[Symbol.dispose]();
    states.splice(0, Infinity, ...next.splice(0));
    using finished = quantizer.finish();
    await job.savepoints?.save(`layer ${depth}`, finished);
    await save(job, 'sequential', { depth: depth + 1, states });
    await accept(finished);
  }
  await calibrateHead(network, job, states, accept);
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
      const saved = await job.savepoints?.restore<Map<string, Finished>>(`layer ${done}`);
      if (!saved) return false;
      using finished = owning(saved);
      await use?.(finished);
    }
    return true;
  };
  // Nothing is handed on until every layer is known to be there.
  const reached = await restore<Reached>(job, 'sequential', replay);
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
    const what = `the output of ${network.architecture.embedding.name}`;
    const { quantized } = stowed(job, {
      quantized: requireFinite(table.decoder().embed(ids), network, what, index),
    });
    return { quantized, original: followsOriginal || index === 0 ? quantized.share() : undefined };
  };
  return owning(scoped(() => job.sequences.map(first)));
}

async function calibrateLayer(
  network: Network,
  quantizer: LayerQuantizer,
  layer: Layer,
  entering: readonly ActivationPair[],
): Promise<ActivationPairs> {
  const { job } = quantizer;
  const { tuneLayer } = job.method.tuning ?? {};
  using states = owning<ActivationPair[]>([]);
  const reach = (share: number, isDrawn: boolean): void => {
    states.forEach(({ quantized }, index) =>
      requireFinite(quantized, network, `the output of ${nameLayer(layer)}`, index),
    );
    if (isDrawn) scoped(() => drawDepth(job.journal, job.journal.depth + share, states[0]));
  };

  for (const [index, branch] of layer.branches.entries()) {
    using before = owning(states.splice(0));
    using after = await calibrateBranch(quantizer, branch, index === 0 ? entering : before);
    states.push(...after.splice(0));
    reach((index + 1) / layer.branches.length, !tuneLayer);
  }
  if (tuneLayer) {
    await tuneLayer(quantizer, layer, entering, states);
    for (const [index, { quantized: input }] of entering.entries()) {
      await pause(job.signal);
      const { quantized: untuned, original } = itemAt(states, index);
      untuned[Symbol.dispose]();
      states[index] = stowed(job, {
        quantized: scoped(() => quantizer.quantized.layer(layer, input)),
        original,
      });
    }
    reach(1, true);
  }
  return owning(states.splice(0));
}

/** Gives the residual stream after the branch. */
async function calibrateBranch(
  quantizer: LayerQuantizer,
  branch: Branch,
  states: readonly ActivationPair[],
): Promise<ActivationPairs> {
  const { job } = quantizer;
  using inputs = await mapPairs(quantizer, states, (decoder, x) => decoder.mixerInput(branch, x));
  const inputsOf = routing(quantizer, branch, inputs);

  // A site folds into the weights that read the one before it, so later sites go first.
  const transformEach = async (
    apply: (site: Site, own: ActivationPair[]) => Promise<void>,
  ): Promise<void> => {
    for (const site of branch.sites.toReversed()) {
      using routed = await inputsOf(site);
      await apply(site, routed ?? inputs);
    }
  };
  for (const transform of job.method.transforms)
    if (transform.scale) await transformEach((site, own) => smoothSite(quantizer, site, own, transform));
  for (const { basisTransform } of job.method.transforms)
    if (basisTransform) await transformEach((site, own) => fitBasis(quantizer, site, own, basisTransform));

  const outputSite = outputSiteOf(branch);
  for (const site of branch.sites) {
    job.advance?.(
      costOf(site.readers) * sequentialCost(job.method, job.sequences),
      site.readers[0]?.name ?? '',
    );
    using routed = await inputsOf(site);
    using activations = await mapPairs(quantizer, routed ?? inputs, (decoder, x) =>
      site.activation(decoder, x),
    );
    const residual = joinsStreamDirectly(branch, site)
      ? { states, epsilon: branch.norm.epsilon, project: (x: Tensor) => site.output(quantizer.original, x) }
      : undefined;
    await quantizer.quantize(site.readers, activations, { residual });
    if (site === outputSite) {
      return await mapPairs(quantizer, activations, (decoder, x, index, side) =>
        decoder.addToStream(branch, sideOf(itemAt(states, index), side), site.output(decoder, x)),
      );
    }
  }
  return await mapPairs(quantizer, states, (decoder, x) => decoder.branch(branch, x));
}

/** Gives an expert's site the tokens that the quantized model sends that expert. Any other site gets nothing, and takes all. */
function routing(
  quantizer: LayerQuantizer,
  { mixer }: Branch,
  inputs: readonly ActivationPair[],
): (site: Site) => Promise<ActivationPairs | undefined> {
  const routes = inputs.map(({ quantized }) => scoped(() => mixer.route?.(quantizer.quantized, quantized)));
  return async ({ expert }) => {
    if (expert === undefined) return undefined;
    const reached = inputs.flatMap((pair, index) => {
      const tokens = routes[index]?.[expert];
      return tokens?.length ? { pair, tokens } : [];
    });
    return await mapPairs(
      quantizer,
      reached.map(({ pair }) => pair),
      (_, x, index) => gatherRows(x, itemAt(reached, index).tokens),
    );
  };
}

async function calibrateHead(
  network: Network,
  job: Calibration,
  states: readonly ActivationPair[],
  accept: Accept,
): Promise<void> {
  const { architecture } = network;
  const spec = job.specs.get(architecture.head.weight);
  if (!spec) return;
  using quantizer = new LayerQuantizer(architecture, await loadHead(network), job);
  job.advance?.(0, architecture.head.name);
  using inputs = await mapPairs(quantizer, states, (decoder, x) => decoder.headInput(x));
  const method = methodForHead(job.method, spec.format, isTied(architecture));
  await quantizer.quantize([architecture.head], inputs, { method });
  using finished = quantizer.finish();
  await accept(finished);
}

function sideOf(pair: ActivationPair, side: keyof ActivationPair): Tensor {
  const x = pair[side];
  if (!x) throw new Error('This sequence does not follow the original.');
  return x;
}

/** Runs a step on both sides of each pair, each with its own decoder. */
async function mapPairs(
  quantizer: LayerQuantizer,
  pairs: readonly ActivationPair[],
  step: (decoder: Decoder, x: Tensor, index: number, side: keyof ActivationPair) => Tensor,
): Promise<ActivationPairs> {
  using made = owning<ActivationPair[]>([]);
  for (const [index, { quantized, original }] of pairs.entries()) {
    await pause(quantizer.job.signal);
    // A step may give back what it got, and the result must be an owner of its own.
    made.push(
      scoped(() =>
        stowed(quantizer.job, {
          quantized: step(quantizer.quantized, quantized, index, 'quantized').share(),
          original: original && step(quantizer.original, original, index, 'original').share(),
        }),
      ),
    );
  }
  return owning(made.splice(0));
}
