/** Finding, in one checkpoint, what answers to a weight of another, however each names, fuses and scales it. */

import { measureError, relativeError } from '../analysis/error';
import { openValues, type OpenWeight, sumBytes } from '../checkpoint/checkpoint';
import { readRecord } from '../checkpoint/output/record';
import { allModules, isTied } from '../model/architecture';
import { badInput } from '../protocol/errors';
import { area, sameShape } from '../protocol/geometry';
import { formatShape } from '../protocol/wording';
import { mapMatrix, type Matrix, readAll, someRows, stacked } from '../tensor/matrix';
import { owning, scoped } from '../tensor/scope';
import { COLUMN, ROW, Tensor } from '../tensor/tensor';
import {
  architectureOf,
  canRun,
  countParameters,
  findWeight,
  folderName,
  type Model,
  type ModelWeight,
  weightNamed,
} from './model';

const FUSIONS = { qkv_proj: ['q_proj', 'k_proj', 'v_proj'], gate_up_proj: ['gate_proj', 'up_proj'] };

/** With its share of what is stored. */
export interface Counterpart {
  weight: ModelWeight;
  bytes: number;
  isQuantized: boolean;
}

const itself = (weight: ModelWeight): Counterpart => ({
  weight,
  bytes: sumBytes(weight.entries),
  isQuantized: weight.kind === 'packed',
});

function lazyValues(weight: ModelWeight): Matrix {
  return {
    shape: weight.shape,
    async read(rows) {
      using opened = await openValues(weight);
      return await opened.values.read(rows);
    },
  };
}

function assembled(
  { name, dimensions }: ModelWeight,
  values: Matrix,
  pieces: Counterpart[],
  share = 1,
): Counterpart {
  const weight: ModelWeight = {
    kind: 'dense',
    name,
    dimensions,
    shape: values.shape,
    dtype: 'F32',
    values,
    entries: pieces.flatMap((piece) => piece.weight.entries),
  };
  return {
    weight,
    bytes: share * sumBytes(pieces),
    isQuantized: pieces.some(({ isQuantized }) => isQuantized),
  };
}

/** `weight` belongs to `own`. */
export function findCounterpart(other: Model, weight: ModelWeight, own: Model): Counterpart | undefined {
  const name = folderName(weight);
  const same = findWeight(other, name) ?? findWeight(other, weight.name);
  if (same) return itself(same);
  const joined = (pieces: (Counterpart | undefined)[]): Counterpart | undefined =>
    pieces.every((piece) => !!piece)
      ? assembled(weight, stacked(pieces.map((piece) => lazyValues(piece.weight))), pieces)
      : undefined;
  if (weight.members) return joined(weight.members.map((member) => findCounterpart(other, member, own)));

  for (const [fused, parts] of Object.entries(FUSIONS)) {
    const [, stem, module = '', suffix] = /^(.*\.)(\w+)(\.weight)$/.exec(name) ?? [];
    const named = (model: Model, part: string): ModelWeight | undefined =>
      findWeight(model, `${stem}${part}${suffix}`);
    if (module === fused)
      return joined(parts.map((part) => named(other, part)).map((found) => found && itself(found)));
    const whole = parts.includes(module) ? named(other, fused) : undefined;
    if (!whole) continue;
    const start = parts
      .slice(0, parts.indexOf(module))
      .reduce((sum, part) => sum + (named(own, part)?.shape.rows ?? 0), 0);
    const rows = { start, end: Math.min(whole.shape.rows, start + weight.shape.rows) };
    return assembled(
      { ...weight, dimensions: [rows.end - start, whole.shape.columns] },
      someRows(lazyValues(whole), rows),
      [itself(whole)],
      area(weight.shape) / area(whole.shape),
    );
  }
  return undefined;
}

export function counterpart(other: Model, weight: ModelWeight, own: Model): Counterpart {
  const found = findCounterpart(other, weight, own) ?? itself(weightNamed(other, weight.name));
  if (sameShape(found.weight.shape, weight.shape)) return found;
  throw badInput(
    `${weight.name} is ${formatShape(weight.dimensions)} in ${own.path} and ${formatShape(found.weight.dimensions)} in ${other.path}. Compare checkpoints of the same model.`,
  );
}

