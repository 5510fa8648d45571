/** Shifting a weight, before it is rounded, so as to cancel some of the error that its input already has. */

import { range, least } from 'd3-array';

import { joinsStreamDirectly } from '../../model/architecture';
import { solve } from '../../tensor/cholesky';
import { withPrecision } from '../../tensor/precision';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { type Damping, dampingOption, shrinkageOption } from '../calibration/hessian';
import { isSpecimen } from '../journal';
import { declare, option, type OutputErrors, type Target, type Task } from '../stages';

/** How much to cancel of the input's drift, and of the residual stream's error. */
interface Strengths {
  alpha: number;
  beta: number;
}

/** W + (alpha Dᵀ Xq + beta Sᵀ Xq) H⁻¹, for the errors D and S that those two leave at the output. */
function shifted(task: Task, errors: OutputErrors, damping: Damping, { alpha, beta }: Strengths): Tensor {
  const { name, weights, hessian, journal } = task;
  const factor = hessian?.factorize(task, hessian.dampingFor(damping));
  if (!factor) {
    journal?.note(name, 'its target was not corrected, since its Hessian could not be factorized');
    return weights.share();
  }
  return scoped(() => {
    const pull = errors.drift.moment.multiply(alpha).add(errors.residual?.moment.multiply(beta) ?? 0);
    const shift = withPrecision('fast', () => solve(factor, pull));
    journal?.map('Correction ÷ weight', name, shift.reduce('norm') / weights.reduce('norm'));
    return weights.add(shift);
  });
}

const alphaOption = (): ReturnType<typeof option.number> =>
  option.number(0.5, 0, 1, "How much of the input's error to cancel");

/** From "Quantization Error Propagation: Revisiting Layer-Wise Post-Training Quantization". */
export const qep = declare(
  'qep',
  "Moves each weight towards the one that gives the original's outputs from the quantized model's inputs.",
  { alpha: alphaOption(), damping: dampingOption(), shrinkage: shrinkageOption() },
  ({ alpha, ...damping }): Target => ({
    needs: 'hessian',
    cost: { tokens: 500, widths: 1 },
    correct: (task, errors) => shifted(task, errors, damping, { alpha, beta: 0 }),
  }),
);

/** From "LoaQ: Layer-wise Output Approximation Quantization". */
export const loaq = declare(
  'loaq',
  'As qep, and output projections also follow the normalized residual stream.',
  {
    alpha: alphaOption(),
    beta: option.number(0.5, 0, 1, "How much of the residual stream's error to cancel"),
    normalize: option.flag(true, 'Weigh tokens as the next norm will scale them'),
    search: option.flag(
      true,
      'Choose alpha and beta for each weight on held-out sequences, with the two options as their limits',
    ),
    damping: dampingOption(),
    shrinkage: shrinkageOption(),
  },
  ({ alpha, beta, normalize, search, ...damping }): Target => ({
    needs: 'hessian',
    cost: { tokens: 500, widths: 1 },
    leaves: 0.86,
    normalizes: normalize,
    followsResidual: beta > 0,
    declines: (site, branch) =>
      beta > 0 && site.writesStream && !joinsStreamDirectly(branch, site)
        ? "its output is not simply added to the residual stream, so only its input's error is corrected"
        : undefined,
    holdsOut: search ? damping : undefined,
    correct(task, errors) {
      const loss = heldOutLoss(errors);
      if (!loss) return shifted(task, errors, damping, { alpha, beta });
      const chosen = searchStrengths(loss, { alpha, beta });
      drawSearch(task, loss, chosen, !!errors.residual);
      return shifted(task, errors, damping, chosen);
    },
  }),
);

type Loss = (strengths: Strengths) => number;

/** How the squared error on the held-out tokens changes, under shifts that were fitted without them. It is a quadratic. */
function heldOutLoss({ drift: { heldOut: drift }, residual }: OutputErrors): Loss | undefined {
  if (!drift) return undefined;
  const stream = residual?.heldOut;
  const dot = (a?: Tensor, b?: Tensor): number => (a && b ? scoped(() => a.multiply(b).reduce('sum')) : 0);
  using wanted = drift.actual.add(stream?.actual ?? 0);
  const aa = dot(drift.predicted, drift.predicted);
  const ab = dot(drift.predicted, stream?.predicted);
  const bb = dot(stream?.predicted, stream?.predicted);
  const aw = dot(drift.predicted, wanted);
  const bw = dot(stream?.predicted, wanted);
  return ({ alpha, beta }) => alpha * (alpha * aa + 2 * beta * ab - 2 * aw) + beta * (beta * bb - 2 * bw);
}

const ALPHAS = range(11).map((step) => step / 10);
const BETAS = range(21).map((step) => step / 20);

/** Alpha is chosen first. */
function searchStrengths(loss: Loss, most: Strengths): Strengths {
  const alphas = ALPHAS.filter((value) => value <= most.alpha);
  const alpha = least(alphas, (value) => loss({ alpha: value, beta: 0 })) ?? 0;
  const betas = BETAS.filter((value) => value <= most.beta);
  return { alpha, beta: least(betas, (value) => loss({ alpha, beta: value })) ?? 0 };
}

function drawSearch(task: Task, loss: Loss, chosen: Strengths, hasBeta: boolean): void {
  const { name, journal } = task;
  journal?.map('Chosen alpha', name, chosen.alpha);
  if (hasBeta) journal?.map('Chosen beta', name, chosen.beta);
  if (!journal || !isSpecimen(task)) return;
  const frame = {
    title: `Held-out loss against strength: ${name}`,
    x: { label: 'Strength' },
    y: { label: 'Change in squared error' },
  };
  const byAlpha = ALPHAS.map((alpha) => loss({ alpha, beta: 0 }));
  journal.plot(frame, { name: 'Alpha', style: 'line', x: ALPHAS, y: byAlpha });
  const byBeta = BETAS.map((beta) => loss({ ...chosen, beta }));
  if (hasBeta)
    journal.plot(frame, { name: `Beta, at alpha ${chosen.alpha}`, style: 'line', x: BETAS, y: byBeta });
}
