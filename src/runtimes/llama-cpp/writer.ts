/** A result as one GGUF file. */

import { greatest, rollups, sum } from 'd3-array';

import { openValues } from '../../checkpoint/checkpoint';
import { encodeBytes } from '../../checkpoint/containers/dtypes';
import { ggufBytes, type GgufTensor, planGguf } from '../../checkpoint/containers/gguf/writer';
import type { Appender } from '../../checkpoint/containers/writer';
import { encodeRecords } from '../../checkpoint/layouts/ggml/codec';
import { reorderHeads } from '../../checkpoint/layouts/ggml/reader';
import { checkFileDestination } from '../../checkpoint/output/destination';
import { writeSingleFile } from '../../checkpoint/output/file';
import { isGgmlName } from '../../formats/ggml';
import { area } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { bands } from '../../tensor/matrix';
import { scoped } from '../../tensor/scope';
import type { Model } from '../../loading/model';
import { type TensorPlan, plainDtype } from '../../plan/folder-formats';
import type { Output, Sink } from '../output';
import type { Scheme } from '../../plan/scheme';
import { architectureOf } from '../../loading/network';
import { refuseOverflow } from '../folder/unquantized';
import { familyFor, mixFor, typeOf } from '../../plan/gguf-types';
import { encodeMetadata } from '../../checkpoint/containers/gguf/values';
import { headerOf } from './header';

const QUANTIZATION_VERSION = 2;
const PLAIN_FILE_TYPES: Partial<Record<TensorPlan['dtype'], number>> = { F32: 0, F16: 1, BF16: 32 };

const bytesOf = (item: TensorPlan): number => ggufBytes(typeOf(item), item.weight.dimensions);

/** Runtimes only show it. An allocated file follows no mix, so it is named for the type of most of its weights. */
function fileTypeOf(items: TensorPlan[], { format, method }: Scheme): number | undefined {
  const dtype = plainDtype(format);
  if (dtype) return PLAIN_FILE_TYPES[dtype];
  if (!method.allocator) return mixFor(format).id;
  const weights = rollups(
    items.filter(({ outline, weight }) => outline && weight.role),
    (some) => sum(some, ({ weight }) => area(weight.shape)),
    typeOf,
  );
  const [commonest = format] = greatest(weights, ([, count]) => count) ?? [];
  return mixFor(commonest).id;
}

export async function planGgufFile(model: Model, items: TensorPlan[], scheme: Scheme): Promise<Output> {
  const header = await headerOf(model, architectureOf(model), familyFor(model));
  const own = encodeMetadata({
    'general.file_type': fileTypeOf(items, scheme),
    'general.quantization_version': QUANTIZATION_VERSION,
    'quantlens.method': scheme.preset.name,
  });
  const ropes = Object.entries(header.ropeFactors);
  const plan = planGguf(new Map([...header.values, ...own]), [
    ...ropes.map(([name, { length }]): GgufTensor => ({ name, type: 'F32', dimensions: [length] })),
    ...tensorsOf(items),
  ]);
  return {
    layout: 'gguf',
    runtimes: 'llama.cpp, and the programs built on it',
    bytes: plan.bytes,
    problems: [...header.problems, ...beyondGguf(scheme)],
    bytesOf,
    check: (destination) => checkFileDestination(destination, model, plan.bytes),
    write: (destination, fill, signal) =>
      writeSingleFile(destination, plan, (file) => {
        for (const [name, factors] of ropes)
          file.append(name, new Uint8Array(Float32Array.from(factors).buffer));
        return fill(sinkInto(file, signal));
      }),
  };
}

function tensorsOf(items: TensorPlan[]): GgufTensor[] {
  const tensors = new Map<string, GgufTensor>();
  for (const item of items) {
    const [name, { dimensions }] = [item.name.replace(/\[\d+\]$/, ''), item.weight];
    const layers = [...(tensors.get(name)?.layers ?? []), item.name];
    tensors.set(name, {
      name,
      type: typeOf(item),
      layers,
      dimensions: name === item.name ? dimensions : [layers.length, ...dimensions],
    });
  }
  return [...tensors.values()];
}

function beyondGguf({ method, activations, kv }: Scheme): Problem[] {
  const asked = [
    method.transforms.some(({ rotate }) => rotate) && 'a rotation of the inputs',
    method.transforms.some(({ basisTransform }) => basisTransform) && 'a fitted basis of the inputs',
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

function sinkInto(file: Appender, signal: AbortSignal): Sink {
  const append = (item: TensorPlan, bytes: Uint8Array): void => {
    const {
      name,
      module,
      weight: { dimensions, shape },
    } = item;
    const unitBytes = bytesOf(item) / (dimensions.length === 1 ? area(shape) : shape.rows);
    file.append(name, module?.headDim ? reorderHeads(bytes, unitBytes, module.headDim, 'gguf') : bytes);
  };
  return {
    quantized(item, { parts: [part] }) {
      const type = typeOf(item);
      if (part && isGgmlName(type))
        append(
          item,
          scoped(() => encodeRecords(type, part)),
        );
    },
    async dense(item, values) {
      const { weight, dtype, module } = item;
      using own = values ? undefined : await openValues(weight);
      const matrix = values ?? own?.values;
      for await (const { band } of matrix ? bands(matrix, { signal, multipleOf: module?.headDim }) : []) {
        if (dtype === 'F16') refuseOverflow(weight, band);
        append(
          item,
          scoped(() => encodeBytes(module?.shift ? band.add(module.shift) : band, dtype)),
        );
      }
    },
  };
}
