/** Which tensor gets which format, in which layout, and so the size of the result. It reads headers only. */

import { sumBytes } from '../checkpoint/checkpoint';
import { type EntrySpec, specify } from '../checkpoint/containers/entry';
import {
  compressedTensorsHolds,
  compressedTensorsWriter,
} from '../checkpoint/layouts/compressed-tensors/writer';
import type { LayoutWriter } from '../checkpoint/layouts/layout';
import { packedWriter } from '../checkpoint/layouts/packed/writer';
import { type Item, planShards, type Shard } from '../checkpoint/output/folder';
import { blockOf } from '../formats/catalogue';
import { fits, type Format } from '../formats/format';
import { nameFormat } from '../formats/names';
import { whole } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { plural, someOf } from '../protocol/wording';
import { bitsPer, countParameters, isTarget, type Model, type ModelWeight } from './model';
import { storedDimensions } from './unquantized';

export interface Assigned extends Item {
  weight: ModelWeight;
  /** Why the weight is not quantized. */
  kept?: string;
}

export interface Assignment {
  layout: LayoutWriter;
  items: Assigned[];
  quantized: Assigned[];
  shards: Shard<Assigned>[];
  bitsPerWeight: number;
  problems: Problem[];
}

export function assign(model: Model, format: Format, skipUnfit = false): Assignment {
  const targets = model.weights.filter((weight) => isTarget(model, weight));
  const layout =
    suitsRuntimes(model, targets) && compressedTensorsHolds(format) ? compressedTensorsWriter : packedWriter;
  const items = model.weights.map((weight): Assigned => {
    const { name, shape } = weight;
    if (!isTarget(model, weight))
      return keep(
        weight,
        model.isDecoder ? "not one of the decoder's linear layers" : 'not a matrix of floats',
      );
    if (!fits(format, shape))
      return keep(weight, `a block of ${format.block.columns} does not divide its width of ${shape.columns}`);
    const outline = { name, shape, parts: [{ region: whole(shape), format }] };
    return { weight, outline, entries: layout.entries(outline) };
  });
  const quantized = items.filter(({ outline }) => outline);
  const bytes = sumBytes(quantized.flatMap(({ entries }) => entries));
  const problems = [...unfitProblems(model, targets, format, skipUnfit), ...nameClashes(model, items)];
  if (quantized.length === 0 && !problems.some(({ severity }) => severity === 'error')) {
    problems.push({
      severity: 'error',
      message: `${model.path} has no matrix of floats that ${nameFormat(format)} can quantize. Choose another format or model.`,
    });
  }
  const bitsPerWeight = bitsPer(bytes, countParameters(quantized.map(({ weight }) => weight)));
  return { layout, items, quantized, shards: planShards(items, layout), bitsPerWeight, problems };
}

/** A runtime finds quantized layers by their full module path, and only among its `Linear`s. */
function suitsRuntimes(model: Model, targets: ModelWeight[]): boolean {
  return model.isDecoder && targets.every(({ name, role }) => name.startsWith('model.') && !role?.transposed);
}

function keep(weight: ModelWeight, kept: string): Assigned {
  const entry: EntrySpec = specify(
    weight.name,
    weight.kind === 'dense' ? weight.dtype : 'F32',
    storedDimensions(weight),
  );
  return { weight, kept, entries: [entry] };
}

/** The largest usual block up to `limit` that divides every one of these weights. */
export function fittingBlock(weights: ModelWeight[], limit: number): number | undefined {
  return [256, 128, 64, 32, 16, 8, 4].find(
    (block) => block <= limit && weights.every(({ shape }) => shape.columns % block === 0),
  );
}

function unfitProblems(model: Model, targets: ModelWeight[], format: Format, skipUnfit: boolean): Problem[] {
  const unfit = targets.filter(({ shape }) => !fits(format, shape));
  if (unfit.length === 0) return [];
  const named = someOf(unfit.map(({ name, shape }) => `${name} (${shape.columns})`));
  const cause = `${model.path}: a block of ${format.block.columns} does not divide the width of ${plural(unfit.length, 'tensor')}: ${named}.`;
  if (skipUnfit)
    return [{ severity: 'warning', message: `${cause} They are left as they are.`, tensor: unfit[0]?.name }];
  const alternative = nameFormat({
    ...format,
    block: blockOf(fittingBlock(targets, format.block.columns) ?? Infinity),
  });
  const message = `${cause} Use ${alternative}, which fits them all, or skip them with --skip-unfit. --dry-run lists every one.`;
  return [{ severity: 'error', message, tensor: unfit[0]?.name }];
}

function nameClashes(model: Model, items: Assigned[]): Problem[] {
  const seen = new Set<string>();
  const clash = items.flatMap(({ entries }) => entries).find(({ name }) => seen.has(name) || !seen.add(name));
  const message = `${model.path} already has a tensor named ${clash?.name}, which the result needs for scales. Rename it.`;
  return clash ? [{ severity: 'error', message, tensor: clash.name }] : [];
}
