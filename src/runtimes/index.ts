/** The table of runtimes: what each can run, which weights must share a format there, and who writes its files. */

import { holdsWithFloatScales, isPacked } from '../checkpoint/layouts/compressed-tensors/writer';
import { type Format, hasGlobalScale, hasZeroPoints } from '../formats/format';
import { type Model, type ModelWeight, nameParts } from '../loading/model';
import { takesOnlyStacks } from '../loading/stacks';
import type { Scheme } from '../methods/recipes/scheme';
import type { Problem } from '../protocol/inspection';
import {
  dtypeOnLoad,
  isReadOnLoad,
  isReshapedOnLoad,
  refusesStacks,
  scaleTypeFor,
} from './folder/transformers';
import { compressedTensorsFolder, packedFolder } from './folder/writer';
import { ggufWriter } from './llama-cpp/writer';
import type { TensorPlan, Writer } from './writer';

/** What the limits ask about a model, worked out once for all its tensors. */
interface Loading {
  model: Model;
  dtype?: Format['scale'];
  scaleType?: Format['scale'];
}

/** Each clause follows the runtime's name: "not transformers, which ...". */
interface Limit {
  applies: (item: TensorPlan, loading: Loading) => boolean;
  clause: string;
  /** If there is one, the plan warns too. */
  wayOut?: string;
}

interface Runtime {
  name: string;
  writer: Writer;
  /** Nothing is said of it for other models. */
  isFor?: (model: Model) => boolean;
  limits: Limit[];
  /** Equal for weights that must have the same format. */
  formatGroup?: (weight: ModelWeight) => string | undefined;
}

/** Of the decoder's. A folder keeps those of a draft layer in floats. */
const isExpert = ({ role, place }: ModelWeight): boolean => !!role && place?.expert !== undefined;

const hasFormat = ({ outline }: TensorPlan, has: (format: Format) => boolean): boolean =>
  !!outline?.parts.some(({ format }) => has(format));

const quantizedExpert =
  (has: (format: Format) => boolean): Limit['applies'] =>
  (item) =>
    isExpert(item.weight) && hasFormat(item, has);

/** Of those whose writer can hold a result, the first decides its layout. */
const RUNTIMES: Runtime[] = [
  {
    name: 'llama.cpp',
    writer: ggufWriter,
    limits: [],
    formatGroup: ({ module }) => (module?.expert === undefined ? undefined : module.gguf.name),
  },
  {
    name: 'transformers',
    writer: compressedTensorsFolder,
    limits: [
      { applies: ({ outline }) => !!outline?.rotations?.length, clause: 'would ignore the rotation' },
      {
        applies: ({ name, outline }, { model }) => !!outline && isReshapedOnLoad(model, name),
        clause:
          'splits or joins some matrices of this family as it loads them, and can do that only in floats',
        wayOut: 'Keep those with an override, or dequantize the result',
      },
      {
        applies: ({ weight, outline }, { model }) =>
          !!outline && isPacked(outline) && isReadOnLoad(model, weight),
        clause: 'fails on packed weights as it initializes layers of this family',
        wayOut: 'Use fp8:block=row, which is not packed, or dequantize the result',
      },
      {
        applies: ({ weight, outline }, { model }) =>
          isExpert(weight) && !!outline && takesOnlyStacks(model.modelType),
        clause: 'loads the experts of this family only as stacks of floats',
        wayOut: 'Keep the experts with an override, or dequantize the result',
      },
      {
        applies: ({ weight }, { model }) =>
          !!weight.place && weight.dimensions.length === 3 && refusesStacks(model),
        clause: 'cannot load stacks of experts in a quantized model of this family',
        wayOut: 'Dequantize the result',
      },
      {
        applies: (item, { scaleType }) =>
          !!scaleType &&
          hasFormat(item, (format) => holdsWithFloatScales(format) && format.scale !== scaleType),
        clause: "fails on scales of another dtype than the model's wherever it renames a tensor",
        wayOut: "Give each format the model's dtype, as in int4:scale=f32",
      },
      {
        applies: quantizedExpert(hasZeroPoints),
        clause: 'cannot load experts that have zero points',
        wayOut: 'Use a symmetric format, such as int4',
      },
      {
        applies: quantizedExpert(hasGlobalScale),
        clause: 'would load the experts without their global scale, thousands of times too large',
        wayOut: 'Use mxfp4 or int4',
      },
      {
        applies: quantizedExpert(({ block }) => block.rows > 1 && block.rows < Infinity),
        clause: 'cannot load experts that are scaled in tiles',
        wayOut: 'Use fp8:block=row',
      },
      {
        applies: ({ weight, outline }) =>
          isExpert(weight) && !!outline?.input && outline.parts[0]?.format.element.name === 'int8',
        clause:
          'would leave out experts that are stored as plain bytes, as int8 with quantized activations is',
        wayOut: 'Use fp8 for weights and activations',
      },
      {
        applies: ({ weight, outline }) => isExpert(weight) && !outline && !weight.stack,
        clause: 'would leave out experts that are kept in floats, one matrix each, beside quantized layers',
        wayOut: 'Quantize the experts too',
      },
      {
        applies: (item, { dtype }) =>
          !!dtype && dtype !== 'bf16' && hasFormat(item, ({ element }) => element.name === 'e2m1'),
        clause: 'decodes FP4 to bfloat16, and fails in a model of another dtype',
        wayOut: 'Use int4, or first convert the source with quantlens dequantize --dtype bf16',
      },
    ],
    // It decodes the experts of all layers by one scheme.
    formatGroup: (weight) => (isExpert(weight) ? 'experts' : undefined),
  },
  {
    name: 'vLLM',
    writer: compressedTensorsFolder,
    isFor: ({ isDecoder }) => isDecoder,
    limits: [],
    formatGroup: (weight) => (isExpert(weight) ? `experts ${weight.role?.layer}` : weight.role?.fusedSet),
  },
  { name: 'Quantlens', writer: packedFolder, limits: [] },
];

