/** From "TwinQuant: Learnable Subspace Decomposition for 4-Bit LLM Quantization". */

import { type Basis, blockRotation, inputsToBasis, toBasis } from '../../formats/basis';
import { type Format, narrowedTo } from '../../formats/format';
import { parseFormat } from '../../formats/names';
import { type InputRounding, QuantizedWeight } from '../../formats/quantized';
import type { ResidualOutline } from '../../formats/residual';
import type { Hooks } from '../../model/forward';
import { costs, embed, loadLayer, type Network, type Sequence } from '../../model/stream';
import { matmul } from '../../tensor/algebra';
import { belowDiagonal, identity, lowRank, orthonormalize } from '../../tensor/decompositions';
import * as f from '../../tensor/differentiable';
import { allRows, pause } from '../../tensor/matrix';
import { owning, scoped, unscoped } from '../../tensor/scope';
import type { Sums } from '../../tensor/sums';
import { differentiateAll } from '../../tensor/tape';
import { ELEMENT, Tensor } from '../../tensor/tensor';
import { fakeQuantize } from '../activations';
import { asStored } from '../calibration/bases';
import { drawBranches } from '../calibration/basis-pictures';
import type { Calibration } from '../calibration/quantizer';
import { quantizeWeight } from '../pipeline';
import { roundFactors } from '../residuals';
import { declare, option, type Results, type Tuning } from '../stages';
import { addGradients, descend, type TrainConfig, type Variables } from './descent';
import { cayley, CONSTANT, type Optimizer, withMomentum } from './optimizers';

const WEIGHT_DECAY = 1e-3;
/** The work of a step, with every weight rotated and rounded anew. */
const PASSES = 6;

/** A smoothed weight as `up` times `down` plus the rest, before any rotation. */
export interface Decomposed {
  rest: Tensor;
  up: Tensor;
  down: Tensor;
}

/** G = P exp(γ) L Lᵀ. The diagonal of L is stored as its logarithm. */
export interface RankMap {
  orthogonal: Tensor;
  gamma: Tensor;
  diagonal: Tensor;
  lower: Tensor;
}

export function mapOf({ orthogonal, gamma, diagonal, lower }: RankMap): Tensor {
  const rank = diagonal.shape.columns;
  const triangle = f.add(f.multiply(lower, belowDiagonal(rank)), f.multiply(identity(rank), f.exp(diagonal)));
  return f.matmul(orthogonal, f.multiply(f.linear(triangle, triangle), f.exp(gamma)));
}

/** The same weight, with its inputs rotated and a map between its factors. */
export function transformed({ rest, up, down }: Decomposed, map: Tensor, rotation?: Tensor): Decomposed {
  const turn = (x: Tensor): Tensor => (rotation ? f.blockMatmul(x, rotation) : x);
  return {
    rest: turn(rest),
    up: f.linear(up, f.inverse(map)),
    down: f.matmul(f.transpose(map), turn(down)),
  };
}

type Round = (x: Tensor) => Tensor;

/** `x` is rotated already. */
export function twoBranches(
  x: Tensor,
  { rest, up, down }: Decomposed,
  roundWeights: Round,
  roundInputs: Round,
): Tensor {
  const rounded = roundInputs(x);
  const between = roundInputs(f.linear(rounded, roundWeights(down)));
  return f.add(f.linear(between, roundWeights(up)), f.linear(rounded, roundWeights(rest)));
}

const roundingTo =
  (format?: Format): Round =>
  (x) =>
    format ? f.straightThrough(x, fakeQuantize(x, { format: narrowedTo(format, x.shape.columns) })) : x;

/** One weight as it is trained. */
interface Twin {
  outline: ResidualOutline;
  input?: InputRounding;
  /** The steps of its basis before the rotation, and the variable that holds that. */
  lead: Basis;
  rotation?: string;
  factors: Omit<Decomposed, 'rest'>;
}

const FIELDS = ['orthogonal', 'gamma', 'diagonal', 'lower'] as const;

function mapIn(variables: Variables, name: string): RankMap {
  const [orthogonal, gamma, diagonal, lower] = FIELDS.map((field) => variables.get(`${name} ${field}`));
  if (!orthogonal || !gamma || !diagonal || !lower)
    throw new Error(`${name} has no map between its factors.`);
  return { orthogonal, gamma, diagonal, lower };
}