/** Of a head that the reference has tied, and of biases that it lacks. Biases are counted, since either model may fuse them. */
export function addedBytes(model: Model, reference: Model): number {
  if (!canRun(model) || !canRun(reference)) return 0;
  const biasesOf = (own: Model): ModelWeight[] =>
    allModules(architectureOf(own)).flatMap(({ bias }) => (bias && findWeight(own, bias)) || []);
  const bytesOf = (weights: ModelWeight[]): number => sumBytes(weights.map(itself));
  const biases = biasesOf(model);
  const newShare = 1 - countParameters(biasesOf(reference)) / countParameters(biases);
  const hasNewHead = isTied(architectureOf(reference)) && !isTied(architectureOf(model));
  const head = hasNewHead ? [weightNamed(model, architectureOf(model).head.weight)] : [];
  return bytesOf(head) + (newShare > 0 ? newShare * bytesOf(biases) : 0);
}

/** Storing a gain in 16 bits moves it by less than this, and folding by far more. */
const FOLDED_FROM = 0.02;

/** Whether scales were moved between the model's tensors. Few files say so, but their norms show it. */
export async function isFolded(model: Model, reference: Model): Promise<boolean> {
  if (model.isFolded || (await readRecord(model))?.isFolded) return true;
  const gains = reference.weights.filter(
    ({ name, dimensions }) => dimensions.length === 1 && /(\.0\.).*(norm|ln_\d)\.weight$/.test(name),
  );
  for (const gain of gains) {
    const theirs = findCounterpart(model, gain, reference)?.weight;
    if (
      theirs &&
      sameShape(theirs.shape, gain.shape) &&
      relativeError(await measureError(lazyValues(theirs), lazyValues(gain))) > FOLDED_FROM
    )
      return true;
  }
  return false;
}

const SWEEPS = 3;

/**
 * `source`, under the scales of rows and columns that bring it nearest to `goal`. Dividing by scales that
 * were fitted the other way would blow up a column that had been rounded to almost nothing.
 */
export async function refold(source: Matrix, goal: Matrix): Promise<OpenWeight> {
  using before = await readAll(source);
  using after = await readAll(goal);
  const factors = owning(
    scoped(() => {
      const fit = (from: Tensor, along: typeof ROW): Tensor =>
        from
          .multiply(after)
          .pool(along, 'sum')
          .divide(from.map('square').pool(along, 'sum'))
          .finiteOr(1)
          .atLeast(1e-12);
      let [rows, columns] = [Tensor.zeros({ ...before.shape, columns: 1 }).add(1), fit(before, COLUMN)];
      for (let sweep = 0; sweep < SWEEPS; sweep++)
        [rows, columns] = scoped(() => [
          (rows = fit(before.multiply(columns), ROW)),
          fit(before.multiply(rows), COLUMN),
        ]);
      return { rows, columns };
    }),
  );
  const values = mapMatrix(source, (band, span) =>
    band.multiply(factors.columns).multiply(factors.rows.sliceRows(span)),
  );
  return { values, [Symbol.dispose]: () => factors[Symbol.dispose]() };
}

/** Another view of an open weight, which frees both. */
export const through = (opened: OpenWeight, view: OpenWeight): OpenWeight => ({
  values: view.values,
  [Symbol.dispose]: () => [opened, view].forEach((own) => own[Symbol.dispose]()),
});

/** What a weight of `model` is measured against. */
export async function openOriginal(
  reference: Model,
  model: Model,
  weight: ModelWeight,
  stored: Matrix,
  folded: boolean,
): Promise<OpenWeight> {
  const original = await openValues(counterpart(reference, weight, model).weight);
  return folded && weight.role ? through(original, await refold(original.values, stored)) : original;
}

/** The relative error, as it was measured when they were made, of the weights that answer to none of their original's. */
export async function turnedWeights(model: Model): Promise<Map<string, number>> {
  const { tensors = [] } = (await readRecord(model)) ?? {};
  return new Map(
    tensors.flatMap(({ name, isTurned, relativeError = 0 }) => (isTurned ? [[name, relativeError]] : [])),
  );
}