export function writerFor(model: Model, items: readonly TensorPlan[], scheme: Scheme): Writer {
  const runtime = RUNTIMES.find(
    ({ writer }) => writer.outputKind === scheme.outputKind && writer.holds(model, items, scheme),
  );
  if (!runtime) throw new Error(`No writer makes a ${scheme.outputKind}.`);
  return runtime.writer;
}

const readersOfLayout = (writer: Writer): Runtime[] =>
  RUNTIMES.filter((runtime) => runtime.writer === writer);

/** What a weight must share its format with, to suit every runtime that reads the writer's files. */
export const formatGroupOf = (writer: Writer, weight: ModelWeight): string | undefined =>
  readersOfLayout(writer)
    .map(({ formatGroup }) => formatGroup?.(weight))
    .find(Boolean);

/** Where a result runs, in words, and a warning for each runtime that the user could bring back. */
export function whereItRuns(
  model: Model,
  writer: Writer,
  items: readonly TensorPlan[],
): { runtimes: string; problems: Problem[] } {
  if (writer.outputKind === 'folder' && !items.some(({ outline }) => outline))
    return { runtimes: 'any runtime', problems: [] };
  const verdicts = readersOfLayout(writer)
    .filter(({ isFor }) => isFor?.(model) ?? true)
    .map((runtime) => ({
      name: runtime.name,
      breach: breachOf(runtime, model, items),
    }));
  const able = verdicts.filter(({ breach }) => !breach).map(({ name }) => name);
  if (able.length === verdicts.length) return { runtimes: writer.audience, problems: [] };

  const unable = verdicts.flatMap(({ name, breach }) => (breach ? { name, ...breach } : []));
  return {
    runtimes: [
      able.join(' and ') || 'Quantlens',
      ...unable.map(({ name, clause }) => `not ${name}, which ${clause}`),
    ].join('; '),
    problems: unable.flatMap(({ name, clause, wayOut, tensor }): Problem[] =>
      wayOut
        ? [
            {
              severity: 'warning',
              message: `The result will not run in ${name}, which ${clause}. ${wayOut}.`,
              tensor,
            },
          ]
        : [],
    ),
  };
}

function breachOf(
  { limits, formatGroup }: Runtime,
  model: Model,
  items: readonly TensorPlan[],
): (Omit<Limit, 'applies'> & { tensor: string }) | undefined {
  const loading = { model, dtype: dtypeOnLoad(model), scaleType: scaleTypeFor(model) };
  for (const { applies, ...limit } of limits) {
    const item = items.find((own) => applies(own, loading));
    if (item) return { ...limit, tensor: item.name };
  }
  const formatOf = ({ outline }: TensorPlan): string => (outline ? nameParts(outline.parts) : 'none');
  const firsts = new Map<string, TensorPlan>();
  for (const item of items) {
    const group = item.weight.dimensions.length === 2 && formatGroup?.(item.weight);
    if (!group) continue;
    const first = firsts.get(group) ?? item;
    firsts.set(group, first);
    if (formatOf(first) !== formatOf(item))
      return {
        clause: `needs one format for ${first.name} and ${item.name}`,
        wayOut: 'Let each override cover all of those that go together',
        tensor: item.name,
      };
  }
  return undefined;
}
