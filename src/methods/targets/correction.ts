/** Shifting a weight, before it is rounded, so as to cancel some of the error that its input already has. */

import { joinsStreamDirectly } from '../../model/architecture';
import { matmul, solve } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { dampingOption, withDamping } from '../calibration/hessian';
import { declare, type Moments, option, type Target, type Task } from '../stages';

/** W C Hd⁻¹ for the input's drift, and G Hd⁻¹ for the stream's. */
interface Shifts {
  drift: Tensor;
  residual?: Tensor;
}

function shiftsOf(task: Task, { hessian, drift, residual }: Moments, damping: number): Shifts | undefined {
  const solved = (b: Tensor): Tensor | undefined =>
    withDamping(task, hessian, damping, (ridge) => solve(hessian, ridge, b));
  const first = solved(matmul(task.weights, drift));
  return first && { drift: first, residual: residual && solved(residual) };
}

function shifted(task: Task, moments: Moments, damping: number, [alpha, beta]: [number, number]): Tensor {
  const { name, weights, journal } = task;
  const shifts = shiftsOf(task, moments, damping);
  if (!shifts)
    return (
      journal?.note(name, 'its target was not corrected, since its Hessian could not be factorized'),
      weights.share()
    );
  const terms = {
    'Input correction ÷ weight': shifts.drift.multiply(alpha),
    'Residual correction ÷ weight': shifts.residual?.multiply(beta),
  };
  for (const [title, term] of Object.entries(terms))
    if (term) journal?.map(title, name, term.reduce('norm') / weights.reduce('norm'));
  return Object.values(terms).reduce<Tensor>((sum, term) => sum.add(term ?? 0), weights);
}

const alphaOption = (): ReturnType<typeof option.number> =>
  option.number(0.5, 0, 1, "How much of the input's error to cancel");

/** From "Quantization Error Propagation: Revisiting Layer-Wise Post-Training Quantization". */
export const qep = declare(
  'qep',
  "Moves each weight towards the one that gives the original's outputs from the quantized model's inputs.",
  { alpha: alphaOption(), damping: dampingOption() },
  ({ alpha, damping }): Target => ({
    needs: 'hessian',
    cost: { passes: 2, tokens: 2500 },
    correct: (task, moments) => scoped(() => shifted(task, moments, damping, [alpha, 0])),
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
  },
  ({ alpha, beta, normalize, search, damping }): Target => ({
    needs: 'hessian',
    cost: { passes: 3, tokens: 6000 },
    normalizes: normalize,
    followsResidual: beta > 0,
    declines: (site, branch) =>
      beta > 0 && site.writesStream && !joinsStreamDirectly(branch, site)
        ? "its output is not simply added to the residual stream, so only its input's error is corrected"
        : undefined,
    holdsOut: search,
    correct: (task, all, heldOut) =>
      scoped(() =>
        shifted(
          task,
          all,
          damping,
          (heldOut && searchStrengths(task, all, heldOut, damping, [alpha, beta])) ?? [alpha, beta],
        ),
      ),
  }),
);

/** Shifts are fitted without the held-out tokens, whose loss is then a quadratic in the two strengths. Alpha is chosen first. */
function searchStrengths(
  task: Task,
  all: Moments,
  held: Moments,
  damping: number,
  [mostAlpha, mostBeta]: [number, number],
): [number, number] | undefined {
  const { name, weights, journal } = task;
  const rest = {
    hessian: all.hessian.subtract(held.hessian),
    drift: all.drift.subtract(held.drift),
    residual: all.residual?.subtract(held.residual ?? 0),
  };
  const shifts = shiftsOf(task, rest, damping);
  if (!shifts) return undefined;
  const dot = (a?: Tensor, b?: Tensor): number => (a && b ? a.multiply(b).reduce('sum') : 0);
  const wanted = matmul(weights, held.drift).add(held.residual ?? 0);
  const [bent, bentResidual] = [shifts.drift, shifts.residual].map(
    (shift) => shift && matmul(shift, held.hessian),
  );
  const [aa, ab, bb, a1, b1] = [
    dot(bent, shifts.drift),
    dot(bent, shifts.residual),
    dot(bentResidual, shifts.residual),
    dot(wanted, shifts.drift),
    dot(wanted, shifts.residual),
  ];
  const loss = (alpha: number, beta: number): number =>
    alpha * (alpha * aa + 2 * beta * ab - 2 * a1) + beta * (beta * bb - 2 * b1);

  const grid = (steps: number): number[] => Array.from({ length: steps + 1 }, (_, step) => step / steps);
  const best = (values: number[], most: number, lossAt: (value: number) => number): number =>
    values.filter((value) => value <= most).reduce((a, b) => (lossAt(b) < lossAt(a) ? b : a));
  const alpha = best(grid(10), mostAlpha, (value) => loss(value, 0));
  const beta = best(grid(20), mostBeta, (value) => loss(alpha, value));

  journal?.map('Chosen alpha', name, alpha);
  if (shifts.residual) journal?.map('Chosen beta', name, beta);
  if (journal?.specimen?.name === name) {
    const frame = {
      title: `Held-out loss against strength: ${name}`,
      x: { label: 'Strength' },
      y: { label: 'Change in squared error' },
    };
    journal.plot(frame, {
      name: 'Alpha',
      style: 'line',
      x: grid(10),
      y: grid(10).map((value) => loss(value, 0)),
    });
    if (shifts.residual)
      journal.plot(frame, {
        name: `Beta, at alpha ${alpha}`,
        style: 'line',
        x: grid(20),
        y: grid(20).map((value) => loss(alpha, value)),
      });
  }
  return [alpha, beta];
}
