/** From "LATMiX: Learnable Affine Transformations for Microscaling Quantization of LLMs". */

import * as z from 'zod/mini';

import type { Rotation } from '../../formats/basis';
import { parseFormat } from '../../formats/names';
import { allModules, type Architecture, branchesOf, readersOf } from '../../model/architecture';
import type { Hooks } from '../../model/forward';
import type { Module } from '../../model/modules';
import type { Network } from '../../model/stream';
import { itemAt } from '../../protocol/lists';
import { gatherRows, matmul, ones, OVER_COLUMNS } from '../../tensor/algebra';
import { identity } from '../../tensor/decompositions';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiateAll } from '../../tensor/tape';
import { ELEMENT, type Tensor } from '../../tensor/tensor';
import { activationHooks } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import { onceOnly } from '../savepoints';
import { declare, option, type Transform } from '../stages';
import { addGradients, descend, type TrainConfig, type Variables } from '../tuning/descent';
import { divergence } from '../tuning/objectives';
import { adamW, cosine } from '../tuning/optimizers';
import { PASSES_PER_STEP, prepareBatches, type Student, throughModel } from '../tuning/student';
import { type Factored, factorize, FORMS, matrixOf, penaltyOf, startingMatrix } from './affine-forms';
import { drawDrift, drawMap } from './affine-pictures';
import { sizeFor } from './rotations';
import {
  type Affine,
  foldMaps,
  type Maps,
  NO_STREAM,
  orderByImportance,
  streamFolds,
  valueSitesOf,
  withChangedParameters,
} from './stream';

const WARM_UP_SHARE = 0.1;

/** Folding the maps anew makes a step about this many times the work. */
const FOLDING = 1.8;
const STREAM = 'stream';

const FIELDS = ['first', 'upper', 'logs', 'shift'] as const;

/** A map, and the fixed permutation of the channels that comes before it. */
type Learnable = Factored & { sorting?: Tensor };

/** Each map's matrix, inverse and shift, by `MAP FIELD`. */
function affinesOf(maps: ReadonlyMap<string, Learnable>, variables: Variables): Map<string, Tensor> {
  return new Map(
    [...maps].flatMap(([name, map]): [string, Tensor][] => {
      const own = at(map, name, variables);
      const matrix = map.sorting ? f.matmul(matrixOf(own), map.sorting) : matrixOf(own);
      return [
        [`${name} matrix`, matrix],
        [`${name} inverse`, f.inverse(matrix)],
        [`${name} shift`, f.reshape(own.learned.shift, matrix.shape.rows)],
      ];
    }),
  );
}

function at(map: Factored, name: string, variables: Variables): Factored {
  const own = (field: (typeof FIELDS)[number]): Tensor =>
    variables.get(`${name} ${field}`) ?? map.learned[field];
  return {
    ...map,
    learned: { first: own('first'), upper: own('upper'), logs: own('logs'), shift: own('shift') },
  };
}

function mapsIn(affines: Variables): Maps & { stream?: Affine } {
  const named = (name: string): Affine | undefined => {
    const [matrix, inverse, shift] = ['matrix', 'inverse', 'shift'].map((field) =>
      affines.get(`${name} ${field}`),
    );
    return matrix && inverse && { matrix, inverse, shift };
  };
  return { stream: named(STREAM), values: ({ prefix }) => named(prefix) };
}

const OPTIONS = {
  form: option.choice(FORMS, 'How each matrix is factored'),
  sort: option.flag(
    true,
    "Start with the stream's channels sorted by the size of the weights that read them, so that each block mixes like with like",
  ),
  steps: option.count(32, 0, 1e9, 'Optimizer steps'),
  batch: option.count(1, 1, 1e6, 'Sequences in each'),
  rate: option.number(1e-4, 0, 1, 'The peak learning rate'),
  decay: option.number(0.01, 0, 1e6, "AdamW's weight decay"),
  temperature: option.number(1, 0.01, 100, 'Of the KL'),
  volume: option.number(0.01, 0, 1e6, "The penalty on the square of each determinant's logarithm"),
  noise: option.number(1e-4, 0, 1, 'Between the blocks of each starting matrix'),
  seed: option.count(0, 0, 2 ** 30, 'For those'),
};

type Options = z.infer<z.ZodMiniObject<typeof OPTIONS>>;

export const affine = declare(
  'affine',
  "Affine maps of the residual stream and of attention's values, trained on KL with the activations rounded, and folded.",
  OPTIONS,
  (options): Transform => ({
    cost: { passes: 0.3, sequences: FOLDING * PASSES_PER_STEP * options.steps * options.batch },
    declines: ({ kind, folds }) =>
      kind === 'heads' && !folds.rotation
        ? 'no map of its heads folds through their gate, so its input gets a fixed Hadamard rotation'
        : undefined,
    basisTransform: {
      shape({ kind, width, folds }, { architecture, format, activations = format }) {
        const rotations: Rotation[] = [{ kind: 'hadamard', size: sizeFor(0, width, activations) }];
        if (kind === 'stream' && !streamFolds(architecture))
          return { rotations, remark: `${NO_STREAM}, so its readers get a fixed rotation` };
        return kind === 'stream' || folds.rotation ? {} : { rotations };
      },
    },
    needsBiases: shiftedModules,
    modelTransform: {
      async apply(network, job) {
        const { affines } = await onceOnly(job, 'maps', async () => ({
          affines: await train(network, options, job),
        }));
        return withChangedParameters(
          network,
          (parameters) => foldMaps(network.architecture, parameters, mapsIn(affines)),
          affines,
        );
      },
    },
  }),
);

