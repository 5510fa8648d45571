/** NeUQI's light distillation: with the codes fixed, scales, offsets and norm gains learn to give the original's last states. */

import { toBasis } from '../../formats/basis';
import { decodeBand, type Part, QuantizedWeight } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import { layerModules, weightOf } from '../../model/stages';
import { costs, embed, finalStates, loadLayer, type Network, runLayers } from '../../model/stream';
import { area } from '../../protocol/geometry';
import { normalize } from '../../tensor/differentiable';
import { allRows, readAll } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { differentiate } from '../../tensor/tape';
import { Tensor } from '../../tensor/tensor';
import { declare, option, type Results, type Tuning } from '../stages';
import { AdamW } from './adamw';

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
    cost: { passes: 1 + 4.5 * epochs },
    refuse: ({ nested, scale }) =>
      nested || scale === 'e8m0' || scale === 'e4m3' ? 'its scales are too coarse to train' : undefined,
    async tune(original, results, sequences, { journal, signal, advance }) {
      using goals = await finalStates(original, sequences, { signal, advance });
      using student = new Student(original, results);
      const steps = epochs * sequences.length;
      for (let step = 0; step < steps; step++) {
        const [ids, goal] = [sequences[step % sequences.length], goals[step % sequences.length]];
        if (!ids || !goal) continue;
        advance?.(4.5 * ids.length * costs(original.architecture).layers, `distilling, step ${step + 1}`);
        const schedule =
          (Math.min(1, (step + 1) / (WARM_UP_SHARE * steps)) * (1 + Math.cos((Math.PI * step) / steps))) / 2;
        const loss = await student.learn(ids, goal, rate * schedule, signal);
        journal.plot(
          { title: 'Distillation', x: { label: 'Step' }, y: { label: 'Mean squared error', log: true } },
          { name: 'Loss', style: 'line', x: [step + 1], y: [loss] },
        );
      }
      await student.graduate();
    },
  }),
);

/** The results as a network. What it learns are relative changes, so that one rate suits scales of any size. */
class Student implements Disposable {
  private readonly changes = new Sums();
  private readonly optimizer = new AdamW();
  private readonly network: Network;

  constructor(
    private readonly original: Network,
    private readonly results: Results,
  ) {
    this.network = { ...original, load: (name) => this.load(name) };
  }

  [Symbol.dispose](): void {
    for (const owner of [this.changes, this.optimizer]) owner[Symbol.dispose]();
  }

  /** One step on one sequence. Gives its loss. */
  async learn(ids: Uint32Array, goal: Tensor, rate: number, signal?: AbortSignal): Promise<number> {
    const { network } = this;
    using inputs = new Sums();
    using embedded = await embed(network, [ids], { signal });
    using finals = await runLayers(network, embedded, {
      signal,
      afterLayer: ({ prefix }, [x]) => x && inputs.add(prefix, x),
    });
    let loss = NaN;
    const seed = (normalized: Tensor): Tensor => {
      const error = normalized.subtract(normalize(goal, EPSILON));
      loss = error.reduce('norm') ** 2 / area(goal.shape);
      return error;
    };
    using flowing = owning(differentiate(finals, () => normalize(finals[0] ?? goal, EPSILON), seed));

    for (const layer of network.architecture.layers.toReversed()) {
      using stage = await loadLayer(network, layer);
      using x = inputs.take(layer.prefix);
      using above = flowing.pop();
      const trained = [...stage.parameters].filter(([name]) => this.isTrained(name));
      if (!x || !above) throw new Error('No gradient reached a layer.');
      using gradients = owning(
        differentiate(
          [x, ...trained.map(([, value]) => value)],
          () => stage.decoder().layer(layer, x),
          () => above,
        ),
      );
      flowing.push(gradients.shift());
      trained.forEach(
        ([name, value], index) => gradients[index] && this.update(name, value, gradients[index], rate),
      );
    }
    return loss;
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

  private isTrained(name: string): boolean {
    const { architecture } = this.original;
    const isGain = (): boolean =>
      architecture.layers.some(
        (layer) =>
          name.startsWith(layer.prefix) &&
          layerModules(architecture, layer).some(
            (module) => module.kind === 'norm' && weightOf(module.name) === name,
          ),
      );
    return this.results.get(name) instanceof QuantizedWeight || isGain();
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

  private tuned(name: string, { shape, parts, intake }: QuantizedWeight, asStored: boolean): QuantizedWeight {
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
        zeros: zeros?.share(),
        scales: scaled,
        offsets: shifted,
        ...stored,
      };
    };
    return new QuantizedWeight(shape, parts.map(tune), intake);
  }

  private update(name: string, value: Tensor, gradient: Tensor, rate: number): void {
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
