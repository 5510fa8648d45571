/** A result as a Hugging Face folder: compressed-tensors where that can hold it, or else our own layout. */

import { type Json, sumBytes } from '../../checkpoint/checkpoint';
import { leftOutProblems } from '../../checkpoint/companions';
import { specify } from '../../checkpoint/containers/entry';
import {
  compressedTensorsHolds,
  compressedTensorsWriter,
} from '../../checkpoint/layouts/compressed-tensors/writer';
import type { LayoutWriter } from '../../checkpoint/layouts/layout';
import { packedWriter } from '../../checkpoint/layouts/packed/writer';
import { planShards } from '../../checkpoint/output/folder';
import { nameFormat } from '../../formats/names';
import { canRun, type Model, nameParts } from '../../loading/model';
import type { Scheme } from '../../methods/recipes/scheme';
import type { Problem } from '../../protocol/inspection';
import { addsBiases, type Output, type TensorPlan, type Writer } from '../writer';
import { moduleNamesIn } from './module-patterns';
import { folderOutput } from './output';
import { restacked } from './stacks';
import { lacksLinears } from './transformers';
import { storedDimensions, unquantizedConfig, writeMatrix, writeUnquantized } from './unquantized';

export const compressedTensorsFolder: Writer = {
  outputKind: 'folder',
  audience: 'transformers, and other runtimes that read compressed-tensors',
  obstacle: (model, items, scheme) => formatsObstacle(items, scheme) ?? namesObstacle(model, items),
  plan: (model, items, scheme) => planFolder(compressedTensorsWriter, model, items, scheme),
};

export const packedFolder: Writer = {
  outputKind: 'folder',
  audience: 'Quantlens only; dequantize it for other runtimes',
  plan(model, items, scheme) {
    const output = planFolder(packedWriter, model, items, scheme);
    // A loose file of tensors is no model to any runtime, so nothing is lost.
    const cause =
      !scheme.recipe.runtime &&
      model.modelType &&
      !formatsObstacle(items, scheme) &&
      namesObstacle(model, items);
    if (!cause) return output;
    const message = `compressed-tensors could hold these formats, but ${cause}. So the result is in the packed layout, which only Quantlens opens. Dequantize it for other runtimes.`;
    return { ...output, problems: [...output.problems, { severity: 'warning', message }] };
  },
};

function formatsObstacle(items: readonly TensorPlan[], { kv, fixesCache }: Scheme): string | undefined {
  if (kv && !fixesCache)
    return `compressed-tensors has no place for keys and values in ${nameFormat(kv)}, only for --kv fp8`;
  if (addsBiases(items)) return 'the method adds biases that the model does not have';
  const unheld = items.find(({ outline }) => outline && !compressedTensorsHolds(outline))?.outline;
  return (
    unheld &&
    `compressed-tensors has no place for ${unheld.name} as this recipe stores it, in ${nameParts(unheld.parts)}`
  );
}

/** A runtime builds the model from its config, and finds quantized weights only among that model's `Linear`s. */
function namesObstacle(model: Model, items: readonly TensorPlan[]): string | undefined {
  const quantized = items.filter(({ outline }) => outline);
  if (quantized.length === 0) return undefined;
  if (!model.config) return `${model.path} has no config from which a runtime could build the model`;
  if (!model.knowsLayers) return `the names in ${model.path} do not show which matrices are linear layers`;
  if (lacksLinears(model))
    return `runtimes quantize only Linear modules, and ${model.modelType} has none in its layers`;
  const stranger = quantized.find(
    ({ weight: { place, role, module } }) => !place || (canRun(model) && role && !module),
  );
  return stranger && `runtimes would not find ${stranger.name} among the linear modules of the layers`;
}

function planFolder(layout: LayoutWriter, model: Model, items: TensorPlan[], { kv }: Scheme): Output {
  const outlines = items.flatMap(({ outline }) => outline ?? []);
  const planned = new Map(
    items.map((item) => [
      item,
      {
        ...item,
        entries: item.outline
          ? layout.entries(item.outline)
          : [specify(item.name, item.dtype, storedDimensions(item.weight))],
      },
    ]),
  );
  const stacks = restacked([...planned.values()]);
  const shards = planShards(stacks.items, outlines.length > 0 ? layout : undefined);
  const entriesOf = (item: TensorPlan): ReturnType<typeof layout.entries> => planned.get(item)?.entries ?? [];

  const config = (): Json | undefined => {
    const kept = items
      .filter(({ weight, outline }) => !outline && weight.dimensions.length === 2)
      .map(({ name }) => name);
    return (
      model.config && {
        ...unquantizedConfig(model.config),
        quantization_config:
          outlines.length > 0
            ? layout.quantizationConfig(outlines, kept, kv, moduleNamesIn(model))
            : undefined,
      }
    );
  };
  return {
    layout: outlines.length > 0 ? layout.name : 'safetensors',
    problems: [...nameClashes(model, items.flatMap(entriesOf)), ...leftOutProblems(model)],
    bytesOf: (item) => sumBytes(entriesOf(item)),
    ...folderOutput(model, {
      shards,
      config,
      sinkInto(given, signal) {
        const files = stacks.into(given);
        return {
          quantized(item, weight) {
            const stored = item.outline ? layout.serialize(weight, item.outline) : [];
            entriesOf(item).forEach(({ name }, index) =>
              files.append(name, stored[index] ?? new Uint8Array()),
            );
          },
          dense: ({ weight, dtype }, values) =>
            values
              ? writeMatrix(weight, values, dtype, files, signal)
              : writeUnquantized(weight, dtype, files, signal),
        };
      },
    }),
  };
}

function nameClashes(model: Model, entries: { name: string }[]): Problem[] {
  const seen = new Set<string>();
  const clash = entries.find(({ name }) => seen.has(name) || !seen.add(name));
  const message = `${model.path} already has a tensor named ${clash?.name}, which the result needs for scales. Rename it.`;
  return clash ? [{ severity: 'error', message, tensor: clash.name }] : [];
}
