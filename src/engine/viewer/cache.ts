/** Keeps the tensors on show open between requests, within a memory budget. */

import { type OpenWeight, openWeight } from '../../checkpoint/checkpoint';
import { counterpart, isFolded, openOriginal, turnedWeights } from '../../loading/alignment';
import {
  findWeight,
  type Model,
  type ModelWeight,
  nameParts,
  summarizeWeight,
  weightNamed,
} from '../../loading/model';
import { resolveRecipe } from '../../methods/recipes/resolve';
import { assignFormats } from '../../plan/assign';
import { makeScheme, outputKindFor } from '../../plan/scheme';
import { badInput } from '../../protocol/errors';
import { area } from '../../protocol/geometry';
import type { Subject, Viewed } from '../../protocol/view';
import { inputOf, reopenPass } from '../cache/passes';
import { Rounder } from '../quantize/rounding';
import { metricNamed } from '../saliency/metrics';
import { openScores, type ScoreMatrix } from '../saliency/scores';
import type { OpenModels } from './models';

/** Compare's panes, which must not evict each other. */
const FEWEST_KEPT = 4;
const MOST_KEPT = 32;

/** One tensor in one pane. */
export interface Shown extends OpenWeight {
  format: string;
  original?: OpenWeight;
  /** Whether a rotation or an order was folded into it, which leaves it no original. */
  isTurned?: boolean;
  /** Whether the pane's format leaves it as it is. */
  isKept?: boolean;
  saliency?: ScoreMatrix;
  /** Measured when first needed. */
  rms?: number;
}

export class ViewCache {
  /** In order of last use. */
  private readonly shown = new Map<string, Shown>();

  constructor(
    private readonly budgetBytes: number,
    private readonly models: OpenModels,
  ) {}

  /** The result stays valid until the next call. */
  async open({ subject, tensor }: Viewed): Promise<Shown> {
    const own = await this.models.open(subject.path);
    const reference = subject.original ? await this.models.open(subject.original) : undefined;
    const key = JSON.stringify([own.stamp, reference?.stamp, subject, tensor]);
    const shown =
      this.shown.get(key) ??
      (await show(own.model, resolve(own.model, tensor, reference?.model), subject, reference?.model));
    this.shown.delete(key);
    this.shown.set(key, shown);
    this.evict();
    return shown;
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

/** A pane may be asked for a tensor by the name that the original gives it. */
function resolve(model: Model, name: string, reference?: Model): ModelWeight {
  return (
    findWeight(model, name) ??
    (reference
      ? counterpart(model, weightNamed(reference, name), reference).weight
      : weightNamed(model, name))
  );
}

async function rounderFor(model: Model, format: string): Promise<Rounder> {
  const resolved = resolveRecipe({ format, skipUnfit: true });
  const outputKind = outputKindFor(model, resolved);
  return new Rounder(
    assignFormats(model, await makeScheme(model, resolved, outputKind)).items.filter(({ kept }) => !kept),
  );
}

async function show(model: Model, weight: ModelWeight, subject: Subject, reference?: Model): Promise<Shown> {
  if (area(weight.shape) === 0)
    throw badInput(`${weight.name} has no elements, so there is nothing to draw.`);
  if (subject.inputs) return showInput(weight, subject.inputs);

  const held: (Disposable | undefined)[] = [];
  const hold = <Held extends Disposable | undefined>(resource: Held): Held => (held.push(resource), resource);
  const dispose = (): void => held.forEach((resource) => resource?.[Symbol.dispose]());
  try {
    const rounder = subject.format ? await rounderFor(model, subject.format) : undefined;
    const item = rounder?.itemOf(weight);
    const opened = hold(await (rounder && item ? rounder.open(weight) : openWeight(weight)));
    const isTurned = (await turnedWeights(model)).has(weight.name);
    const original = hold(
      await (item
        ? openWeight(weight)
        : isTurned
          ? undefined
          : reference &&
            openOriginal(reference, model, weight, opened.values, await isFolded(model, reference))),
    );
    const { metric, study } = subject.saliency ?? {};
    const saliency = hold(
      study
        ? await openScores(
            metricNamed(metric),
            await reopenPass(study),
            weight.name,
            (original ?? opened).values,
            opened.values,
          )
        : undefined,
    );
    const format = item
      ? item.outline
        ? nameParts(item.outline.parts)
        : item.dtype.toLowerCase()
      : summarizeWeight(weight).format;
    const isKept = !!rounder && !item;
    return { ...opened, format, original, isTurned, isKept, saliency, [Symbol.dispose]: dispose };
  } catch (error) {
    dispose();
    throw error;
  }
}

async function showInput({ name }: ModelWeight, study: string): Promise<Shown> {
  const pass = await reopenPass(study);
  const values = pass.cache.matrix(`${inputOf(pass, name)?.id} sample`);
  if (!values) throw badInput(`No token of the first sequence reached ${name}.`);
  return { values, format: 'f32', [Symbol.dispose]: () => undefined };
}
