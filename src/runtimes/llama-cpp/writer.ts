/** A result as a GGUF, in one file or several. */

import { greatest, rollups, sum } from 'd3-array';

import { openValues } from '../../checkpoint/checkpoint';
import { encodeBytes, plainDtype } from '../../checkpoint/containers/dtypes';
import { encodeMetadata } from '../../checkpoint/containers/gguf/values';
import { planSplitGguf, shardNames } from '../../checkpoint/containers/gguf/split';
import { ggufBytes, type GgufTensor } from '../../checkpoint/containers/gguf/writer';
import type { Appender, FilePlan } from '../../checkpoint/containers/writer';
import { encodeRecords } from '../../checkpoint/layouts/ggml/codec';
import { reorderRows } from '../../checkpoint/layouts/ggml/reader';
import { checkFileDestination } from '../../checkpoint/output/destination';
import { writeSingleFile } from '../../checkpoint/output/file';
import { checkSplitDestination, writeSplitFiles } from '../../checkpoint/output/split';
import { isGgmlName } from '../../formats/ggml';
import { architectureOf, type Model } from '../../loading/model';
import type { Scheme } from '../../methods/recipes/scheme';
import type { GgufMapping } from '../../model/modules';
import { area } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { itemAt } from '../../protocol/lists';
import { bytesIn, formatBytes } from '../../protocol/wording';
import { gatherColumns } from '../../tensor/algebra';
import { bands } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { refuseOverflow } from '../folder/unquantized';
import type { Output, Sink, TensorPlan, Writer } from '../writer';
import { headerOf } from './header';
import { hasScaleTensor, scaleNameOf, unscaledProblems } from './nvfp4';
import { bytesOfPiece, tensorOfPiece } from './pieces';
import { ggufNameOf, ggufTypeOf, mixFor, PLAIN_FILE_TYPES, QUANTIZATION_VERSION } from './types';

const SCALE_BYTES = 4;

const recordBytesOf = (item: TensorPlan): number => ggufBytes(ggufTypeOf(item), item.weight.dimensions);
const bytesOf = (item: TensorPlan): number => recordBytesOf(item) + (hasScaleTensor(item) ? SCALE_BYTES : 0);

/** The name under which an item's scale is appended. In a stack, each expert has one. */
const scalePlaceOf = ({ name }: TensorPlan): string => `${name} scale`;

/** Runtimes only show it. An allocated or copied file follows no mix, so it is named for the type of most of its weights. */
function fileTypeOf(items: TensorPlan[], { format, method, tensorTypes }: Scheme): number | undefined {
  const dtype = plainDtype(format);
  if (dtype) return PLAIN_FILE_TYPES[dtype];
  const mix = mixFor(format);
  if (!method.allocator && tensorTypes.length === 0) return mix.id;
  const weights = rollups(
    items.filter(({ outline, weight }) => outline && weight.role),
    (some) => sum(some, ({ weight }) => area(weight.shape)),
    ggufTypeOf,
  );
  const [commonest = format] = greatest(weights, ([, count]) => count) ?? [];
  return commonest === mix.type && !method.allocator ? mix.id : mixFor(commonest).id;
}

export const ggufWriter: Writer = {
  outputKind: 'gguf',
  takesBands: true,
  audience: 'llama.cpp, and the programs built on it',
  plan: planGgufFile,
};

async function planGgufFile(model: Model, items: TensorPlan[], scheme: Scheme): Promise<Output> {
  const header = await headerOf(model, architectureOf(model), ggufNameOf(model));
  const own = encodeMetadata({
    'general.file_type': fileTypeOf(items, scheme),
    'general.quantization_version': QUANTIZATION_VERSION,
    'quantlens.method': scheme.preset.name,
  });
  const ropes = Object.entries(header.ropeFactors);
  const limit = scheme.recipe.splitSize === undefined ? undefined : bytesIn(scheme.recipe.splitSize);
  const files = planSplitGguf(
    new Map([...header.values, ...own]),
    [
      ...ropes.map(([name, { length }]): GgufTensor => ({ name, type: 'F32', dimensions: [length] })),
      ...tensorsOf(items),
    ],
    limit ?? Infinity,
  );
  const bytes = sum(files, (file) => file.bytes);
  return {
    layout: 'gguf',
    bytes,
    problems: [
      ...header.problems,
      ...beyondGguf(scheme),
      ...unscaledProblems(items, ggufNameOf(model)),
      ...(limit ? oversizeProblems(files, limit) : []),
    ],
    bytesOf,
    shardsAt: (out) =>
      files.length > 1
        ? shardNames(out, files.length).map((name, index) => ({
            out: name,
            bytes: itemAt(files, index).bytes,
          }))
        : undefined,
    check: (destination) => (limit ? checkSplitDestination : checkFileDestination)(destination, model, bytes),
    write(destination, fill, signal) {
      const fillAll = (file: Appender): ReturnType<typeof fill> => {
        for (const [name, factors] of ropes)
          file.append(name, new Uint8Array(Float32Array.from(factors).buffer));
        return fill(sinkInto(file, signal));
      };
      return limit
        ? writeSplitFiles(destination, files, fillAll)
        : writeSingleFile(destination, itemAt(files, 0), fillAll);
    },
  };
}

