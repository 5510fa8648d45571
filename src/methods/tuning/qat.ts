/** The quantization-aware training of "Optimal Formats for Weight Quantisation": on KL, straight through the rounding. */

import { toBasis } from '../../formats/basis';
import { QuantizedWeight } from '../../formats/quantized';
import {
  loadHead,
  LOGITS_AT_ONCE,
  type Network,
  rowSpans,
  type Stage as HeadStage,
} from '../../model/stream';
import { area } from '../../protocol/geometry';
import { stackRows } from '../../tensor/algebra';
import { logSoftmax } from '../../tensor/differentiable';
import { scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate } from '../../tensor/tape';
import type { Tensor } from '../../tensor/tensor';
import type { Calibration } from '../calibration/block';
import { PLAIN, quantizeWeight } from '../pipeline';
import { declare, type Method, option, type Results, type Tuning } from '../stages';
import { AdamW } from './adamw';
import { descend, isWhole, type Learner, networkOfResults, type Objective, PASSES_PER_STEP } from './descent';

export const qat = declare(
  'qat',
  "Trains the weights through their rounding, on the KL from the original's predictions.",
  {
    steps: option.count(32, 1, 1e9, 'Optimizer steps'),
    batch: option.count(1, 1, 1e6, 'Sequences in each'),
    rate: option.number(0.003, 0, 1, "The peak learning rate, relative to each tensor's RMS"),
    warmup: option.number(0, 0, 1, 'The share of the steps over which it rises'),
  },
  ({ steps, batch, rate, warmup }): Tuning => ({
    cost: { passes: 1, tokens: PASSES_PER_STEP * 512 * steps * batch },
    async tune(original, results, job) {
      using masters = await Masters.of(original, results, job);
      using teacher = await loadHead(original);
      using student = await loadHead(masters.network);
      await descend(
        original,
        masters,
        divergence(teacher, student, original),
        { title: 'Quantization-aware training', steps, batch, rate, warmUp: warmup },
        job,
      );
    },
  }),
);

function divergence(teacher: HeadStage, student: HeadStage, { architecture }: Network): Objective {
  return {
    name: 'KL (nats)',
    judge(states, goal) {
      let sum = 0;
      const pieces = rowSpans(
        { rows: states.shape.rows, columns: architecture.vocabulary },
        LOGITS_AT_ONCE,
      ).map((span) =>
        scoped(() => {
          const [rows, logP] = [
            states.sliceRows(span),
            logSoftmax(teacher.decoder().logits(goal.sliceRows(span))),
          ];
          const seed = (logits: Tensor): Tensor => {
            const [logQ, p] = [logSoftmax(logits), logP.map('exp')];
            sum += logP.subtract(logQ).multiply(p).reduce('sum');
            return logQ.map('exp').subtract(p);
          };
          return differentiate([rows], () => student.decoder().logits(rows), seed)[0] ?? rows;
        }),
      );
      return { loss: sum / states.shape.rows, gradient: stackRows(pieces) };
    },
  };
}

/** The unrounded weights that are trained. After each step they are rounded again, on the codebook that they had. */
class Masters implements Learner, Disposable {
  readonly network: Network;
  private readonly weights = new Sums();
  private readonly optimizer = new AdamW();

  private constructor(
    original: Network,
    private readonly results: Results,
    private readonly method: Method,
  ) {
    this.network = networkOfResults(original, results);
  }

  /** Where other stages have moved the weights on purpose, training goes on from their result. */
  static async of(original: Network, results: Results, { method }: Calibration): Promise<Masters> {
    const frozen: Method = {
      ...PLAIN,
      codebook: { choose: ({ format }) => format.element },
      scales: method.scales.needs ? PLAIN.scales : method.scales,
    };
    const masters = new Masters(original, results, frozen);
    const wereMoved = method.target ?? method.rounding.needs ?? method.transforms.some(({ scale }) => scale);
    for (const [name, result] of results) {
      const isInLayer = original.architecture.layers.some(({ prefix }) => name.startsWith(prefix));
      using start =
        isInLayer && result instanceof QuantizedWeight && isWhole(result)
          ? await (wereMoved ? masters.network : original).load(name)
          : undefined;
      if (start) masters.weights.add(name, start);
    }
    return masters;
  }

  [Symbol.dispose](): void {
    for (const owner of [this.weights, this.optimizer]) owner[Symbol.dispose]();
  }

  isTrained(name: string): boolean {
    return !!this.weights.get(name);
  }

  update(name: string, _: Tensor, gradient: Tensor, rate: number): void {
    using before = this.weights.take(name);
    using rounded = this.results.get(name);
    const [part] = rounded instanceof QuantizedWeight ? rounded.parts : [];
    if (!before || !part || !(rounded instanceof QuantizedWeight)) throw new Error(`${name} is not trained.`);
    using after = this.optimizer.step(
      name,
      before,
      gradient,
      (rate * before.reduce('norm')) / Math.sqrt(area(before.shape)),
      0,
    );
    this.weights.add(name, after);
    const { format, globalScale } = part;
    this.results.set(
      name,
      scoped(() =>
        quantizeWeight(
          { name, weights: toBasis(after, rounded.basis), format, globalScale },
          this.method,
          rounded.intake,
        ),
      ),
    );
  }
}
