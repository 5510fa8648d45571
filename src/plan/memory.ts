/** What a pass through a model needs, and what is left for the states that it keeps. */

import { max, sum } from 'd3-array';

import { planBatches } from '../analysis/backpropagation';
import { OUTPUT_SLICE, weighedModules } from '../analysis/collectors';
import type { CalibrationPass } from '../analysis/metrics';
import { refuseOnErrors } from '../loading/model';
import type { Runnable } from '../loading/network';
import { type Method, needsFisher, outputSequencesOf } from '../methods/stages';
import {
  branchesOf,
  embeddingModules,
  headModules,
  type Layer,
  layerModules,
  stateWidthOf,
} from '../model/architecture';
import type { Module } from '../model/modules';
import { countTokens, LOGITS_AT_ONCE, type Sequence } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import { area } from '../protocol/geometry';
import { memoryBudget } from './machine';
import { memoryProblems, RUNNING_MEMORY } from './resources';
import { DeviceClaim } from './video-memory';

const LIGHT_PASSES: CalibrationPass[] = [
  'fisher-sums',
  'sequence-fisher-sums',
  'output-fisher',
  'activations',
  'compensation',
];

/** The numbers in the Fisher information of these layers' outputs. */
export const outputFisherSize = (layers: Layer[]): number =>
  sum(weighedModules({ layers }), ({ shape }) => shape.rows * Math.min(OUTPUT_SLICE, shape.rows));

/** Unless the pass is known to need less, a segment is held twice: with its sums, or beside another model's. */
export function runningMemory(
  { architecture }: Runnable,
  sequences: readonly Sequence[],
  study?: CalibrationPass,
): number {
  const { layers, vocabSize } = architecture;
  const longest = max(sequences, ({ length }) => length) ?? 0;
  const copies = study && LIGHT_PASSES.includes(study) ? 1 : 2;
  const weights = (modules: Module[]): number => copies * sum(modules, ({ shape }) => area(shape));
  /** One sequence's activations and their gradients. */
  const working = (modules: Module[]): number =>
    4 * longest * sum(modules, (own) => (own.kind === 'linear' ? (own.tokenShare ?? 1) * own.shape.rows : 0));
  const hessians =
    study === 'hessian'
      ? 2 * (max(branchesOf(architecture), ({ sites }) => sum(sites, ({ width }) => width ** 2)) ?? 0)
      : 0;
  const gathered = (layer: Layer): number => {
    if (study === 'output-fisher') return outputFisherSize([layer]);
    if (study !== 'compensation') return hessians;
    const sites = layer.branches.flatMap((branch) => branch.sites);
    return countTokens(sequences) * sum(sites, ({ width, readers }) => width * (readers[0]?.tokenShare ?? 1));
  };
  const stages = [
    // Of a table of per-layer embeddings, only the text's rows are loaded.
    weights(
      embeddingModules(architecture).filter(
        (own) => own !== architecture.perLayerInputs?.table || copies > 1,
      ),
    ),
    weights(headModules(architecture)) + 3 * Math.min(LOGITS_AT_ONCE, longest * vocabSize),
    ...layers.map((layer) => weights(layerModules(layer)) + working(layerModules(layer)) + gathered(layer)),
  ];
  return RUNNING_MEMORY + 4 * (Math.max(...stages) + 3 * countTokens(sequences) * stateWidthOf(architecture));
}

const spareFor = (needed: number, settings: EngineSettings): number =>
  (memoryBudget(settings) - needed) / (settings.memoryBytes ? 1 : 4);

/** Refuses a run that cannot fit. */
export function spareMemory(
  network: Runnable,
  sequences: readonly Sequence[],
  settings: EngineSettings,
  study?: CalibrationPass,
): number {
  const needed = runningMemory(network, sequences, study);
  refuseOnErrors(memoryProblems(network.model, needed, settings));
  return Math.min(spareFor(needed, settings), DeviceClaim.need(needed));
}

/** The pass that a method's scores rest on, if it is a light one, and on how much of the text. */
export function scoringPass(
  method: Method,
  text: readonly Sequence[],
): { study?: CalibrationPass; sequences: readonly Sequence[] } {
  const { study, cost } = method.allocator ?? {};
  return study && !needsFisher(method)
    ? { study, sequences: text.slice(0, cost?.backwardSequences) }
    : { sequences: text };
}

/** The Hessian, its factor in tiles and whole, and that and its inverse in F64. */
const COPIES_IN_INVERTING = 8;

/** What scoring takes in all. */
export function scoringMemory(
  network: Runnable,
  text: readonly Sequence[],
  method: Method,
  settings: EngineSettings,
): number {
  const { study, sequences } = scoringPass(method, text);
  const needed = runningMemory(network, sequences, study);
  const { bytes } = planBatches(network, sequences, Math.max(0, spareFor(needed, settings)));
  const widest = max(branchesOf(network.architecture), ({ sites }) => max(sites, ({ width }) => width)) ?? 0;
  const inverting = method.allocator?.invertsHessians ? 4 * COPIES_IN_INVERTING * widest ** 2 : 0;
  const compensating =
    method.rounding.needs === 'hessian' ? runningMemory(network, sequences, 'compensation') : 0;
  return Math.max(needed + Math.max(bytes, inverting), study ? compensating : 0);
}

/** What the pass for a rounding that weighs outputs takes. */
export function outputFisherMemory(
  network: Runnable,
  text: readonly Sequence[],
  method: Method,
  settings: EngineSettings,
): number {
  const sequences = text.slice(0, outputSequencesOf(method));
  if (sequences.length === 0) return 0;
  const needed = runningMemory(network, sequences, 'output-fisher');
  return needed + planBatches(network, sequences, Math.max(0, spareFor(needed, settings))).bytes;
}
