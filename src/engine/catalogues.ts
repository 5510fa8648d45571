/** What there is to choose from. */

import os from 'node:os';

import { METRICS } from '../analysis/metrics';
import { sumBytes } from '../checkpoint/checkpoint';
import { compressedTensorsWriter } from '../checkpoint/layouts/compressed-tensors/writer';
import { blockOf, FORMAT_CATALOGUE } from '../formats/catalogue';
import { nameFormat, parseFormat } from '../formats/names';
import { METHODS } from '../methods/presets';
import type { CatalogueEntry, CATALOGUES, FormatChoice } from '../protocol/jobs';
import { plural } from '../protocol/wording';
import { listAdapters } from '../tensor/device';
import { assign, fittingBlock } from './assignment';
import { isTarget, type Model } from './model';

export const LISTS: Record<(typeof CATALOGUES)[number], () => CatalogueEntry[]> = {
  formats: () => FORMAT_CATALOGUE,
  methods: () => METHODS.map(({ name, description }) => ({ name, description })),
  metrics: () => METRICS.map(({ name, label, description }) => ({ name, label, description })),
  devices() {
    const cpu = {
      name: 'cpu',
      description: `${os.cpus()[0]?.model.trim() ?? os.arch()}, ${plural(os.availableParallelism(), 'thread')}`,
    };
    const gpus = listAdapters()
      .slice(0, 1)
      .map(({ name, backend, software }) => ({
        name: 'gpu',
        description: `${name}, ${backend}${software ? '; a software adapter, which "auto" passes over' : ''}`,
      }));
    return [cpu, ...gpus];
  },
};

/** The usual choices, the most useful first. */
const SUGGESTED = [
  'uint4',
  'int4',
  'nvfp4',
  'mxfp4',
  'fp8',
  'int8',
  'nf4',
  'uint2',
  'uint3',
  'uint5',
  'uint6',
  'mxfp6',
  'mxfp8',
  'mxint8',
];

/** Where a name leaves the block open, it shrinks to fit the model. Formats that cannot fit are left out. */
export function formatChoices(model: Model): FormatChoice[] {
  const block = fittingBlock(
    model.weights.filter((weight) => isTarget(model, weight)),
    64,
  );
  return SUGGESTED.flatMap((name) => {
    const named = parseFormat(name);
    const format = named.block.columns === 64 ? { ...named, block: blockOf(block ?? Infinity) } : named;
    const { problems, bitsPerWeight, shards, layout } = assign(model, format);
    if (problems.length > 0) return [];
    const description = FORMAT_CATALOGUE.find((entry) => entry.name === name)?.description ?? '';
    return [
      {
        format: nameFormat(format),
        description,
        bitsPerWeight,
        bytes: sumBytes(shards),
        portable: layout === compressedTensorsWriter,
      },
    ];
  });
}
