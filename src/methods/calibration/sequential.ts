/**
 * Sequential calibration: a layer at a time, with the original's activations beside the quantized model's.
 * The members of a set go through the layers side by side, each with a quantized model of its own.
 */

import { type Architecture, headModules, isTied, type Layer, layerModules } from '../../model/architecture';
import type { Module } from '../../model/modules';
import { loadEmbedding, nameLayer, type Network, requireFinite, type Sequence } from '../../model/stream';
import { itemAt } from '../../protocol/lists';
import { pause } from '../../tensor/matrix';
import { owning, owningEach, scoped } from '../../tensor/scope';
import { methodForHead } from '../driver';
import type { Method } from '../stages';
import { type ActivationPairs, calibrateBranch, mapPairs, type MemberRun, replace } from './branch';
import { drawDepth } from './pictures';
import { type Calibration, LayerQuantizer, stowed } from './quantizer';
import { type Accept, Resumption } from './resuming';
import type { ActivationPair } from './rounding-stats';
import { SharedWork } from './shared-work';
import { headWork, layerWork } from './work';

/** Whether the original's activations would be the same whatever the formats. */
export const goesSideBySide = ({ transforms, tuning }: Method): boolean =>
  transforms.length === 0 && !tuning?.tune && !tuning?.tuneLayer;

/**
 * Gives each job's results to `accept` as they are finished, and the head's if it is quantized. A stopped
 * run goes on from its last whole layer.
 */
export async function calibrateSequentially(
  network: Network,
  jobs: readonly Calibration[],
  accept: Accept,
): Promise<void> {
  const { architecture } = network;
  const resumption = new Resumption(jobs, accept);
  const skip = (layers: readonly Layer[], withHead: boolean): void =>
    jobs.forEach((job, index) =>
      job.skip?.(layerWork(layers, job, index > 0) + (withHead ? headWork(architecture, job, index > 0) : 0)),
    );
  if (await resumption.replayIfFinished()) return skip(architecture.layers, true);
  const resumed = await resumption.resume();
  skip(architecture.layers.slice(0, resumed?.depth ?? 0), false);

  const end = depthToReach(architecture, jobs);
  skip(architecture.layers.slice(end), false);

  using streams = owning(resumed?.streams ?? (await firstStreams(network, jobs)));
  const newQuantizers = (): LayerQuantizer[] & Disposable =>
    owningEach(jobs.map((job, index) => new LayerQuantizer(network, job, index > 0)));
  const memberOf = (quantizer: LayerQuantizer, index: number): MemberRun => {
    const handOver = async (modules: readonly Module[]): Promise<void> => {
      using finished = await quantizer.finish(modules);
      await resumption.handOver(index, finished);
    };
    return { quantizer, states: itemAt(streams, index), handOver };
  };
  for (const [depth, layer] of [...architecture.layers.entries()].slice(resumed?.depth, end)) {
    for (const { journal } of jobs) journal.depth = depth;
    using quantizers = newQuantizers();
    await calibrateLayer(network, quantizers.map(memberOf), layer);
    await resumption.save({ depth: depth + 1, streams });
  }
  using quantizers = newQuantizers();
  await calibrateHead(quantizers.map(memberOf));
  await resumption.finish();
}

/** Layers past the last weight that is quantized need not be run. With none at all, a job is there for its transforms. */
function depthToReach({ layers, head }: Architecture, jobs: readonly Calibration[]): number {
  const isQuantized = ({ weight }: Module): boolean => jobs.some(({ specs }) => specs.has(weight));
  const last = layers.findLastIndex((layer) => layerModules(layer).some(isQuantized));
  return last < 0 || isQuantized(head) ? layers.length : last + 1;
}

async function firstStreams(network: Network, jobs: readonly Calibration[]): Promise<ActivationPair[][]> {
  const first = itemAt(jobs, 0);
  using table = await loadEmbedding(network, first.sequences);
  // With nothing to aim at, one original sequence is enough to draw the error by.
  const followsOriginal = first.method.target ?? first.method.tuning?.tuneLayer;
  const embed = (ids: Sequence, index: number): ActivationPair[] => {
    const what = `the output of ${network.architecture.embedding.name}`;
    const { quantized: x } = stowed(first, {
      quantized: requireFinite(table.decoder().embed(ids), network, what, index),
    });
    return jobs.map(() => ({
      quantized: x.share(),
      original: followsOriginal || index === 0 ? x.share() : undefined,
    }));
  };
  const bySequence = first.sequences.map((ids, index) => scoped(() => embed(ids, index)));
  return jobs.map((_, member) => bySequence.map((pairs) => itemAt(pairs, member)));
}

/** Moves each member's stream on past the layer. */
async function calibrateLayer(network: Network, members: readonly MemberRun[], layer: Layer): Promise<void> {
  const { quantizer, states, handOver } = itemAt(members, 0);
  const { tuneLayer } = quantizer.job.method.tuning ?? {};
  const check = ({ quantizer: { job }, states: own }: MemberRun, share: number, isDrawn: boolean): void => {
    own.forEach(({ quantized }, index) =>
      requireFinite(quantized, network, `the output of ${nameLayer(layer)}`, index),
    );
    if (isDrawn) scoped(() => drawDepth(job.journal, job.journal.depth + share, own[0]));
  };
  const passBranches = async (own: readonly MemberRun[]): Promise<void> => {
    for (const [index, branch] of layer.branches.entries()) {
      await calibrateBranch(own, branch);
      for (const member of own) check(member, (index + 1) / layer.branches.length, !tuneLayer);
    }
  };
  if (!tuneLayer) return await passBranches(members);

  // Tuning needs the whole layer at once, and its job is alone.
  const share = ({ quantized, original }: ActivationPair): ActivationPair => ({
    quantized: quantized.share(),
    original: original?.share(),
  });
  using entering: ActivationPairs = owning(states.map(share));
  const member = { quantizer, states, handOver: () => Promise.resolve() };
  await passBranches([member]);
  await tuneLayer(quantizer, layer, entering, states);
  using tuned: ActivationPairs = owning([]);
  for (const [index, { quantized: input }] of entering.entries()) {
    await pause(quantizer.job.signal);
    const quantized = scoped(() => quantizer.quantized.layer(layer, input));
    tuned.push(stowed(quantizer.job, { quantized, original: itemAt(states, index).original?.share() }));
  }
  replace(states, tuned);
  check(member, 1, true);
  await handOver(layerModules(layer));
}

async function calibrateHead(members: readonly MemberRun[]): Promise<void> {
  using shared = new SharedWork(members.length);
  for (const { quantizer, states, handOver } of members) {
    const { architecture, job } = quantizer;
    const { head } = architecture;
    const spec = job.specs.get(head.weight);
    if (!spec) continue;
    job.advance?.(0, head.name);
    await quantizer.load(headModules(architecture), shared);
    using inputs = await mapPairs(quantizer, states, (decoder, x) => decoder.headInput(x), {
      shared,
      key: 'input',
    });
    replace(states, []);
    const method = methodForHead(job.method, spec.format, isTied(architecture));
    await quantizer.quantize([head], inputs, { method, isRunAgain: false });
    await handOver(headModules(architecture));
  }
}
