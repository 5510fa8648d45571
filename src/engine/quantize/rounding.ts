/** Takes weights to their formats one by one, with no sequential calibration: for a file, a comparison or a picture alike. */

import { findNonFinite } from '../../analysis/statistics';
import { openQuantized, openValues, type OpenWeight } from '../../checkpoint/checkpoint';
import { hasGlobalScale, roundsByRows } from '../../formats/format';
import type { QuantizedWeight } from '../../formats/quantized';
import { toScaleType } from '../../formats/scales';
import type { ModelWeight } from '../../loading/model';
import { methodWithoutHessian, quantizeTensor } from '../../methods/driver';
import type { Journal } from '../../methods/journal';
import { PLAIN, type QuantSpec } from '../../methods/pipeline';
import { fitSharedScale, type Sharer } from '../../methods/scales/global';
import type { Method } from '../../methods/stages';
import { badInput } from '../../protocol/errors';
import { sameShape } from '../../protocol/geometry';
import type { TensorPlan } from '../../runtimes/writer';
import { bands, mapMatrix, type Matrix, readAll } from '../../tensor/matrix';
import type { Tensor } from '../../tensor/tensor';
import { nonFiniteProblem } from '../checks/values';

/** All of a weight's values, which must be finite: one NaN would spoil a whole block. */
export async function loadFinite(weight: ModelWeight): Promise<Tensor> {
  using opened = await openValues(weight);
  const values = await readAll(opened.values);
  const found = findNonFinite(values);
  if (!found) return values;
  values[Symbol.dispose]();
  throw badInput(`Cannot quantize: ${nonFiniteProblem(weight, found).message}`);
}

export function quantSpecOf({ outline, split, siteBasis, gguf }: TensorPlan): QuantSpec {
  const [part] = outline?.parts ?? [];
  if (!part) throw new Error('A weight has no part.');
  const order = gguf?.columnOrder;
  return {
    format: part.format,
    split: order ? { along: 'columns', order, bands: [{ format: part.format, count: order.length }] } : split,
    rotations: outline?.rotations ?? [],
    input: outline?.input,
    siteBasis,
    residual: outline?.residual,
  };
}

/** What is known of the weights from running the model. */
export interface PassFigures {
  /** A row for each weight that calibration has seen. */
  importance?: ReadonlyMap<ModelWeight, Matrix>;
  fisher?: (name: string) => Promise<Tensor | undefined>;
  journal?: Journal;
}

export class Rounder {
  private readonly items: Map<ModelWeight, TensorPlan>;
  private readonly globalScales = new Map<string | TensorPlan, number | undefined>();

  constructor(
    items: readonly TensorPlan[],
    private readonly method: Method = PLAIN,
    private readonly figures: PassFigures = {},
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

  /** `values` may be a band of the weight's rows. */
  async round(item: TensorPlan, values: Tensor): Promise<QuantizedWeight> {
    const { weight, name } = item;
    const spec = quantSpecOf(item);
    const globalScale = hasGlobalScale(spec.format) ? await this.globalScaleFor(item, values) : undefined;
    const row = this.figures.importance?.get(weight);
    using importance = row && (await readAll(row));
    using fisher = await this.figures.fisher?.(weight.name);
    return quantizeTensor(
      {
        name,
        weights: values,
        spec,
        known: { importance },
        fisher,
        globalScale,
        journal: this.figures.journal,
      },
      methodWithoutHessian(this.method, spec.format),
    );
  }

  /** One for a fused set, or for all the bands of a weight. A whole weight that is in no set fits its own. */
  private async globalScaleFor(item: TensorPlan, values: Tensor): Promise<number | undefined> {
    const set = item.weight.role?.fusedSet;
    const { scales } = this.method;
    if (!set && !scales.alternations && sameShape(values.shape, item.weight.shape)) return undefined;
    const key = set ?? item;
    if (!this.globalScales.has(key)) {
      const sharers = set
        ? [...this.items.values()].filter(({ outline, weight }) => outline && weight.role?.fusedSet === set)
        : [item];
      this.globalScales.set(key, await fitSharedScale(() => readSharers(sharers), scales));
    }
    return this.globalScales.get(key);
  }
}

/** A band at a time, where the format allows. */
async function* readSharers(items: readonly TensorPlan[]): AsyncGenerator<Sharer> {
  for (const item of items) {
    const { format, rotations: basis } = quantSpecOf(item);
    if (roundsByRows(format)) {
      using opened = await openValues(item.weight);
      for await (const { band } of bands(opened.values)) yield { weights: band, format, basis };
    } else {
      using weights = await loadFinite(item.weight);
      yield { weights, format, basis };
    }
  }
}