const decomposed = ({ lead, factors }: Twin, weights: Tensor): Decomposed => ({
  ...factors,
  rest: toBasis(weights, lead).subtract(matmul(factors.up, factors.down)),
});

export const twin = declare(
  'twin',
  "Learns the stored rotations by Cayley steps, and a map between each pair's factors, on the error of each weight's output.",
  {
    steps: option.count(30, 0, 1e6, 'Two fifths for the rotations, two for the maps, and one for both'),
    rate: option.number(0.005, 0, 10, 'The learning rate'),
    penalty: option.number(
      0.01,
      0,
      1e6,
      'On the logarithms in each map, which keeps it from becoming singular',
    ),
  },
  ({ steps, rate, penalty }): Tuning => ({
    cost: { tokens: 6000, sequences: PASSES * steps },
    lacks: ({ residual, rounding, target }) =>
      residual?.outline(ELEMENT, parseFormat('int4')).kind !== 'pair'
        ? 'residual=pair'
        : (rounding.needs ?? target) && 'rounding=nearest and no target, since it rounds every weight again',
    async tune(original, results, job) {
      using start = owning(new Map<string, Tensor>());
      using twins = await init(original, results, start, job);
      const lossAndGradients: TrainConfig['lossAndGradients'] = async (variables, step, gradients) => {
        const movesBoth = step >= 0.8 * steps;
        const movesRotations = step < 0.4 * steps;
        const isMoving = (name: string): boolean =>
          movesBoth || name.startsWith('rotation') === movesRotations;
        let loss = 0;
        await eachProduct(
          original,
          job.sequences[step % job.sequences.length],
          job,
          (name, weights, x, y) => {
            const own = twins.get(name);
            const moving = new Map(
              [...variables].filter(
                ([key]) => (key === own?.rotation || key.startsWith(`${name} `)) && isMoving(key),
              ),
            );
            if (own)
              loss += learnFrom(own, name, { weights, x, y }, { variables, moving, gradients, penalty });
          },
        );
        return loss / twins.size;
      };
      const optimizer: Optimizer = (move) =>
        (/^rotation|orthogonal$/.test(move.name) ? cayley : withMomentum(WEIGHT_DECAY))(move);
      const work = PASSES * (job.sequences[0]?.length ?? 0) * costs(original.architecture).layers;
      const config = {
        title: 'Rotations and maps',
        unit: 'Mean relative error of the outputs',
        steps,
        rate,
        schedule: CONSTANT,
        optimizer,
        lossAndGradients,
        work,
      };
      using learned = await descend(start, config, job);
      await finalize(original, results, twins, learned, job);
    },
  }),
);

/** Adds each weight's variables to `start`. */
async function init(
  original: Network,
  results: Results,
  start: Map<string, Tensor>,
  job: Calibration,
): Promise<Map<string, Twin> & Disposable> {
  const twins = owning(new Map<string, Twin>());
  for (const [name, result] of results) {
    const { residual: outline, siteBasis } = job.specs.get(name) ?? {};
    if (!(result instanceof QuantizedWeight) || !outline) continue;
    await pause(job.signal);
    using weights = await original.load(name);
    const [last, step] = [result.basis.at(-1), siteBasis?.steps?.at(-1)];
    const turn = step?.isLearned && last?.kind === 'matrix' ? last : undefined;
    const [lead, rotation] = turn
      ? [result.basis.slice(0, -1), step?.isShared ? 'rotation' : `rotation ${name}`]
      : [result.basis];
    const { rank } = outline;
    const factors = scoped(() => {
      const { up, down } = lowRank(toBasis(weights, lead), rank);
      return { up, down };
    });
    twins.set(name, { outline, input: result.inputTransform.input, lead, rotation, factors });
    if (turn && rotation && !start.has(rotation))
      start.set(
        rotation,
        scoped(() => orthonormalize(Tensor.of(turn.values, { rows: turn.size, columns: turn.size }))),
      );
    const zeros = (rows: number, columns: number): Tensor => Tensor.zeros({ rows, columns });
    const map: RankMap = {
      orthogonal: identity(rank),
      gamma: zeros(1, 1),
      diagonal: zeros(1, rank),
      lower: zeros(rank, rank),
    };
    for (const field of FIELDS) start.set(`${name} ${field}`, map[field]);
  }
  return twins;
}

