/** From "TwinQuant: Learnable Subspace Decomposition for 4-Bit LLM Quantization". */

import { inputsToBasis } from '../../../formats/basis';
import { type Format, narrowedTo } from '../../../formats/format';
import { parseFormat } from '../../../formats/names';
import { costs } from '../../../model/stream';
import { itemAt } from '../../../protocol/lists';
import * as f from '../../../tensor/differentiable';
import { owning } from '../../../tensor/scope';
import type { Sums } from '../../../tensor/sums';
import { differentiateAll } from '../../../tensor/tape';
import { ELEMENT, Tensor } from '../../../tensor/tensor';
import { fakeQuantize } from '../../activations';
import { declare, type Method, option, type Tuning } from '../../stages';
import { addGradients, descend, type TrainConfig, type Variables } from '../descent';
import { cayley, CONSTANT, type Optimizer, withMomentum } from '../optimizers';
import { mapOf, type Round, transformed, twoBranches } from './branches';
import { roundAgain } from './rounding';
import { decomposed, eachProduct, mapIn, type Product, startTwins, type Twin } from './twins';

const WEIGHT_DECAY = 1e-3;
/** The work of a step, with every weight rotated and rounded anew. */
const PASSES = 6;
/** Brings relative errors to the size of the paper's plain norms, for which its rate was chosen. */
const LOSS_SCALE = 100;

function lacks({ residual, rounding, target, scales }: Method): string | undefined {
  if (residual?.outline(ELEMENT, parseFormat('int4')).kind !== 'pair') return 'residual=pair';
  const needsHessian = [rounding, target, scales].some((stage) => stage?.needs === 'hessian');
  return needsHessian
    ? 'rounding=nearest, no target and no clipping by the Hessian, since it rounds every weight again'
    : undefined;
}

/** First the rotations move, then the maps, and then both. */
function isMoving(variable: string, progress: number): boolean {
  if (progress >= 0.8) return true;
  return variable.startsWith('rotation') ? progress < 0.4 : progress >= 0.4;
}

const optimizer: Optimizer = (move) =>
  (/^rotation|orthogonal$/.test(move.name) ? cayley : withMomentum(WEIGHT_DECAY))(move);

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
    lacks,
    async tune(original, results, job) {
      const { sequences, method } = job;
      using start = owning(new Map<string, Tensor>());
      using twins = await startTwins(original, results, start, job);
      const lossAndGradients: TrainConfig['lossAndGradients'] = async (variables, step, gradients) => {
        let loss = 0;
        await eachProduct(original, [itemAt(sequences, step % sequences.length)], job, (product) => {
          const own = twins.get(product.name);
          if (!own) return;
          const isOwn = (key: string): boolean => key === own.rotation || key.startsWith(`${product.name} `);
          const moving = new Map([...variables].filter(([key]) => isOwn(key) && isMoving(key, step / steps)));
          loss += learnFrom(own, product, {
            variables,
            moving,
            gradients,
            penalty,
            refits: method.residual?.refits,
          });
        });
        return loss / twins.size;
      };
      const config = {
        title: 'Rotations and maps',
        unit: 'Mean relative error of the outputs',
        steps,
        rate,
        schedule: CONSTANT,
        optimizer,
        lossAndGradients,
        work: PASSES * itemAt(sequences, 0).length * costs(original.architecture).layers,
      };
      using learned = await descend(start, config, job);
      await roundAgain(original, results, twins, learned, job);
    },
  }),
);

const roundingTo =
  (format?: Format): Round =>
  (x) =>
    format ? f.straightThrough(x, fakeQuantize(x, { format: narrowedTo(format, x.shape.columns) })) : x;

interface Step {
  variables: Variables;
  moving: Variables;
  gradients: Sums;
  penalty: number;
  refits?: boolean;
}

/** The loss is the norm of the error, relative to that of the output, so that no layer rules the shared rotation. */
function learnFrom(
  own: Twin,
  { name, weights, x, y }: Product,
  { variables, moving, gradients, penalty, refits }: Step,
): number {
  const map = mapIn(variables, name);
  const rotation = own.rotation === undefined ? undefined : variables.get(own.rotation);
  const smoothed = inputsToBasis(x, own.lead);
  const pieces = decomposed(own, weights);
  const forward = (): Tensor[] => [
    twoBranches(
      rotation ? f.blockMatmul(smoothed, rotation) : smoothed,
      transformed(pieces, mapOf(map), rotation),
      roundingTo(own.outline.format),
      roundingTo(own.input?.format),
      refits,
    ),
    f.add(f.sum(f.multiply(map.diagonal, map.diagonal)), f.multiply(map.gamma, map.gamma)),
  ];
  let loss = 0;
  const seed = (outputs: Tensor[]): Tensor[] => {
    const error = itemAt(outputs, 0).subtract(y);
    loss = error.reduce('norm') / (y.reduce('norm') || 1);
    return [error.multiply((LOSS_SCALE * loss) / (error.reduce('norm') ** 2 || 1)), Tensor.of([penalty])];
  };
  addGradients(gradients, moving, differentiateAll([...moving.values()], forward, seed));
  return loss;
}
