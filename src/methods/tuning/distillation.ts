/** NeUQI's light distillation: with the codes fixed, scales, offsets and norm gains learn to give the original's last states. */

import { toBasis } from '../../formats/basis';
import { decodeBand, type Part, QuantizedWeight } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import { layerModules, weightOf } from '../../model/stages';
import type { Network } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { normalize } from '../../tensor/differentiable';
import { allRows, readAll } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate } from '../../tensor/tape';
import { Tensor } from '../../tensor/tensor';
import { declare, option, type Results, type Tuning } from '../stages';
import { AdamW } from './adamw';
import { descend, isWhole, type Learner, type Objective, PASSES_PER_STEP } from './descent';

const WARM_UP_SHARE = 0.1;
const EPSILON = 1e-6;

export const distill = declare(
  'distill',
  "Trains scales, offsets and norm gains, with the codes fixed, on the error of the last block's normalized output.",
  {
    epochs: option.count(1, 1, 1000, 'Passes over the calibration text'),
    rate: option.number(0.003, 0, 1, 'The peak learning rate, relative to each scale or gain'),
  },
  ({ epochs, rate }): Tuning => ({
    cost: { passes: 1 + PASSES_PER_STEP * epochs },
    refuse: ({ nested, scale, family }) =>
      nested || family === 'colmeans' || scale === 'e8m0' || scale === 'e4m3'
        ? 'its scales are too coarse to train'
        : undefined,
    async tune(original, results, job) {
      using student = new Student(original, results);
      await descend(
        original,
        student,
        LAST_STATES,
        {
          title: 'Distillation',
          steps: epochs * job.sequences.length,
          batch: 1,
          rate,
          warmUp: WARM_UP_SHARE,
        },
        job,
      );
      await student.graduate();
    },
  }),
);

const LAST_STATES: Objective = {
  name: 'Mean squared error',
  judge(states, goal) {
    const error = normalize(states, EPSILON).subtract(normalize(goal, EPSILON));
    const [gradient = error] = differentiate(
      [states],
      () => normalize(states, EPSILON),
      () => error,
    );
    return { loss: error.reduce('norm') ** 2 / area(goal.shape), gradient };
  },
};

/** The results as a network. What it learns are relative changes, so that one rate suits scales of any size. */
class Student implements Learner, Disposable {
  private readonly changes = new Sums();
  private readonly optimizer = new AdamW();
  readonly network: Network;

  constructor(
    private readonly original: Network,
    private readonly results: Results,
  ) {
    this.network = { ...original, load: (name) => this.load(name) };
  }

  [Symbol.dispose](): void {
    for (const owner of [this.changes, this.optimizer]) owner[Symbol.dispose]();
  }

  /** Puts what was learned into the results. */
  async graduate(): Promise<void> {
    for (const name of new Set(this.changes.keys().map((key) => key.replace(/ \w+$/, '')))) {
      using before = this.results.get(name);
      this.results.set(
        name,
        before instanceof QuantizedWeight
          ? scoped(() => this.tuned(name, before, true))
          : await this.load(name),
      );
    }
  }

  isTrained(name: string): boolean {
    const { architecture } = this.original;
    const isGain = (): boolean =>
      architecture.layers.some(
        (layer) =>
          name.startsWith(layer.prefix) &&
          layerModules(architecture, layer).some(
            (module) => module.kind === 'norm' && weightOf(module.name) === name,
          ),
      );
    const result = this.results.get(name);
    return result instanceof QuantizedWeight ? isWhole(result) : isGain();
  }

  private async load(name: string): Promise<Tensor> {
    const result = this.results.get(name);
    if (result instanceof QuantizedWeight) {
      using tuned = scoped(() => this.tuned(name, result, false));
      return await readAll(tuned.values());
    }
    using value = result?.share() ?? (await this.original.load(name));
    const { gainOffset } = this.original.architecture.norm;
    return scoped(() => value.add(value.add(gainOffset).multiply(this.changes.get(`${name} scale`) ?? 0)));
  }

  private tuned(
    name: string,
    { shape, parts, intake, extras }: QuantizedWeight,
    asStored: boolean,
  ): QuantizedWeight {
    const tune = (part: Part): Part => {
      const { scales, offsets, zeros, codes, format } = part;
      const [scaled, shifted] = [
        scales.add(scales.multiply(this.changes.get(`${name} scale`) ?? 0)),
        offsets?.add(scales.multiply(this.changes.get(`${name} offset`) ?? 0)),
      ];
      const stored = asStored
        ? {
            scales: toScaleType(scaled, format.scale),
            offsets: shifted && format.offset && toScaleType(shifted, format.offset),
          }
        : {};
      return {
        ...part,
        codes: codes.share(),
        tables: part.tables?.share(),
        zeros: zeros?.share(),
        scales: scaled,
        offsets: shifted,
        ...stored,
      };
    };
    return new QuantizedWeight(shape, parts.map(tune), intake, extras);
  }

  update(name: string, value: Tensor, gradient: Tensor, rate: number): void {
    const result = this.results.get(name);
    using slopes = owning(
      scoped(() => {
        const [part] = result instanceof QuantizedWeight ? result.parts : [];
        if (!(result instanceof QuantizedWeight) || !part)
          return { scale: gradient.multiply(value.add(this.original.architecture.norm.gainOffset)) };
        const turned = toBasis(gradient, result.basis);
        const unshifted = result.draw(allRows(result.shape), (band) =>
          decodeBand({ ...band, scaling: { ...band.scaling, offsets: undefined } }),
        );
        return {
          scale: turned.multiply(unshifted).pool(part.format.block, 'sum'),
          offset: part.offsets && turned.pool(part.format.block, 'sum').multiply(part.scales),
        };
      }),
    );
    for (const [field, slope] of Object.entries<Tensor | undefined>({
      scale: slopes.scale,
      offset: slopes.offset,
    })) {
      if (!slope) continue;
      const key = `${name} ${field}`;
      using before = this.changes.take(key) ?? Tensor.zeros(slope.shape);
      using after = this.optimizer.step(key, before, slope, rate, 0);
      this.changes.add(key, after);
    }
  }
}