/** Only a warning: with an allocator, it is not known until the model has been scored. */
function oversizeProblems(files: FilePlan[], limit: number): Problem[] {
  const largest = greatest(files, ({ bytes }) => bytes);
  if (!largest || largest.bytes <= limit) return [];
  const [tensor = 'the metadata'] = largest.extents.keys();
  const message = `A GGUF cannot cut a tensor or its metadata, so the file that holds ${tensor.replace(/\[\d+]$/, '')} takes ${largest.bytes} bytes (${formatBytes(largest.bytes)}), over the split size of ${formatBytes(limit)}. Split at that size or more for every file to keep within it.`;
  return [{ severity: 'warning', message }];
}

function tensorsOf(items: TensorPlan[]): GgufTensor[] {
  const tensors = new Map<string, GgufTensor>();
  for (const item of items) {
    const { shape, dimensions, module } = item.weight;
    for (const piece of item.gguf?.pieces ?? [])
      tensors.set(piece.name, tensorOfPiece(piece, shape, ggufTypeOf(item)));
    if (item.gguf?.pieces) continue;
    const name = item.gguf?.name ?? item.name;
    const layers = tensors.get(name)?.layers ?? [];
    layers.push(item.name);
    // A convolution's taps lose the axis of one that PyTorch gives them.
    const own = item.gguf?.dimensions ?? (dimensions.length > 2 ? [shape.rows, shape.columns] : dimensions);
    tensors.set(name, {
      name,
      type: ggufTypeOf(item),
      layers,
      dimensions: module?.expert === undefined ? own : [layers.length, ...own],
    });
    if (!hasScaleTensor(item)) continue;
    const scale = scaleNameOf(name);
    const places = tensors.get(scale)?.layers ?? [];
    places.push(scalePlaceOf(item));
    tensors.set(scale, { name: scale, type: 'F32', layers: places, dimensions: [places.length] });
  }
  return [...tensors.values()];
}

function beyondGguf({ method, activations, kv }: Scheme): Problem[] {
  const asked = [
    method.transforms.some(({ rotate }) => rotate) && 'a rotation of the inputs',
    method.transforms.some(({ basisTransform }) => basisTransform) && 'a fitted basis of the inputs',
    method.transforms.some(({ centring }) => centring) && 'a shift of the inputs',
    method.residual && 'a residual',
    activations && 'a format for activations',
    kv && 'a format for keys and values',
  ];
  return asked.flatMap((what) =>
    what
      ? {
          severity: 'error',
          message: `GGUF cannot hold ${what}, which this recipe has. Leave that out, or write a model folder.`,
        }
      : [],
  );
}

/** Call it within a scope. Quantized weights had their columns put in order before they were rounded. */
function asStored(band: Tensor, { columnOrder, values }: Partial<GgufMapping> = {}): Tensor {
  const ordered = columnOrder ? gatherColumns(band, columnOrder) : band;
  return values ? values.toGguf(ordered) : ordered;
}

function sinkInto(file: Appender, signal: AbortSignal): Sink {
  // Rows that are stored in another order wait until all of their run have come. A weight in pieces is one run.
  const waiting = new Map<TensorPlan, Uint8Array[]>();
  const append = (item: TensorPlan, bytes: Uint8Array): void => {
    const { dimensions, shape } = item.weight;
    const { rowOrder, pieces = [] } = item.gguf ?? {};
    if (!rowOrder && pieces.length === 0) return file.append(item.name, bytes);
    const rowBytes = recordBytesOf(item) / (dimensions.length === 1 ? area(shape) : shape.rows);
    const arrived = [...(waiting.get(item) ?? []), bytes];
    waiting.set(item, arrived);
    if (sum(arrived, ({ length }) => length) % (rowBytes * (rowOrder?.length ?? shape.rows)) !== 0) return;
    waiting.delete(item);
    const runs = Buffer.concat(arrived);
    if (rowOrder) file.append(item.name, reorderRows(runs, rowBytes, rowOrder));
    for (const piece of pieces) file.append(piece.name, bytesOfPiece(piece, shape, ggufTypeOf(item), runs));
  };
  const globalScales = new Map<TensorPlan, number>();
  const appendScale = (item: TensorPlan, globalScale?: number): void => {
    const known = globalScales.get(item);
    if (globalScale === known) return;
    if (globalScale === undefined || known !== undefined)
      throw new Error(`The bands of ${item.name} have different global scales.`);
    globalScales.set(item, globalScale);
    // llama.cpp multiplies, where we divide.
    file.append(scalePlaceOf(item), new Uint8Array(Float32Array.of(1 / globalScale).buffer));
  };
  return {
    quantized(item, { parts: [part] }) {
      const type = ggufTypeOf(item);
      appendScale(item, part?.globalScale);
      if (part && isGgmlName(type))
        append(
          item,
          scoped(() => encodeRecords(type, part)),
        );
    },
    async dense(item, values) {
      const { weight, dtype, gguf } = item;
      using own = values ? undefined : await openValues(weight);
      const matrix = values ?? own?.values;
      for await (const { band } of matrix ? bands(matrix, { signal }) : []) {
        if (dtype === 'F16') refuseOverflow(weight, band);
        append(
          item,
          scoped(() => encodeBytes(asStored(band, gguf), dtype)),
        );
      }
    },
  };
}
