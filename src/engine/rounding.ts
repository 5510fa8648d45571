/** Takes weights to their formats one by one, with no walk through the model: for a file, a comparison or a picture alike. */

import { findNonFinite } from '../analysis/statistics';
import { openQuantized, openValues, type OpenWeight, type Outline } from '../checkpoint/checkpoint';
import { toBasis } from '../formats/basis';
import { hasGlobalScale } from '../formats/format';
import type { QuantizedWeight } from '../formats/quantized';
import { toScaleType } from '../formats/scales';
import { type Destiny, globalScaleOf, PLAIN, quantizeWeight } from '../methods/pipeline';
import { type Method, stagesOf } from '../methods/stages';
import { badInput } from '../protocol/errors';
import { mapMatrix, type Matrix, readAll } from '../tensor/matrix';
import { scoped } from '../tensor/scope';
import type { Tensor } from '../tensor/tensor';
import { nonFiniteProblem } from './checks/values';
import type { ModelWeight } from './model';
import type { Item } from './planning/allotment';

/** All of a weight's values, which must be finite: one NaN would spoil a whole block. */
export async function loadFinite(weight: ModelWeight): Promise<Tensor> {
  using opened = await openValues(weight);
  const values = await readAll(opened.values);
  const found = findNonFinite(values);
  if (!found) return values;
  values[Symbol.dispose]();
  throw badInput(`Cannot quantize: ${nonFiniteProblem(weight, found).message}`);
}

export function destinyOf({ parts: [part], rotations = [], input }: Outline): Destiny {
  if (!part) throw new Error('A weight has no part.');
  return { format: part.format, rotations, input };
}

export class Rounder {
  private readonly items: Map<ModelWeight, Item>;
  private readonly globalScales = new Map<string, number>();

  /** `importance` has a row for each weight that calibration has seen. */
  constructor(
    items: readonly Item[],
    private readonly method: Method = PLAIN,
    private readonly importance?: ReadonlyMap<ModelWeight, Matrix>,
  ) {
    this.items = new Map(items.map((item) => [item.weight, item]));
  }

  itemOf(weight: ModelWeight): Item | undefined {
    return this.items.get(weight);
  }

  async open(weight: ModelWeight): Promise<OpenWeight> {
    const { outline, dtype = 'F32' } = this.itemOf(weight) ?? {};
    if (!outline) {
      const opened = await openValues(weight);
      return {
        ...opened,
        values: mapMatrix(opened.values, (band) =>
          toScaleType(band, dtype === 'F16' ? 'f16' : dtype === 'BF16' ? 'bf16' : 'f32'),
        ),
      };
    }
    using values = await loadFinite(weight);
    return openQuantized(await this.round(weight, outline, values));
  }

  async round(weight: ModelWeight, outline: Outline, values: Tensor): Promise<QuantizedWeight> {
    const { format, rotations, input } = destinyOf(outline);
    const [globalScale, row] = [
      hasGlobalScale(format) ? await this.sharedGlobalScale(weight) : undefined,
      this.importance?.get(weight),
    ];
    using importance = row && (await readAll(row));
    const method = stagesOf(this.method).some(({ needs, refuse }) => needs === 'hessian' || refuse?.(format))
      ? PLAIN
      : this.method;
    return scoped(() =>
      quantizeWeight(
        { name: weight.name, weights: toBasis(values, rotations), format, globalScale, importance },
        method,
        { basis: rotations, input: input && { format: input.format } },
      ),
    );
  }

  private async sharedGlobalScale({ role }: ModelWeight): Promise<number | undefined> {
    const set = role?.fusedSet;
    if (set && !this.globalScales.has(set)) {
      let least = Infinity;
      for (const { weight, outline } of this.items.values()) {
        using values = outline && weight.role?.fusedSet === set ? await loadFinite(weight) : undefined;
        if (outline && values) least = Math.min(least, globalScaleOf(values, destinyOf(outline)) ?? Infinity);
      }
      this.globalScales.set(set, least);
    }
    return this.globalScales.get(set ?? '');
  }
}
