/** Takes a model's weights to one format, for a file, a comparison or a picture alike. */

import { findNonFinite } from '../analysis/statistics';
import { openQuantized, type OpenWeight, openWeight } from '../checkpoint/checkpoint';
import { type Format, hasGlobalScale } from '../formats/format';
import type { QuantizedWeight } from '../formats/quantized';
import { type Method, quantizeWeight } from '../methods/pipeline';
import { fitGlobalScale } from '../methods/scales/moments';
import { badInput } from '../protocol/errors';
import { readAll } from '../tensor/matrix';
import type { Tensor } from '../tensor/tensor';
import { nonFiniteProblem } from './check';
import type { Model, ModelWeight } from './model';

/** All of a weight's values, which must be finite: one NaN would spoil a whole block. */
export async function loadFinite(weight: ModelWeight): Promise<Tensor> {
  using opened = await openWeight(weight);
  const values = await readAll(opened.values);
  const found = findNonFinite(values);
  if (!found) return values;
  values[Symbol.dispose]();
  throw badInput(`Cannot quantize: ${nonFiniteProblem(weight, found).message}`);
}

export class Rounder {
  private readonly globalScales = new Map<string, number>();

  constructor(
    private readonly model: Model,
    readonly format: Format,
    private readonly method: Method,
  ) {}

  async open(weight: ModelWeight): Promise<OpenWeight> {
    using values = await loadFinite(weight);
    return openQuantized(await this.round(weight, values));
  }

  async round(weight: ModelWeight, values: Tensor): Promise<QuantizedWeight> {
    return quantizeWeight(values, this.format, this.method, await this.sharedGlobalScale(weight));
  }

  /** Runtimes fuse q, k and v into one matrix with one global scale, and gate and up likewise. */
  private async sharedGlobalScale({ role }: ModelWeight): Promise<number | undefined> {
    const set = role?.fusedSet;
    if (!set || !hasGlobalScale(this.format)) return undefined;
    if (!this.globalScales.has(set)) {
      let least = Infinity;
      for (const member of this.model.weights.filter((weight) => weight.role?.fusedSet === set)) {
        using values = await loadFinite(member);
        least = Math.min(least, fitGlobalScale(values, this.format));
      }
      this.globalScales.set(set, least);
    }
    return this.globalScales.get(set);
  }
}
