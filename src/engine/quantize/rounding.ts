/** Takes weights to their formats one by one, with no walk through the model: for a file, a comparison or a picture alike. */

import { findNonFinite } from '../../analysis/statistics';
import { openQuantized, openValues, type OpenWeight } from '../../checkpoint/checkpoint';
import { toBasis } from '../../formats/basis';
import { hasGlobalScale } from '../../formats/format';
import type { QuantizedWeight } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import type { Journal } from '../../methods/journal';
import { type QuantSpec, globalScaleOf, PLAIN, quantizeWeight } from '../../methods/pipeline';
import { type Method, stagesOf } from '../../methods/stages';
import { badInput } from '../../protocol/errors';
import { mapMatrix, type Matrix, readAll } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { nonFiniteProblem } from '../checks/values';
import type { ModelWeight } from '../../loading/model';
import type { TensorPlan } from '../../plan/folder-formats';
import type { Scheme } from '../../plan/scheme';

/** All of a weight's values, which must be finite: one NaN would spoil a whole block. */
export async function loadFinite(weight: ModelWeight): Promise<Tensor> {
  using opened = await openValues(weight);
  const values = await readAll(opened.values);
  const found = findNonFinite(values);
  if (!found) return values;
  values[Symbol.dispose]();
  throw badInput(`Cannot quantize: ${nonFiniteProblem(weight, found).message}`);
}

/** Whether a weight can be rounded and written a band of rows at a time, which takes little memory and stays in the cache. */
export const goesInBands = ({ outputKind, method }: Scheme): boolean =>
  outputKind === 'gguf' && !!method.scales.isLocal;

export function quantSpecOf({ outline, split, siteBasis }: TensorPlan): QuantSpec {
  const [part] = outline?.parts ?? [];
  if (!part) throw new Error('A weight has no part.');
  return {
    format: part.format,
    split,
    rotations: outline?.rotations ?? [],
    input: outline?.input,
    siteBasis,
    residual: outline?.residual,
  };
}

/** What is known of the weights from running the model. */
export interface Insight {
  /** A row for each weight that calibration has seen. */
  importance?: ReadonlyMap<ModelWeight, Matrix>;
  fisher?: (name: string) => Promise<Tensor | undefined>;
  journal?: Journal;
}

export class Rounder {
  private readonly items: Map<ModelWeight, TensorPlan>;
  private readonly globalScales = new Map<string, number>();

  constructor(
    items: readonly TensorPlan[],
    private readonly method: Method = PLAIN,
    private readonly insight: Insight = {},
  ) {
    this.items = new Map(items.map((item) => [item.weight, item]));
  }

  itemOf(weight: ModelWeight): TensorPlan | undefined {
    return this.items.get(weight);
  }

  async open(weight: ModelWeight): Promise<OpenWeight> {
    const item = this.itemOf(weight);
    if (!item?.outline) {
      const dtype = item?.dtype;
      const opened = await openValues(weight);
      return {
        ...opened,
        values: mapMatrix(opened.values, (band) =>
          toScaleType(band, dtype === 'F16' ? 'f16' : dtype === 'BF16' ? 'bf16' : 'f32'),
        ),
      };
    }
    using values = await loadFinite(weight);
    return openQuantized(await this.round(item, values));
  }

  async round(item: TensorPlan, values: Tensor): Promise<QuantizedWeight> {
    const [{ weight, name }, { format, split, rotations, input }, { journal }] = [
      item,
      quantSpecOf(item),
      this.insight,
    ];
    using fisher = await this.insight.fisher?.(weight.name);
    const [globalScale, row] = [
      hasGlobalScale(format) ? await this.sharedGlobalScale(weight) : undefined,
      this.insight.importance?.get(weight),
    ];
    using importance = row && (await readAll(row));
    const method = stagesOf({ ...this.method, allocator: undefined }).some(
      ({ needs, refuse }) => needs === 'hessian' || refuse?.(format),
    )
      ? PLAIN
      : this.method;
    return scoped(() =>
      quantizeWeight(
        { name, weights: toBasis(values, rotations), format, globalScale, importance, fisher, journal },
        method,
        { basis: rotations, input: input && { format: input.format } },
        { split },
      ),
    );
  }

  private async sharedGlobalScale({ role }: ModelWeight): Promise<number | undefined> {
    const set = role?.fusedSet;
    if (set && !this.globalScales.has(set)) {
      let least = Infinity;
      for (const item of this.items.values()) {
        const { weight, outline } = item;
        using values = outline && weight.role?.fusedSet === set ? await loadFinite(weight) : undefined;
        if (outline && values)
          least = Math.min(
            least,
            globalScaleOf(values, quantSpecOf(item).format, outline.rotations ?? []) ?? Infinity,
          );
      }
      this.globalScales.set(set, least);
    }
    return this.globalScales.get(set ?? '');
  }
}