/** Runs one sequence through the unrounded model, and shows each product to `see`, within a scope. */
async function eachProduct(
  network: Network,
  ids: Sequence = new Uint32Array(),
  { signal, journal }: Calibration,
  see: (name: string, weights: Tensor, x: Tensor, y: Tensor) => void,
): Promise<void> {
  using states = await embed(network, [ids], { signal });
  for (const [depth, layer] of network.architecture.layers.entries()) {
    await pause(signal);
    journal.depth = depth;
    using segment = await loadLayer(network, layer);
    using inputs = owning(states.splice(0));
    const output: Hooks['output'] = (name, x, y) => (
      scoped(() => see(name, segment.parameters.get(name) ?? x, x, y)),
      y
    );
    states.push(...inputs.map((x) => scoped(() => segment.decoder({ output }).layer(layer, x))));
  }
}

/** The loss is the norm of the error, relative to that of the output, so that no layer rules the shared rotation. */
function learnFrom(
  own: Twin,
  name: string,
  { weights, x, y }: { weights: Tensor; x: Tensor; y: Tensor },
  {
    variables,
    moving,
    gradients,
    penalty,
  }: { variables: Variables; moving: Variables; gradients: Sums; penalty: number },
): number {
  const [map, rotation, smoothed, pieces] = [
    mapIn(variables, name),
    variables.get(own.rotation ?? ''),
    inputsToBasis(x, own.lead),
    decomposed(own, weights),
  ];
  const forward = (): Tensor[] => [
    twoBranches(
      rotation ? f.blockMatmul(smoothed, rotation) : smoothed,
      transformed(pieces, mapOf(map), rotation),
      roundingTo(own.outline.format),
      roundingTo(own.input?.format),
    ),
    f.add(f.sum(f.multiply(map.diagonal, map.diagonal)), f.multiply(map.gamma, map.gamma)),
  ];
  let loss = 0;
  const seed = ([output = y]: Tensor[]): Tensor[] => {
    const error = output.subtract(y);
    loss = error.reduce('norm') / (y.reduce('norm') || 1);
    return [error.multiply((LOSS_SCALE * loss) / (error.reduce('norm') ** 2 || 1)), Tensor.of([penalty])];
  };
  addGradients(gradients, moving, differentiateAll([...moving.values()], forward, seed));
  return loss;
}

/** Brings relative errors to the size of the paper's plain norms, for which its rate was chosen. */
const LOSS_SCALE = 100;

/** Rounds every weight again, under what was learned. */
async function finalize(
  original: Network,
  results: Results,
  twins: ReadonlyMap<string, Twin>,
  learned: Variables,
  job: Calibration,
): Promise<void> {
  const turns = new Map(
    [...learned].flatMap(([name, value]) =>
      name.startsWith('rotation') ? [[name, asStored(blockRotation(value))]] : [],
    ),
  );
  const roundAgain = (name: string, weights: Tensor, x?: Tensor): void => {
    const [own, before] = [twins.get(name), results.get(name)];
    if (!own || !(before instanceof QuantizedWeight) || done.has(name)) return;
    const turn = turns.get(own.rotation ?? '');
    const basis = turn ? [...own.lead, turn] : own.lead;
    const { rest, up, down } = transformed(
      decomposed(own, weights),
      mapOf(mapIn(learned, name)),
      turn && Tensor.of(turn.values, { rows: turn.size, columns: turn.size }),
    );
    const main = quantizeWeight({ name, weights: rest, format: own.outline.format });
    const residual = roundFactors([up, down], own.outline, rest.shape);
    const rounded = [main, ...residual].map((weight) => weight.decode(allRows(weight.shape)));
    drawBranches(
      { name, journal: job.journal, sample: x && inputsToBasis(x, basis) },
      [rest, up, down],
      rounded,
      'as learned',
    );
    results.set(
      name,
      unscoped(() =>
        new QuantizedWeight(
          rest.shape,
          main.parts,
          { ...before.inputTransform, basis },
          { residual },
        ).share(),
      ),
    );
    before[Symbol.dispose]();
    done.add(name);
  };
  const done = new Set<string>();
  await eachProduct(original, job.sequences[0], job, roundAgain);
  // Some experts get no token of that sequence.
  for (const name of twins.keys()) {
    using weights = done.has(name) ? undefined : await original.load(name);
    if (weights) scoped(() => roundAgain(name, weights));
  }
}