function shiftedModules(architecture: Architecture): Module[] {
  if (streamFolds(architecture)) return allModules(architecture).filter(({ kind }) => kind === 'linear');
  return architecture.layers
    .flatMap(valueSitesOf)
    .flatMap(({ folds, readers }) => (folds.rotation ? [folds.rotation.module, ...readers] : []));
}

/** Rounds activations as the result will. Where a later stage centres them, each sequence's own centre stands in for the text's. */
function roundingHooks(architecture: Architecture, { specs, method }: Calibration): Hooks {
  const hooks = activationHooks((name) => ({
    basis: specs.get(name)?.rotations,
    input: specs.get(name)?.input,
  }));
  const { centring } = method.transforms.find((transform) => transform.centring) ?? {};
  const centredIn = new Map(
    branchesOf(architecture).flatMap((branch) =>
      branch.sites
        .filter((site) => centring?.normOf(site))
        .flatMap(readersOf)
        .map((name) => [name, branch]),
    ),
  );
  return {
    input(weights, x) {
      const round = (own: Tensor): Tensor => hooks.input?.(weights, own) ?? own;
      const branch = centredIn.get(itemAt(weights, 0));
      if (!centring || !branch) return round(x);
      const centre = centring.centreOf(x, branch);
      return f.straightThrough(x, round(x.subtract(centre)).add(centre));
    },
  };
}

async function train(network: Network, options: Options, job: Calibration): Promise<Map<string, Tensor>> {
  const [{ architecture }, { form, steps, rate, noise, seed }] = [network, options];
  const [spec] = job.specs.values();
  const format = spec?.input?.format ?? spec?.format ?? parseFormat('mxfp4');
  const sizes = [
    ...(streamFolds(architecture) ? [[STREAM, architecture.hiddenSize] as const] : []),
    ...architecture.layers.flatMap((layer) =>
      valueSitesOf(layer).map(({ heads }) => [layer.prefix, heads.headDim] as const),
    ),
  ];
  const order = options.sort && streamFolds(architecture) ? await orderByImportance(network) : undefined;
  const startOf = (name: string, size: number, index: number): Learnable => ({
    ...factorize(form, startingMatrix(form, size, sizeFor(0, size, format), noise, seed + 4096 * index)),
    sorting: name === STREAM && order ? gatherRows(identity(size), order) : undefined,
  });
  using maps = owning(
    new Map(sizes.map(([name, size], index) => [name, scoped(() => startOf(name, size, index))])),
  );
  const start = new Map(
    [...maps].flatMap(([name, { learned }]) => FIELDS.map((field) => [`${name} ${field}`, learned[field]])),
  );

  // The weights stay unrounded.
  const student: Student = {
    architecture,
    hooks: roundingHooks(architecture, job),
    derive: (parameters, affines) => foldMaps(architecture, parameters, mapsIn(affines)),
  };
  const sorting = maps.get(STREAM)?.sorting;
  const unsorted = (matrix: Tensor): Tensor => (sorting ? matmul(matrix, sorting, OVER_COLUMNS) : matrix);
  const objective = divergence(options.temperature);
  using batches = await prepareBatches(network, options, job);
  const lossAndGradients: TrainConfig['lossAndGradients'] = async (variables, step, gradients) => {
    using affines = owning(scoped(() => affinesOf(maps, variables)));
    using byAffine = new Sums();
    const loss = await throughModel(
      { student, variables: affines, gradients: byAffine },
      network,
      ...batches.at(step),
      objective,
      job,
    );
    const forward = (): Tensor[] => [
      ...affinesOf(maps, variables).values(),
      ...[...maps].map(([name, map]) => penaltyOf(at(map, name, variables), options.volume)),
    ];
    const seeds = (): (Tensor | undefined)[] => [
      ...[...affines.keys()].map((name) => byAffine.get(name)),
      ...sizes.map(() => ones(ELEMENT)),
    ];
    scoped(() =>
      addGradients(gradients, variables, differentiateAll([...variables.values()], forward, seeds)),
    );
    const { stream } = mapsIn(affines);
    if (stream && step % Math.ceil(steps / 32) === 0)
      scoped(() =>
        drawDrift(job.journal, step, unsorted(stream.matrix), sizeFor(0, architecture.hiddenSize, format)),
      );
    return loss;
  };
  const config = {
    title: 'Affine maps',
    unit: objective.unit,
    steps,
    rate,
    schedule: cosine(WARM_UP_SHARE),
    optimizer: adamW(options.decay),
    lossAndGradients,
    work: FOLDING * batches.work,
  };
  using learned = await descend(start, config, job);
  const affines = scoped(() => affinesOf(maps, learned));
  const { stream } = mapsIn(affines);
  if (stream) await drawMap(network, stream, format, job);
  return affines;
}
