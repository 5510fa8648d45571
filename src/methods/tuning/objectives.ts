/** What a whole model is trained on. */

import { eachInTurn, loadHead, LOGITS_AT_ONCE, rowSpans, type States } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { stackRows } from '../../tensor/algebra';
import * as f from '../../tensor/differentiable';
import { owning } from '../../tensor/scope';
import { differentiate } from '../../tensor/tape';
import type { Tensor } from '../../tensor/tensor';
import { backwards, type Objective } from './student';

const EPSILON = 1e-6;

export const LAST_STATES: Objective = {
  unit: 'Mean squared error',
  async judge(_lesson, _network, finals, goals) {
    let loss = 0;
    const gradients = await eachInTurn(finals, {}, (states, index) => {
      const error = f.rmsNorm(states, EPSILON).subtract(f.rmsNorm(goals[index] ?? states, EPSILON));
      loss += error.reduce('norm') ** 2 / area(error.shape) / finals.length;
      return (
        differentiate(
          [states],
          () => f.rmsNorm(states, EPSILON),
          () => error,
        )[0] ?? error
      );
    });
    return { loss, gradients };
  },
};

/** The mean KL of the student's predictions from the original's, with the logits of both divided by a temperature. */
export const divergence = (temperature = 1): Objective => ({
  unit: 'KL (nats)',
  async judge(state, network, finals, goals) {
    using head = await loadHead(network);
    const tokens = finals.reduce((sum, { shape }) => sum + shape.rows, 0);
    const spans = finals.map(({ shape }) =>
      rowSpans({ ...shape, columns: network.architecture.vocabSize }, LOGITS_AT_ONCE),
    );
    const cut = (states: readonly Tensor[]): States =>
      owning(states.flatMap((x, index) => spans[index]?.map((span) => x.sliceRows(span)) ?? []));
    using own = cut(finals);
    using wanted = cut(goals);
    let loss = 0;
    const seed = (logits: Tensor, piece: number): Tensor => {
      const expected = head.decoder().logits(wanted[piece] ?? logits);
      const [logP, logQ] = [
        f.logSoftmax(f.scale(expected, 1 / temperature)),
        f.logSoftmax(f.scale(logits, 1 / temperature)),
      ];
      const p = logP.map('exp');
      loss += logP.subtract(logQ).multiply(p).reduce('sum') / tokens;
      return logQ
        .map('exp')
        .subtract(p)
        .divide(tokens * temperature);
    };
    using pieces = backwards(state, head.parameters, own, (decoder, x) => decoder.logits(x), seed);
    let end = 0;
    return {
      loss,
      gradients: owning(spans.map(({ length }) => stackRows(pieces.slice(end, (end += length))))),
    };
  },
});
