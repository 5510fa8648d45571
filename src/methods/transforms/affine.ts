/** From "LATMiX: Learnable Affine Transformations for Microscaling Quantization of LLMs". */

import * as z from 'zod/mini';

import { type Rotation, rotationMatrix } from '../../formats/basis';
import { parseFormat } from '../../formats/names';
import type { Network } from '../../model/stream';
import { bellNoise, diagonal, matmul, ones, OVER_ROWS } from '../../tensor/algebra';
import {
  belowDiagonal,
  blockDiagonal,
  identity,
  orthonormalize,
  outsideBlocks,
  pivotedLu,
  randomOrthogonal,
} from '../../tensor/decompositions';
import * as f from '../../tensor/differentiable';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiateAll } from '../../tensor/tape';
import { ELEMENT, Tensor } from '../../tensor/tensor';
import { activationHooks } from '../activations';
import type { Calibration } from '../calibration/quantizer';
import { onceOnly } from '../savepoints';
import { declare, option, type Transform } from '../stages';
import { addGradients, descend, type TrainConfig, type Variables } from '../tuning/descent';
import { divergence } from '../tuning/objectives';
import { adamW, cosine } from '../tuning/optimizers';
import { PASSES_PER_STEP, prepareBatches, type Student, throughModel } from '../tuning/student';
import { drawDrift, drawMap } from './affine-pictures';
import { sizeFor } from './rotations';
import {
  type Affine,
  foldMaps,
  type Maps,
  NO_STREAM,
  streamFolds,
  valueSitesOf,
  withChangedParameters,
} from './stream';

const WARM_UP_SHARE = 0.1;
/** On how far the logarithm of each pivot has moved. */
const DIAGONAL_PENALTY = 1e-3;
/** Folding the maps anew makes a step about this many times the work. */
const FOLDING = 1.8;
const STREAM = 'stream';

export const FORMS = ['lu', 'qr'] as const;

/** A = left × first × (upper + diag(signs × exp(logs))), where `first` is unit lower triangular, or a rotation. */
export interface Factored {
  form: (typeof FORMS)[number];
  fixed: { left: Tensor; signs: Tensor; logs: Tensor };
  learned: Record<'first' | 'upper' | 'logs' | 'shift', Tensor>;
}

/** Blocks that mix their inputs, and a little noise between them. Call these within a scope. */
export function startingMatrix(
  form: Factored['form'],
  size: number,
  block: number,
  noise: number,
  seed: number,
): Tensor {
  const mixing = (index: number): Tensor =>
    form === 'lu'
      ? rotationMatrix({ kind: 'hadamard', size: block, seed: seed + index })
      : randomOrthogonal(block, seed + 4 * index);
  const blocks = Array.from({ length: size / block }, (_, index) => mixing(index));
  return blockDiagonal(blocks).add(
    bellNoise({ rows: size, columns: size }, ~seed >>> 0)
      .multiply(outsideBlocks(size, block))
      .multiply(noise),
  );
}

export function factorize(form: Factored['form'], matrix: Tensor): Factored {
  const byQr = (left: Tensor): ReturnType<typeof pivotedLu> => ({
    permutation: left,
    lower: Tensor.zeros(matrix.shape),
    upper: matmul(left, matrix, OVER_ROWS),
  });
  const {
    permutation: left,
    lower: first,
    upper,
  } = form === 'lu' ? pivotedLu(matrix) : byQr(orthonormalize(matrix));
  const pivots = diagonal(upper).transpose();
  const logs = pivots.abs().map('log');
  return {
    form,
    fixed: { left, signs: pivots.divide(pivots.abs()), logs: logs.share() },
    learned: { first, upper, logs, shift: Tensor.zeros(logs.shape) },
  };
}

/** It can be differentiated. */
export function matrixOf({ form, fixed, learned }: Factored): Tensor {
  const size = learned.logs.shape.columns;
  const [unit, below] = [identity(size), belowDiagonal(size)];
  const first =
    form === 'lu'
      ? f.add(unit, f.multiply(learned.first, below))
      : f.matrixExponential(f.scale(f.subtract(learned.first, f.transpose(learned.first)), 0.5));
  const triangle = f.add(
    f.multiply(learned.upper, below.transpose()),
    f.multiply(unit, f.multiply(f.exp(learned.logs), fixed.signs)),
  );
  return f.matmul(f.matmul(fixed.left, first), triangle);
}

/** Keeps the volume, and the pivots near where they began. */
function penaltyOf({ fixed, learned }: Factored, volume: number): Tensor {
  const [logDeterminant, moved] = [f.sum(learned.logs), f.subtract(learned.logs, fixed.logs)];
  return f.add(
    f.scale(f.multiply(logDeterminant, logDeterminant), volume),
    f.scale(f.sum(f.multiply(moved, moved)), DIAGONAL_PENALTY),
  );
}

const FIELDS = ['first', 'upper', 'logs', 'shift'] as const;

/** Each map's matrix, inverse and shift, by `MAP FIELD`. */
function affinesOf(maps: ReadonlyMap<string, Factored>, variables: Variables): Map<string, Tensor> {
  return new Map(
    [...maps].flatMap(([name, map]): [string, Tensor][] => {
      const own = at(map, name, variables);
      const matrix = matrixOf(own);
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
  steps: option.count(32, 0, 1e9, 'Optimizer steps'),
  batch: option.count(1, 1, 1e6, 'Sequences in each'),
  rate: option.number(1e-4, 0, 1, 'The peak learning rate'),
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
    cost: { passes: 1, sequences: FOLDING * PASSES_PER_STEP * options.steps * options.batch },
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
    modelTransform: {
      addsBiases: true,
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
  const startOf = (size: number, index: number): Factored =>
    factorize(form, startingMatrix(form, size, sizeFor(0, size, format), noise, seed + 4096 * index));
  using maps = owning(
    new Map(sizes.map(([name, size], index) => [name, scoped(() => startOf(size, index))])),
  );
  const start = new Map(
    [...maps].flatMap(([name, { learned }]) => FIELDS.map((field) => [`${name} ${field}`, learned[field]])),
  );

  // The weights stay unrounded.
  const student: Student = {
    architecture,
    hooks: activationHooks((name) => ({
      basis: job.specs.get(name)?.rotations,
      input: job.specs.get(name)?.input,
    })),
    derive: (parameters, affines) => foldMaps(architecture, parameters, mapsIn(affines)),
  };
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
      scoped(() => drawDrift(job.journal, step, stream.matrix, sizeFor(0, architecture.hiddenSize, format)));
    return loss;
  };
  const config = {
    title: 'Affine maps',
    unit: objective.unit,
    steps,
    rate,
    schedule: cosine(WARM_UP_SHARE),
    optimizer: adamW(),
    lossAndGradients,
    work: FOLDING * batches.work,
  };
  using learned = await descend(start, config, job);
  const affines = scoped(() => affinesOf(maps, learned));
  const { stream } = mapsIn(affines);
  if (stream) await drawMap(network, stream, format, job);
  return affines;
}
