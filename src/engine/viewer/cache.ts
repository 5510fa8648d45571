/** Keeps the tensors on show open between requests, within a memory budget. */

import { openQuantized, type OpenWeight, openWeight } from '../../checkpoint/checkpoint';
import { statIfPresent } from '../../checkpoint/files';
import { fits } from '../../formats/format';
import { nameFormat, parseFormat } from '../../formats/names';
import { methodNamed } from '../../methods/presets';
import { badInput } from '../../protocol/errors';
import { area } from '../../protocol/geometry';
import type { Viewed } from '../../protocol/view';
import {
  counterpart,
  isTarget,
  type Model,
  type ModelWeight,
  openModel,
  summarizeWeight,
  weightNamed,
} from '../model';
import { loadFinite, Rounder } from '../rounding';

const MOST_MODELS = 8;
/** Compare's panes, which must not evict each other. */
const FEWEST_KEPT = 4;
const MOST_KEPT = 32;

/** One tensor in one pane. */
export interface Shown extends OpenWeight {
  format: string;
  original?: OpenWeight;
  /** Measured when first needed. */
  rms?: number;
}

export class ViewCache {
  private readonly models = new Map<string, { stamp: string; model: Model }>();
  /** In order of last use. */
  private readonly shown = new Map<string, Shown>();

  constructor(private readonly budgetBytes: number) {}

  /** The result stays valid until the next call. */
  async open({ subject, tensor }: Viewed): Promise<Shown> {
    const own = await this.model(subject.path);
    const reference = subject.original ? await this.model(subject.original) : undefined;
    const key = JSON.stringify([own.stamp, reference?.stamp, subject.format, tensor]);
    const shown =
      this.shown.get(key) ??
      (await show(own.model, weightNamed(own.model, tensor), subject.format, reference?.model));
    this.shown.delete(key);
    this.shown.set(key, shown);
    this.evict();
    return shown;
  }

  /** Headers are read again once a file has changed. */
  private async model(path: string): Promise<{ stamp: string; model: Model }> {
    const known = this.models.get(path);
    if (known && known.stamp === (await stampOf(known.model))) return known;
    const model = await openModel(path);
    const opened = { stamp: await stampOf(model), model };
    if (this.models.size >= MOST_MODELS) this.models.clear();
    this.models.set(path, opened);
    return opened;
  }

  private evict(): void {
    const codeBytes = (weight?: OpenWeight): number =>
      weight?.quantized ? 2 * area(weight.quantized.shape) : 0;
    const used = (): number =>
      [...this.shown.values()].reduce((sum, shown) => sum + codeBytes(shown) + codeBytes(shown.original), 0);
    for (const [key, shown] of this.shown) {
      if (this.shown.size <= (used() > this.budgetBytes ? FEWEST_KEPT : MOST_KEPT)) return;
      shown[Symbol.dispose]();
      this.shown.delete(key);
    }
  }
}

async function stampOf({ files }: Model): Promise<string> {
  const stats = await Promise.all(files.map(({ path }) => statIfPresent(path)));
  return JSON.stringify(stats.map((stat, index) => [files[index]?.path, stat?.size, stat?.mtimeMs]));
}

async function show(
  model: Model,
  weight: ModelWeight,
  trial: string | undefined,
  reference?: Model,
): Promise<Shown> {
  if (area(weight.shape) === 0)
    throw badInput(`${weight.name} has no elements, so there is nothing to draw.`);
  const format = trial && isTarget(model, weight) ? parseFormat(trial) : undefined;
  if (format && fits(format, weight.shape)) {
    using values = await loadFinite(weight);
    const quantized = await new Rounder(model, format, methodNamed()).round(weight, values);
    return withOriginal(openQuantized(quantized), nameFormat(format), weight);
  }
  const original = reference && counterpart(reference, weight, model);
  return withOriginal(await openWeight(weight), summarizeWeight(weight).format, original);
}

async function withOriginal(opened: OpenWeight, format: string, source?: ModelWeight): Promise<Shown> {
  const dispose = (weight?: OpenWeight): void => weight?.[Symbol.dispose]();
  try {
    const original = source && (await openWeight(source));
    return { ...opened, format, original, [Symbol.dispose]: () => [opened, original].forEach(dispose) };
  } catch (error) {
    dispose(opened);
    throw error;
  }
}
