/** Saliency metrics: how much each weight matters, by one account or another. */

import { badInput } from '../protocol/errors';
import { diagonal, ones, stackRows } from '../tensor/algebra';
import { cholesky } from '../tensor/cholesky';
import type { Matrix } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import { Tensor } from '../tensor/tensor';
import { channelFigure } from './activations';
import type { Quantity } from './collectors';

/** The ways of running the model that a metric can draw on. */
export type CalibrationPass = Quantity | 'activations' | 'hessian' | 'compensation';

/** Some rows of a weight. */
export interface MetricInputs {
  weights: Tensor;
  /** The same rows of its Fisher or gradient, or the row that `byChannel` gave. */
  studied: Tensor;
  /** Quantized minus original. */
  error: Tensor;
}

export interface Metric {
  name: string;
  label: string;
  description: string;
  /** Or the name of the allocator whose score it shows. */
  study: CalibrationPass | { allocator: string };
  weighsError?: boolean;
  /** For a pass of inputs: from an input's channel figures or Hessian to a number per channel. */
  byChannel?: (input: Tensor, name: string) => Tensor;
  score: (inputs: MetricInputs) => Tensor;
}

/** Of the mean diagonal, as in GPTQ. */
const DAMPING = 0.01;

/** The diagonal of the inverse Hessian's upper Cholesky factor, as a row. Call it within a scope. */
export function pivotsOf(hessian: Tensor, name: string): Tensor {
  const factor = cholesky(hessian, (DAMPING * diagonal(hessian).reduce('sum')) / hessian.shape.rows || 1);
  if (!factor)
    throw badInput(
      `The Hessian of ${name} cannot be factorized: its inputs are too large for F32. Use another metric or method.`,
    );
  const pivots = stackRows(factor.tiles.map(({ root }) => diagonal(root))).transpose();
  return ones(pivots.shape).divide(pivots);
}

export const FISHER_ERROR: Metric = {
  name: 'fisher-error',
  label: 'Fisher × error²',
  description: "Fisher times the squared rounding error. Half its sum predicts a format's KL.",
  study: 'fisher',
  weighsError: true,
  score: ({ studied, error }) => studied.multiply(error.map('square')),
};

export const METRICS: Metric[] = [
  {
    name: 'fisher',
    label: 'Fisher',
    description: 'The diagonal Fisher information, per token: how sharply predictions react to a weight.',
    study: 'fisher',
    score: ({ studied }) => studied.share(),
  },
  FISHER_ERROR,
  {
    name: 'weight-activation',
    label: 'Weight × activation',
    description: "A weight's magnitude times the RMS of its input channel.",
    study: 'activations',
    byChannel: (channels) => channelFigure(channels, 'meanSquare').map('sqrt'),
    score: ({ weights, studied }) => weights.abs().multiply(studied),
  },
  {
    name: 'hessian',
    label: 'Hessian salience',
    description:
      "The squared error in a layer's output from losing a weight, after later columns make up for it.",
    study: 'hessian',
    byChannel: pivotsOf,
    score: ({ weights, studied }) => weights.divide(studied).map('square'),
  },
  {
    name: 'gradient-error',
    label: 'Gradient × error',
    description:
      "The magnitude of the loss's gradient times the rounding error: its first-order effect on the text.",
    study: 'gradient',
    weighsError: true,
    score: ({ studied, error }) => studied.multiply(error).abs(),
  },
];

/** A metric's scores, computed as they are read. */
export function scoreMatrix(
  { score, weighsError }: Metric,
  weights: Matrix,
  quantized: Matrix,
  studied: Matrix | Tensor,
): Matrix {
  return {
    shape: weights.shape,
    async read(rows) {
      using original = await weights.read(rows);
      using rounded = weighsError ? await quantized.read(rows) : undefined;
      using own = 'read' in studied ? await studied.read(rows) : studied.share();
      return scoped(() =>
        score({ weights: original, studied: own, error: rounded?.subtract(original) ?? Tensor.of([0]) }),
      );
    },
  };
}
